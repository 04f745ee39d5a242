//! What is done to an archive with no store: `verify` checks all of it, and `prune` frees its oldest states.

mod prune;
mod verify;

pub use self::prune::PruneReport;
pub(super) use self::prune::prune;
pub use self::verify::ArchiveCheck;
pub(super) use self::verify::{absent_files, give_up, verify};
