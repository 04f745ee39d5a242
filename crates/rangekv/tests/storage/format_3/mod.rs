//! What format 3 adds: the upgrade to it, feature bits, arrival numbers and the history.

mod arrivals;
mod features;
mod history;
mod upgrade;

use std::sync::Arc;

use rangekv_tree::{Config, Database, Entry, Monoid};

use crate::sim::SimDisk;

/// Stands in for any scheme. All its labels are zeros, so it must not write to a `Store`'s file.
struct Blank(Vec<u8>);

impl Monoid for Blank {
    fn descriptor(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn width(&self) -> usize {
        if self.0[0] & 2 == 0 { 16 } else { 32 }
    }

    fn lift(&self, _: Entry<'_>, label: &mut [u8]) {
        label.fill(0);
    }

    fn fold(&self, _: &mut [u8], _: &[u8]) {}
}

fn blank(descriptor: &[u8]) -> Option<Arc<dyn Monoid>> {
    Some(Arc::new(Blank(descriptor.to_vec())))
}

fn config(disk: &SimDisk) -> Config {
    let mut config = Config::default();
    (config.disk, config.cache_bytes) = (Arc::new(disk.another_process()), 1 << 20);
    config
}

/// The layer below a store, in a process of its own.
pub fn open_database(disk: &SimDisk, path: &str) -> Database {
    Database::open(path.as_ref(), &config(disk), &blank).unwrap()
}
