//! Writing a peer's records to the store, in one transaction.
//!
//! A record is judged against the store as it is at the time of writing, not against the snapshot
//! that the sync reads, so a sync never undoes a write made while it ran.

use std::time::{Duration, Instant};

use rangekv_tree::{Bytes, Entry, Error as StorageError, Stored, Transaction};

use super::options::Cancel;
use crate::error::Result;
use crate::error::sync::SyncError;
use crate::record::judge::{HoldReason, Precedence, Window, winner};
use crate::record::version::{Version, entry};
use crate::store::handle::Store;
use crate::store::writer::Writer;

/// How long a sync waits for the writer's turn before it first looks for a cancellation.
const FIRST_SLICE: Duration = Duration::from_millis(50);

/// One transaction's worth of records from a peer. It holds the writer's turn until it is
/// committed or dropped. It is fastest if each tree's keys come in ascending order.
pub(crate) struct Applier {
    writer: Writer,
    /// The highest version that is not held back.
    latest_accepted: Version,
    /// Of the selected tree.
    frontier: Frontier,
}

/// Where the keys end that a tree may hold, so that a key beyond them needs no lookup.
enum Frontier {
    /// The batch has not touched the tree.
    Fresh,
    Known {
        /// The committed tree's last key.
        committed: Option<Bytes>,
        /// The highest key that this batch has touched.
        touched: Vec<u8>,
    },
    /// The batch came back to a tree that it had left.
    Unknown,
}

/// Where to look for a key's record.
#[derive(Clone, Copy)]
enum Lookup {
    Nowhere,
    Committed,
    Transaction,
}

impl Store {
    /// The highest version that is not held back as being from the future.
    pub(crate) fn latest_accepted(&self) -> Version {
        let options = &self.shared.options;
        options.wall_clock.now().saturating_add(options.max_clock_skew)
    }

    /// Waits for the writer's turn, and begins to apply records.
    pub(super) fn applier(&self, cancel: &Cancel) -> Result<Applier> {
        let writer = Writer::over(self.await_turn(cancel)?, &self.shared, b"")?;
        Ok(Applier { writer, latest_accepted: self.latest_accepted(), frontier: Frontier::Fresh })
    }

    /// Waits up to the lock time-out, in slices between which `cancel` can end the wait. A turn
    /// that is free is taken even then, so that a cancelled sync keeps what it has received.
    pub(crate) fn await_turn(&self, cancel: &Cancel) -> Result<Transaction> {
        let (database, timeout) = (&self.shared.database, self.shared.options.config.lock_timeout);
        let (started, mut slice, mut seen) = (Instant::now(), FIRST_SLICE, None);
        loop {
            let (asked, wait) =
                (Instant::now(), slice.min(timeout.saturating_sub(started.elapsed())));
            let mut outcome = database.write_within(wait);
            let Err(StorageError::Busy { detail, .. }) = &mut outcome else {
                return Ok(outcome?);
            };
            // A refusal that did not wait, as for a second transaction on one thread, is final.
            if asked.elapsed() < wait {
                return Ok(outcome?);
            }
            if cancel.is_cancelled() {
                return Err(SyncError::Cancelled.into());
            }
            if started.elapsed() >= timeout {
                *detail = format!("another writer has not finished within {timeout:?}");
                return Ok(outcome?);
            }
            // Each slice joins the queue at its end. While others commit ahead of us the slices
            // grow, until one is long enough to reach the front.
            let latest = database.latest_commit()?;
            if seen.replace(latest).is_some_and(|seen| seen != latest) {
                slice = slice.saturating_mul(4);
            }
        }
    }
}

impl Applier {
    /// Applies a peer's record to `tree` if it wins and may be accepted. Says whether that changed
    /// the store, or why the record is held back.
    pub fn receive(&mut self, tree: &[u8], new: Entry<'_>) -> Result<Result<bool, HoldReason>> {
        let lookup = self.touch(tree, new.key)?;
        let merge = self.writer.merge_function()?;
        let old = match lookup {
            // Without the value, which may be large.
            Lookup::Committed => self.writer.committed().stamp(new.key)?,
            _ => self.stored(lookup, new.key)?.map(|old| (old.stamp, old.value.is_some())),
        };
        let window =
            Window { horizon: self.writer.tree().policy.horizon, latest: self.latest_accepted };
        let by_value =
            || self.stored(lookup, new.key).map(|old| winner(new, old.as_ref(), merge.as_ref()));
        let changed = match window.judge(Precedence::of(new), old.map(Into::into), by_value)? {
            Ok(winner) => self.writer.put_winner(new, &winner)?,
            Err(reason) => return Ok(Err(reason)),
        };
        if changed {
            self.writer.clock.advance_to(Version::from_micros(new.stamp));
        }
        Ok(Ok(changed))
    }

    /// Keeps a record of this store that a peer held back as late, by giving it a new version no
    /// older than the peer's `horizon`. Returns that version, or `None` if the key no longer has
    /// a live record of `version`.
    pub fn rewrite_late(
        &mut self,
        tree: &[u8],
        key: &[u8],
        version: Version,
        horizon: Version,
    ) -> Result<Option<Version>> {
        let Some(value) = self.late_value(tree, key, version)? else {
            return Ok(None);
        };
        let version = self.writer.next_version(key)?.max(horizon);
        self.writer.put(entry(key, version, Some(&value)))?;
        self.writer.clock.allow_for(version);
        Ok(Some(version))
    }

    /// Removes a record of this store that a peer held back as late. Returns whether the key
    /// still had a live record of `version`.
    pub fn drop_late(&mut self, tree: &[u8], key: &[u8], version: Version) -> Result<bool> {
        let late = self.late_value(tree, key, version)?.is_some();
        if late {
            // Until this store has the peer's horizon too, only a tombstone keeps the record, and
            // those that it had beaten, from coming back. At this version it beats no other.
            self.writer.put(entry(key, version, None))?;
        }
        Ok(late)
    }

    /// Takes over a peer's horizon, once the whole of `tree` has been received from that peer.
    pub fn adopt_horizon(&mut self, tree: &[u8], horizon: Version) -> Result<()> {
        self.writer.select(tree)?;
        self.writer.purge(horizon).map(drop)
    }

    /// Commits the batch. It is durable on return even in a store that defers its commits,
    /// because the peer is about to be told so.
    pub fn commit(self) -> Result<()> {
        let shared = self.writer.shared.clone();
        self.writer.commit()?;
        if shared.options.config.deferred {
            shared.database.flush()?;
        }
        Ok(())
    }

    fn late_value(&mut self, tree: &[u8], key: &[u8], version: Version) -> Result<Option<Bytes>> {
        let lookup = self.touch(tree, key)?;
        if self.writer.tree().policy.merge.is_some() {
            // Such a tree has no horizon, so none of its records is late.
            return Ok(None);
        }
        let stored = self.stored(lookup, key)?;
        Ok(stored.and_then(|old| old.value.filter(|_| old.stamp == version.as_micros())))
    }

    fn stored(&mut self, lookup: Lookup, key: &[u8]) -> Result<Option<Stored>> {
        match lookup {
            Lookup::Nowhere => Ok(None),
            Lookup::Committed => Ok(self.writer.committed().get(key)?),
            Lookup::Transaction => self.writer.current(key),
        }
    }

    /// Selects `tree`, notes that `key` may be written, and says where its record can be.
    fn touch(&mut self, tree: &[u8], key: &[u8]) -> Result<Lookup> {
        if !self.writer.is_selected(tree) {
            let opened = self.writer.select(tree)?;
            self.frontier = if opened { Frontier::Fresh } else { Frontier::Unknown };
        }
        match &mut self.frontier {
            Frontier::Fresh => {
                let mut cursor = self.writer.committed().cursor();
                cursor.seek_end();
                self.frontier = Frontier::Known {
                    committed: cursor.prev()?.map(|last| last.key()),
                    touched: key.to_vec(),
                };
                Ok(Lookup::Committed)
            }
            Frontier::Known { committed, touched } if key > &touched[..] => {
                key.clone_into(touched);
                Ok(match committed {
                    Some(last) if key <= &last[..] => Lookup::Committed,
                    _ => Lookup::Nowhere,
                })
            }
            _ => Ok(Lookup::Transaction),
        }
    }
}
