//! How the file records its commits: the header, the root slots with their marks, and the catalogs'
//! listings. Recovery finds the latest whole commit from these after a crash.

pub(crate) mod empty;
mod format;
mod front;
mod head;
mod header;
mod history;
mod keys;
mod listing;
pub(crate) mod recovery;
mod slot;

pub(crate) use format::{Features, Format};
pub(crate) use front::{DEFERRED_SLOT, Front, Marks, Outline, Slot};
pub(crate) use head::Head;
pub(crate) use header::Header;
pub(crate) use history::{Epoch, History};
pub(crate) use listing::Listing;
pub(crate) use slot::Commit;
