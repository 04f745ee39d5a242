//! What is done to an archive with no store: `verify` checks all of it, `prune` frees its oldest states, and
//! `future` takes out what a wrong clock has written.

mod future;
mod prune;
mod verify;

pub(super) use self::future::drop_future;
pub use self::prune::PruneReport;
pub(super) use self::prune::prune;
pub use self::verify::ArchiveCheck;
pub(super) use self::verify::{absent_files, give_up, verify};
