//! Reading the trees of one commit: single keys, summaries of ranges, cursors and changes.
//! Nothing here writes to the file or waits for a writer.

mod changes;
mod cursor;
mod fold;
mod history;
mod lookup;
mod prefetch;
mod snapshot;
mod stored;
mod tree;
mod value;
mod written;

pub use changes::Changes;
pub(crate) use cursor::first_gap;
pub use cursor::{Cursor, PageVisits};
pub use history::HistoryCursor;
pub(crate) use lookup::{find, find_listing, get, get_under, lookup};
pub use snapshot::Snapshot;
pub use stored::{EntryRef, Stored};
pub use tree::Tree;
pub use value::{EntryHead, ValueReader};
pub use written::{Arrived, Written};
