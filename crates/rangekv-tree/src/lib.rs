//! The storage engine of [rangekv](https://docs.rs/rangekv): named, ordered trees in one
//! crash-safe file, with a label on every subtree.
//!
//! Each tree is a copy-on-write B+tree. Every entry has a label, given by a [`Monoid`], and every
//! branch page holds the fold of the labels under each child, so the label of any key range costs
//! O(log n) pages. This crate knows nothing of versions or peers; most programs want `rangekv`.
//!
//! ```
//! use std::sync::Arc;
//! use rangekv_tree::{Config, Database, Entry, Monoid};
//!
//! /// Labels each range with the total length of its values.
//! struct Length;
//!
//! impl Monoid for Length {
//!     fn descriptor(&self) -> Vec<u8> { b"length".to_vec() }
//!     fn width(&self) -> usize { 8 }
//!     fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
//!         label.copy_from_slice(&entry.value.map_or(0, |v| v.len() as u64).to_le_bytes());
//!     }
//!     fn fold(&self, total: &mut [u8], labels: &[u8]) {
//!         let all = total.as_chunks().0.iter().chain(labels.as_chunks().0);
//!         let sum = all.fold(0u64, |sum, label| sum.wrapping_add(u64::from_le_bytes(*label)));
//!         total.copy_from_slice(&sum.to_le_bytes());
//!     }
//! }
//!
//! let database = Database::temporary(&Config::default(), Arc::new(Length))?;
//! let mut txn = database.write()?;
//! let animals = txn.open(b"animals")?;
//! for (key, value) in [("ape", "tree"), ("bee", "hive"), ("cat", "basket")] {
//!     txn.put(animals, Entry { key: key.as_bytes(), stamp: 0, value: Some(value.as_bytes()) })?;
//! }
//! txn.commit()?;
//!
//! let summary = database.snapshot()?.tree(b"animals")?.range_summary(b"b", None)?;
//! assert_eq!((summary.count, &summary.label[..]), (2, &10u64.to_le_bytes()[..]));
//! # Ok::<(), rangekv_tree::Error>(())
//! ```

mod care;
mod catalog;
mod cipher;
mod codec;
mod commit;
mod config;
mod database;
mod disk;
mod error;
mod file;
mod handle;
mod label;
mod log;
mod mutex;
mod page;
mod platform;
mod read;
mod space;
mod transaction;
mod write;

pub use care::Damage;
#[doc(hidden)]
pub use care::{Gap, Survey};
pub use catalog::Catalog;
pub use cipher::Key;
pub use config::{Config, Warning};
pub use database::{Database, HeldTurn};
pub use disk::{Disk, DiskFile, OsDisk};
#[doc(hidden)]
pub use disk::{Draft, device_and_inode, sync_directory};
pub use error::{Error, Result};
#[doc(hidden)]
pub use file::give_up::{give_up_when, wait_in_parts};
#[doc(hidden)]
pub use label::Counts;
pub use label::{Entry, Label, Monoid, Summary};
pub use page::{Bytes, CommitNo};
#[doc(hidden)]
pub use read::{Arrived, EntryHead, HistoryCursor, ValueReader};
pub use read::{Changes, Cursor, EntryRef, PageVisits, Snapshot, Stored, Tree, Written};
pub use transaction::{Transaction, TreeId};
pub use write::Scan;
#[doc(hidden)]
pub use write::ValueSource;

/// The size of a page, on disk and in the cache.
pub const PAGE_BYTES: usize = 4096;
/// The longest key.
pub const MAX_KEY_BYTES: usize = 1024;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The longest name of a tree.
pub const MAX_TREE_NAME_BYTES: usize = 255;
/// The widest label. With it and the longest keys, a branch page still holds three children.
pub const MAX_LABEL_BYTES: usize = 256;
/// The longest note on a tree or on the database.
pub const MAX_NOTE_BYTES: usize = 512;
