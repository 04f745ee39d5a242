//! The file as all of a handle's threads and transactions share it: its pages, its latest commit,
//! and the locks that order its users across processes.

mod cache;
mod front;
mod give_up;
mod header;
mod latest;
pub(crate) mod listing;
mod locks;
mod pager;
mod pins;
mod recovery;
mod shared;
mod slot;
mod store_file;
mod turns;
pub(crate) mod walk;

pub(crate) use cache::{Purpose, Table};
pub(crate) use front::{Front, Head};
pub use give_up::{give_up_when, wait_in_parts};
pub(crate) use header::Header;
pub(crate) use locks::wait_for;
pub(crate) use pager::Pager;
pub(crate) use shared::{Pin, Shared, Turn};
pub(crate) use slot::Commit;
pub(crate) use store_file::StoreFile;
pub(crate) use turns::Request;
