//! An embedded, crash-safe, ordered key-value store in which any two replicas find and mend their
//! differences at a cost set by the size of the difference, not of the data.
//!
//! ```
//! # fn main() -> rangekv::Result<()> {
//! let here = rangekv::Store::temporary()?; // or Store::open("here.rkv")
//! let there = rangekv::Store::temporary()?;
//! here.insert("apple", "red")?;
//!
//! let mut txn = there.write()?;
//! txn.insert("banana", "yellow")?;
//! txn.insert("cherry", "red")?;
//! txn.commit()?;
//!
//! let report = here.reconcile(&there)?; // or a server, a command, or any byte stream
//! assert_eq!((report.sent, report.received), (1, 2));
//! for entry in here.snapshot()?.iter() {
//!     let (key, value) = entry?;
//!     assert_eq!(there.get(key)?, Some(value));
//! }
//! # Ok(()) }
//! ```
//!
//! A [`Store`] is one file of named [`Tree`]s. A [`Snapshot`] reads them as of one commit, and a
//! [`Transaction`] writes them atomically. Every [`Record`] has a [`Version`], and a delete leaves
//! a tombstone, so that replicas agree on the winner of each key whatever the order of syncs.

// Imports point down only: `net`, `archive`, `sync`, `store`, then the errors, reports and helpers
// that those share, and last `record`.
mod archive;
mod cancel;
mod error;
mod mutex;
mod net;
mod record;
mod report;
mod secret;
mod shown;
mod store;
mod sync;

pub use rangekv_tree::{Damage, Warning};
#[doc(hidden)]
pub use rangekv_tree::{Draft, sync_directory};

pub use archive::*;
pub use cancel::Cancel;
pub use error::{
    ArchiveError, CompareAndSwapError, DamagedFile, Error, LinkError, Result, StorageError,
    SyncError,
};
pub use net::*;
pub use record::*;
pub use report::*;
pub use secret::{EncryptionKey, Secret};
pub use store::*;
pub use sync::*;
