//! Backup, compaction and salvage.

mod backup;
mod compaction;
mod salvage;
