//! The key of a command's second store.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rangekv::{EncryptionKey, StorageError, Store};

use super::Globals;
use crate::error::{Error, Result};

#[derive(clap::Args, Debug)]
pub struct PeerKey {
    /// The key of the other store, if that is an encrypted file on this machine
    #[arg(long, value_name = "FILE")]
    peer_encryption_key_file: Option<PathBuf>,
    /// The file is read once, as it may be a pipe.
    #[arg(skip)]
    key: OnceLock<EncryptionKey>,
}

impl PeerKey {
    pub fn file(&self) -> Option<&PathBuf> {
        self.peer_encryption_key_file.as_ref()
    }

    /// Opens the second store, which must exist. The key of the first is never tried on it.
    pub fn open(&self, path: &Path, writes: bool, globals: &Globals) -> Result<Store> {
        if let (Some(file), None) = (self.file(), self.key.get()) {
            let key = EncryptionKey::read(file)?;
            self.key.get_or_init(|| key);
        }
        let options = globals.options_with(self.key.get()).create(false).read_only(!writes);
        options.open(path).map_err(|error| {
            let advice = match error {
                rangekv::Error::Storage(
                    StorageError::KeyNeeded { .. } | StorageError::WrongKey { .. },
                ) => "give its key with --peer-encryption-key-file FILE",
                rangekv::Error::Storage(StorageError::NotEncrypted { .. }) => {
                    "leave out --peer-encryption-key-file"
                }
                _ => return error.into(),
            };
            Error::from(error).hint(advice)
        })
    }
}
