//! Encrypted stores: their keys, their damage, and what the disk gets to see. The tests of power cuts,
//! faults and damage to pages run on them too.

mod copies;
mod damage;
mod keys;
mod secrecy;

use rangekv::{Error, Options, StorageError};

use crate::crash::with_key;
use crate::sim::SimDisk;
use crate::support::encrypted_disk;

/// Options for `disk` with the key of this number, or with none for 0.
fn keyed(disk: &SimDisk, key: u8) -> Options {
    with_key(Options::new().disk(std::sync::Arc::new(disk.clone())), key)
}

fn is_wrong_key<T>(result: rangekv::Result<T>) -> bool {
    matches!(result, Err(Error::Storage(StorageError::WrongKey { .. })))
}
