//! All trees as of one commit.

use std::fmt;
use std::sync::Arc;

use crate::CommitNo;
use crate::commit::{Commit, Format};
use crate::file::Pager;
use crate::handle::Pin;
use crate::log::Logged;

/// All trees as of one commit. It never waits for a writer, and no writer waits for it.
///
/// While it, or a tree or cursor made from it, is alive, the pages that it sees are not reused.
#[derive(Clone)]
pub struct Snapshot(pub(crate) Arc<Pin>);

impl Snapshot {
    /// The commit that this snapshot reads.
    pub fn commit(&self) -> CommitNo {
        self.0.head.number()
    }

    /// The same commit, with no hold on its pages. Writers may reuse them, and compaction does not
    /// wait. A read that meets a reused page fails with [`Error::Corrupt`](crate::Error::Corrupt).
    #[must_use]
    pub fn unpinned(&self) -> Self {
        let (shared, head) = (Arc::clone(&self.0.shared), Arc::clone(&self.0.head));
        Self(Arc::new(Pin { shared, head, holds: false }))
    }

    /// What [`Transaction::set_note`](crate::Transaction::set_note) last stored.
    pub fn note(&self) -> &[u8] {
        &self.log().note
    }

    /// The file's format as of this commit: 1, 2 or 3.
    pub fn format(&self) -> u32 {
        self.record().format.number()
    }

    /// Whether the file has [format 2](crate::Transaction::require_format_2) or a later one.
    pub fn is_format_2(&self) -> bool {
        self.record().format >= Format::Two
    }

    pub(crate) fn log(&self) -> &Logged {
        &self.0.head.log
    }

    /// The slot that has its pages.
    pub(crate) fn record(&self) -> &Commit {
        &self.0.head.commit
    }

    #[inline]
    pub(crate) fn pager(&self) -> &Pager {
        &self.0.shared.pager
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("commit", &self.commit().0).finish_non_exhaustive()
    }
}
