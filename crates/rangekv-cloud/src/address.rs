//! An archive as a user writes it.

use std::ffi::OsStr;
use std::io;

use rangekv::Archive;

use crate::s3::S3;
use crate::settings::Settings;
use crate::static_host::StaticHost;

const SCHEMES: [&str; 4] = ["dir://", "s3://", "http://", "https://"];

/// Whether `address` is one of an archive, and not of a store or a server.
pub fn is_archive(address: impl AsRef<OsStr>) -> bool {
    SCHEMES.iter().any(|scheme| address.as_ref().as_encoded_bytes().starts_with(scheme.as_bytes()))
}

/// The archive at `dir://PATH`, `s3://BUCKET/PREFIX`, or `http://…` and `https://…`. It reaches nothing
/// until it is used.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let archive = rangekv_cloud::open("s3://backups/app", &rangekv_cloud::Settings::new())?;
/// let archive = archive.secret(&rangekv::Secret::read("archive.key")?);
/// rangekv::Store::open("a.rkv")?.reconcile(&archive)?;
/// # Ok(()) }
/// ```
pub fn open(address: impl AsRef<OsStr>, settings: &Settings) -> io::Result<Archive> {
    let refuse = |problem| Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
    let Some(address) = address.as_ref().to_str() else {
        return refuse("the address is not valid UTF-8");
    };
    match address.split_once("://") {
        Some(("dir", "")) => refuse("the address has no path; write dir://PATH"),
        Some(("dir", path)) => Ok(Archive::folder(path)),
        Some(("s3", _)) => S3::new(address, settings).map(Archive::new),
        Some(("http" | "https", _)) => StaticHost::new(address, settings).map(Archive::new),
        _ => refuse(
            "an archive is dir://PATH, s3://BUCKET/PREFIX, or http:// or https:// on a static host",
        ),
    }
}
