//! The log for small commits: what it costs, and that damage and a full disk meet it as they do pages.

mod costs;
mod damage;
mod room;

use rangekv::{Durability, Store};

use crate::sim::SimDisk;
use crate::support::{STORE, key, loaded_disk};

/// A store of so many sample records, through a handle that has made a log and left it empty.
pub fn logging_store(count: u32, durability: Durability) -> (SimDisk, Store) {
    with_empty_log(loaded_disk(count), durability)
}

/// The same for the store that `disk` has.
pub fn with_empty_log(disk: SimDisk, durability: Durability) -> (SimDisk, Store) {
    let store = disk.options().durability(durability).open(STORE).unwrap();
    (0..8).for_each(|_| store.insert(key(0), "before the log").unwrap());
    (disk, store)
}

/// A value that can be found in the file, and that no other number's contains.
pub fn logged_value(number: u32) -> Vec<u8> {
    format!("logged/{number:08}/").repeat(4).into_bytes()
}

/// The file as a kill would leave it.
pub fn killed(disk: &SimDisk) -> SimDisk {
    SimDisk::holding(disk.media())
}
