//! Building new pages bottom-up. One builder serves the three jobs that make them: merging writes
//! with a tree, repacking a part of one for a compaction, and copying one for a backup.

mod builder;
mod copy;
mod level;
mod merge;
mod repack;

pub(crate) use copy::{copy_tree, free_tree};
pub(super) use merge::Merge;
pub(crate) use repack::{Goal, Repack};
