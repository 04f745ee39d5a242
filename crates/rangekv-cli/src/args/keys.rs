//! The encryption keys of a command's store and of its second store.
//!
//! A key file is read when a store is first opened, so that its failure is reported as any other to
//! open one. It is read only once, as it may be a pipe.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rangekv::{EncryptionKey, Options, StorageError, Store};

use crate::error::{Error, Result};

const VARIABLE: &str = "RANGEKV_ENCRYPTION_KEY_FILE";

type ReadOnce = OnceLock<Result<EncryptionKey>>;

#[derive(clap::Args, Debug)]
pub struct OwnKey {
    /// The key of an encrypted STORE, and of one that the command makes [default: $RANGEKV_ENCRYPTION_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    encryption_key_file: Option<PathBuf>,
    #[arg(skip)]
    key: ReadOnce,
}

impl OwnKey {
    pub fn file(&self) -> Option<PathBuf> {
        let default = || Some(std::env::var_os(VARIABLE).filter(|file| !file.is_empty())?.into());
        self.encryption_key_file.clone().or_else(default)
    }

    pub(super) fn add_to(&self, options: Options) -> Result<Options> {
        let place =
            if self.encryption_key_file.is_some() { "--encryption-key-file" } else { VARIABLE };
        with_key(options, self.file().as_ref(), &self.key).map_err(|error| error.at(place))
    }
}

#[derive(clap::Args, Debug)]
pub struct PeerKey {
    /// The key of the other store, if that is an encrypted file on this machine
    #[arg(long, value_name = "FILE")]
    peer_encryption_key_file: Option<PathBuf>,
    #[arg(skip)]
    key: ReadOnce,
}

impl PeerKey {
    pub fn file(&self) -> Option<&PathBuf> {
        self.peer_encryption_key_file.as_ref()
    }

    pub(super) fn open(&self, path: &Path, options: Options) -> Result<Store> {
        use StorageError::{KeyNeeded, NotEncrypted, WrongKey};
        with_key(options, self.file(), &self.key)?.open(path).map_err(|error| {
            let advice = match error {
                rangekv::Error::Storage(KeyNeeded { .. } | WrongKey { .. }) => {
                    "give its key with --peer-encryption-key-file FILE"
                }
                rangekv::Error::Storage(NotEncrypted { .. }) => {
                    "name it in a command without --peer-encryption-key-file"
                }
                _ => return error.into(),
            };
            Error::from(error).hint(advice)
        })
    }
}

fn with_key(options: Options, file: Option<&PathBuf>, key: &ReadOnce) -> Result<Options> {
    let Some(file) = file else { return Ok(options) };
    let key = key.get_or_init(|| Ok(EncryptionKey::read(file)?));
    Ok(options.encryption_key(key.as_ref().map_err(Error::clone)?))
}
