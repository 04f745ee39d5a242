//! The change feed: each key that has changed here since a `cursor`.
//!
//! It keeps no log. Every entry has the commit in which it arrived, and the walk skips the subtrees
//! that are older than the cursor. What leaves no entry behind leaves one of the `gaps`.

mod cursor;
mod gaps;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rangekv_tree::{Arrived, CommitNo, Snapshot};

pub(in crate::store) use self::gaps::{has_gone_back, has_missed};
use super::cursor::ChangeCursor;
use super::signal::Alarm;
use crate::cancel::{Cancel, TICK};
use crate::error::{Error, Result};
use crate::record::{Bytes, Policy, Version};
use crate::shown::json_of;
use crate::store::handle::Store;
use crate::store::range::KeyRange;
use crate::store::scope::Scope;

/// The latest record of a key that has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The tree's name.
    pub tree: Bytes,
    /// The key.
    pub key: Bytes,
    /// The record's version, which may be much older than the change.
    pub version: Version,
    /// The value, or `None` if the key is deleted.
    pub value: Option<Bytes>,
    /// Whether the tree holds documents, so that a value is JSON.
    pub is_document: bool,
}

/// The settings of [`Store::changes_with`]. By default it covers every key of every tree that syncs,
/// and does not wait.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ChangeOptions {
    scope: Scope,
    wait: Duration,
    cancel: Cancel,
}

impl ChangeOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Covers only these trees. The default tree's name is empty.
    pub fn trees(mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.scope.trees =
            Some(BTreeSet::from_iter(names.into_iter().map(|it| it.as_ref().to_vec())));
        self
    }

    /// Covers only these keys, in each tree.
    pub fn range(mut self, range: impl KeyRange) -> Self {
        self.scope.set_keys(&range.span());
        self
    }

    /// If nothing has changed since the cursor, waits this long for a change by any thread or process.
    pub fn wait(mut self, timeout: Duration) -> Self {
        self.wait = timeout;
        self
    }

    /// Ends the wait, as a time-out does, once `cancel` is triggered.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }
}

/// The changes up to one commit, sorted by tree and key. It holds a snapshot, and ends after an error.
#[must_use]
pub struct Changes {
    snapshot: Snapshot,
    scope: Scope,
    since: CommitNo,
    /// The trees that are still to come, the next one last.
    trees: Vec<Vec<u8>>,
    walk: Option<(Bytes, bool, Arrived)>,
    peeked: Option<Change>,
    cursor: String,
}

impl Store {
    /// Each key that has changed in this store since a cursor, deletes included, or with no cursor every
    /// record. It does not matter who wrote it, or how old its version is. Of several changes to a key
    /// it gives the last. It costs what has changed, and needs format 3.
    ///
    /// Keep the new [cursor](Changes::cursor) only once all changes are dealt with. It outlasts restarts
    /// and compaction. Where the changes cannot be told exactly, the call fails with
    /// [`Error::StaleCursor`]: after an eviction or a mirror has removed records, after a purge of a
    /// delete that the cursor had not seen, or in another store or history.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// store.insert("apple", "red")?;
    /// let cursor = store.changes(None)?.cursor().to_owned();
    ///
    /// store.remove("apple")?;
    /// let change = store.changes(Some(&cursor))?.next().transpose()?;
    /// assert_eq!(change.map(|it| (it.key, it.value)), Some(("apple".as_bytes().into(), None)));
    /// # Ok(()) }
    /// ```
    pub fn changes(&self, since: Option<&str>) -> Result<Changes> {
        self.changes_with(since, &ChangeOptions::new())
    }

    /// [`changes`](Self::changes) of some trees and keys, or with a wait. A cursor that it gives for a
    /// part of the store holds for just that part.
    pub fn changes_with(&self, since: Option<&str>, options: &ChangeOptions) -> Result<Changes> {
        let (ChangeOptions { scope, wait, cancel }, started) = (options, Instant::now());
        if let Some(problem) = scope.problem() {
            return Err(Error::ChangeOptions { problem });
        }
        let (mut alarm, mut since) = (None, since.map(str::to_owned));
        loop {
            // A handle that only reads would go on with a file that has been replaced.
            self.database().check_in_place()?;
            let mut seen = ChangeCursor::latest(self.database())?;
            let mut changes = self.changes_until(seen.snapshot(), since.as_deref(), scope)?;
            changes.peeked = changes.next().transpose()?;
            let is_over = || started.elapsed() >= *wait || cancel.is_cancelled();
            if changes.peeked.is_some() || is_over() {
                return Ok(changes);
            }
            since = Some(changes.cursor.clone());
            drop(changes);
            seen.unpin();
            let (bell, set) = (Arc::new(Bell(thread::current(), Cancel::new())), alarm.take());
            let alarm = alarm.insert(set.map_or_else(|| Alarm::new(self), Ok)?);
            alarm.set(&seen, std::slice::from_ref(scope), &Waker::from(Arc::clone(&bell)))?;
            let slept = Instant::now();
            while !bell.1.is_cancelled() && !is_over() && slept.elapsed() < LOOK_INTERVAL {
                thread::park_timeout(TICK.min(wait.saturating_sub(started.elapsed())));
            }
        }
    }

    fn changes_until(
        &self,
        snapshot: &Snapshot,
        since: Option<&str>,
        scope: &Scope,
    ) -> Result<Changes> {
        let needs_upgrade =
            || Error::NeedsUpgrade { path: self.path().into(), feature: "a list of changes" };
        let cursor = cursor::encode(snapshot.history_cursor().ok_or_else(needs_upgrade)?, scope);
        let since =
            since.map_or(Ok(CommitNo::new(0)), |text| cursor::locate(text, scope, snapshot))?;
        let mut trees = match &scope.trees {
            Some(names) => Vec::from_iter(names.iter().cloned()),
            None => snapshot.trees_written_since(since)?,
        };
        trees.reverse();
        let (snapshot, scope) = (snapshot.clone(), scope.clone());
        Ok(Changes { snapshot, scope, since, trees, walk: None, peeked: None, cursor })
    }
}

/// How often a wait looks whether the file is still in its place.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Wakes a thread that waits, and tells it that it was.
struct Bell(Thread, Cancel);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.1.cancel();
        self.0.unpark();
    }
}

impl Changes {
    /// The cursor for the changes that come after these. It is text, to be kept anywhere.
    pub fn cursor(&self) -> &str {
        &self.cursor
    }

    fn advance(&mut self) -> Result<Option<Change>> {
        loop {
            if let Some((tree, is_document, walk)) = &mut self.walk
                && let Some(entry) = walk.next()?
                && self.scope.to.as_ref().is_none_or(|to| *entry.key() < **to)
            {
                let (key, mut value) = (entry.key(), entry.value()?);
                if let Some(stored) = value.as_mut().filter(|_| *is_document) {
                    *stored = json_of(&key, stored)?;
                }
                let version = Version::from_micros(entry.stamp());
                return Ok(Some(Change {
                    tree: tree.clone(),
                    key,
                    version,
                    value,
                    is_document: *is_document,
                }));
            }
            self.walk = None;
            let Some(name) = self.trees.pop() else { return Ok(None) };
            let tree = self.snapshot.tree(&name)?;
            let mut walk = tree.arrived_since(self.since);
            walk.skip_to(&self.scope.from);
            self.walk = Some((name.into(), Policy::is_of_documents(tree.note()), walk));
        }
    }
}

impl Iterator for Changes {
    type Item = Result<Change>;

    fn next(&mut self) -> Option<Self::Item> {
        let stop = |this: &mut Self| (this.walk, this.trees) = Default::default();
        self.peeked
            .take()
            .map(Ok)
            .or_else(|| self.advance().inspect_err(|_| stop(self)).transpose())
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
