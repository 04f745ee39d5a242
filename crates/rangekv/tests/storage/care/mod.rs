//! Backup, compaction, repair and salvage.

mod backup;
mod compaction;
mod repair;
mod repair_cut_short;
mod repair_losses;
mod salvage;
