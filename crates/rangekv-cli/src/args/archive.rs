//! An ARCHIVE, and the flags that reach it.

use std::ffi::OsStr;
use std::path::PathBuf;

use rangekv::Archive;
use rangekv_cloud::Settings;

use crate::error::{Error, Result};
use crate::{escape, secret};

#[derive(clap::Args, Debug)]
pub struct ArchiveFlags {
    /// The archive's secret, if it has one
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
}

impl ArchiveFlags {
    pub fn open(&self, typed: &OsStr) -> Result<Archive> {
        let settings = self.ca_file.iter().fold(Settings::new(), Settings::ca_file);
        let archive = rangekv_cloud::open(typed, &settings).map_err(Error::new)?;
        let secret = self.secret_file.as_deref().map(secret::read_shared).transpose()?;
        Ok(secret.iter().fold(archive, Archive::secret))
    }
}

/// A peer or an archive as the user typed it, on one line and with no password.
pub fn peer_name(typed: &OsStr) -> String {
    let name = escape::line(typed.as_encoded_bytes());
    let login =
        name.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?)));
    let may_have_password = |scheme: &str| {
        scheme.chars().all(char::is_alphanumeric) && !["dir", "s3", "ssh"].contains(&scheme)
    };
    match login {
        Some((scheme, (login, rest)))
            if may_have_password(scheme) && (login.contains(':') || !login.contains('/')) =>
        {
            format!("{scheme}://{rest}")
        }
        _ => name,
    }
}
