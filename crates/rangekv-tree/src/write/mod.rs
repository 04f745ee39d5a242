//! Turning writes into pages.
//!
//! No page is changed in place, in memory or on disk. Writes collect in a buffer, which spills
//! sorted runs to the file when it is full. Then one ascending pass merges them with the old tree
//! and builds the new pages bottom-up. That pass is also how pages split, join and bulk-load.
//! Lookups and scans read the buffer and the runs where they are, and so cause no write.

mod buffer;
mod builder;
mod copy;
mod gaps;
mod item;
mod level;
mod merge;
mod output;
mod pending;
mod repack;
mod room;
mod run;
mod runs;
mod scan;
mod sketch;
mod stream;
mod writes;

pub(crate) use copy::{copy_tree, free_tree};
pub(crate) use output::{Finished, Output};
pub(crate) use pending::Pending;
pub(crate) use repack::{Goal, Repack};
pub(crate) use room::{Change, Placement, reserve_pages};
pub use scan::Scan;
