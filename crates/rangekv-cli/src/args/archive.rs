//! An ARCHIVE, and the flags that reach it.

use std::ffi::OsStr;
use std::path::PathBuf;

use rangekv::Archive;
use rangekv_cloud::Settings;

use crate::error::{Error, Result};
use crate::secret;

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
