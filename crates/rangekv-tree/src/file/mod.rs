//! The open file, with no notion of which commit is the latest: its bytes, its pages as they are
//! checked and cached, and the locks that order its users across processes.

mod cache;
pub(crate) mod give_up;
mod locks;
mod pager;
mod sharded;
mod store_file;
pub(crate) mod walk;

pub(crate) use cache::{Purpose, Table};
pub(crate) use locks::{Stalled, poll, wait_for};
pub(crate) use pager::Pager;
pub(crate) use sharded::Sharded;
pub(crate) use store_file::StoreFile;
