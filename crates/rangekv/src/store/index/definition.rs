//! What an index is: whose records it covers, what it is called, and its function.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, Weak};

use rangekv_tree::Catalog;

use super::layout::{Heads, TreeNames};
use crate::mutex::lock;

/// Gives a record's index keys to `Heads`: `(key, value, heads)`.
pub(crate) type IndexFn = Box<dyn Fn(&[u8], &[u8], &mut Heads) + Send + Sync>;

pub(crate) struct Definition {
    pub catalog: Catalog,
    pub tree: Vec<u8>,
    pub name: Vec<u8>,
    pub stored_as: TreeNames,
    pub function_name: String,
    pub function: IndexFn,
    /// How many writes through this handle the stored index lacks, at most.
    pub unsaved_writes: AtomicU64,
}

/// The indexes that a handle's commits keep up to date: those that the application still holds.
#[derive(Default)]
pub(crate) struct OpenIndexes(Mutex<Vec<Weak<Definition>>>);

impl OpenIndexes {
    pub(crate) fn add(&self, index: &Arc<Definition>) {
        self.change(|open| open.push(Arc::downgrade(index)));
    }

    pub(crate) fn remove(&self, stored_as: &TreeNames) {
        let stays = |index: Arc<Definition>| index.stored_as != *stored_as;
        self.change(|open| open.retain(|index| index.upgrade().is_some_and(stays)));
    }

    pub(crate) fn all(&self) -> Vec<Arc<Definition>> {
        self.change(|open| open.iter().filter_map(Weak::upgrade).collect())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Vec<Weak<Definition>>) -> T) -> T {
        let mut open = lock(&self.0);
        open.retain(|index| index.strong_count() > 0);
        change(&mut open)
    }
}
