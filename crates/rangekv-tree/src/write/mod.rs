//! Turning writes into pages.
//!
//! No page is changed in place, in memory or on disk. Writes collect in a buffer, which spills
//! sorted runs to the file when it is full. Then one ascending pass merges them with the old tree
//! and builds the new pages bottom-up. That pass is also how pages split, join and bulk-load.
//! Lookups and scans read the buffer and the runs where they are, and so cause no write.

mod buffer;
mod build;
mod gaps;
mod item;
mod logged;
mod output;
mod pending;
mod scan;
mod spill;

pub(crate) use build::{Goal, Repack, copy_tree, cut_out, free_tree};
pub(crate) use output::{Change, Finished, Output, Placement, reserve_pages};
pub(crate) use pending::Pending;
pub use pending::ValueSource;
pub use scan::Scan;
