//! Turning writes into pages.
//!
//! No page is changed in place, in memory or on disk. Writes collect in a buffer, which spills
//! sorted runs to the file when it is full. Then one ascending pass merges them with the old tree
//! and builds the new pages bottom-up. That pass is also how pages split, join and bulk-load.

mod buffer;
mod builder;
mod copy;
mod item;
mod level;
mod merge;
mod output;
mod pending;
mod runs;
mod stream;

pub(crate) use copy::{copy_tree, free_tree};
pub(crate) use item::Item;
pub(crate) use output::{Output, Placement};
pub(crate) use pending::Pending;
