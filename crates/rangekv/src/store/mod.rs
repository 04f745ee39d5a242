//! One store: its handles, snapshots, transactions, watchers and indexes, and the care of its
//! file. It may use `record`, and knows nothing of peers.
//!
//! Start with `handle`, `tree`, `view` and `writer`.

mod all_trees;
mod clocks;
mod copy;
pub(crate) mod delete_limit;
mod dropped;
pub(crate) mod evict;
pub(crate) mod forgotten;
pub(crate) mod handle;
mod index;
mod index_definition;
mod index_layout;
pub(crate) mod iter;
pub(crate) mod options;
mod purge;
pub(crate) mod range;
mod refresh;
mod repair;
mod salvage;
mod shared;
mod sharing;
#[cfg(feature = "sled")]
mod sled;
pub(crate) mod snapshot;
pub(crate) mod transaction;
pub(crate) mod tree;
#[cfg(feature = "serde")]
pub(crate) mod typed;
mod update;
pub(crate) mod view;
mod waiting;
pub(crate) mod watch;
pub(crate) mod writer;

pub use all_trees::PurgeReport;
pub use clocks::Clocks;
pub use handle::Store;
pub use index::Index;
pub use index::iter::IndexIter;
pub use iter::Iter;
pub use options::{Durability, Options};
pub use range::{KeyRange, Prefix};
pub use refresh::{Refresh, RefreshReport};
pub use repair::{RepairMode, RepairReport};
pub use snapshot::Snapshot;
pub use transaction::Transaction;
pub use tree::Tree;
#[cfg(feature = "serde")]
pub use typed::*;
pub use view::{Summary, View};
pub use watch::{Event, Watcher};
pub use writer::Writer;
