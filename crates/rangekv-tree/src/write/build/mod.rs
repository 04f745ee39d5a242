//! Building new pages bottom-up. One builder serves the four jobs that make them: merging writes
//! with a tree, repacking a part of one for a compaction, copying one for a backup, and cutting lost
//! pages out of one for a repair.

mod builder;
mod copy;
mod cut;
mod level;
mod merge;
mod repack;

pub(crate) use copy::{copy_tree, free_tree};
pub(crate) use cut::cut_out;
pub(super) use merge::{Merge, Merged};
pub(crate) use repack::{Goal, Repack};
