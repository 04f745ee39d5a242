//! Writing a peer's records to the store, in one transaction.
//!
//! A record is judged against the store as it is at the time of writing, not against the snapshot
//! that the sync reads, so a sync never undoes a write made while it ran.

use std::collections::BTreeSet;

use rangekv_tree::{Bytes, Entry, Stored, Transaction};

use super::context::Context;
use super::greeting::Inventory;
use super::ledger::{Ledger, Tally};
use super::lookup::{Frontier, Lookup};
use super::mirror::Mirror;
use super::options::Saver;
use super::terms::Terms;
use crate::error::{Error, Result, SyncError};
use crate::record::{
    EvictionMark, HoldReason, Policy, Precedence, Version, Window, Winner, entry, winner,
};
use crate::report::Replaced;
use crate::store::{Durability, Forgotten, Store, Ticket, Writer};

/// The records that are about to be replaced are saved in parts of about this size.
const SAVE_BYTES: usize = 4 << 20;

/// One transaction's worth of records from a peer. It holds the writer's turn until it is
/// committed or dropped. It is fastest if each tree's keys come in ascending order.
pub(super) struct Applier {
    writer: Writer,
    /// The highest version that is not held back.
    latest_accepted: Version,
    /// Of the selected tree.
    frontier: Frontier,
    /// What counts once the transaction is committed.
    tally: Tally,
    /// Whether this side answers a hand-over.
    confirms: bool,
    /// That of a hand-over which this side has started.
    ticket: Option<Ticket>,
    /// The trees that got a key which they lacked. Only a store that has evicted notes them.
    grown: BTreeSet<Vec<u8>>,
    notes_grown: bool,
    on_replace: Option<Saver>,
    unsaved: Vec<Replaced>,
    unsaved_bytes: usize,
}

impl Applier {
    /// Waits for the writer's turn.
    pub fn begin(context: &Context) -> Result<Self> {
        let Context { store, cancel, on_replace, terms, .. } = context;
        Self::over(store.shared.await_turn(cancel)?, store, terms, on_replace.as_ref())
    }

    /// Takes over a transaction that has just begun.
    pub fn over(
        txn: Transaction,
        store: &Store,
        terms: &Terms,
        on_replace: Option<&Saver>,
    ) -> Result<Self> {
        Ok(Self {
            writer: Writer::over(txn, &store.shared, b"")?,
            latest_accepted: store.latest_accepted(),
            frontier: Frontier::Fresh,
            tally: Tally::default(),
            confirms: terms.hands_over() && !terms.initiator,
            ticket: terms.request.ticket().filter(|_| terms.initiator),
            grown: BTreeSet::new(),
            notes_grown: !terms.ours.evicted.is_empty(),
            on_replace: on_replace.cloned(),
            unsaved: Vec::new(),
            unsaved_bytes: 0,
        })
    }

    /// Applies a peer's record to `tree` if it wins, or says why it is held back.
    pub fn receive(&mut self, tree: &[u8], new: Entry<'_>) -> Result<Option<HoldReason>> {
        let lookup = self.frontier.touch(&mut self.writer, tree, new.key)?;
        let (window, writer) = (self.window(), &mut self.writer);
        let (merge, old) = (writer.merge_function()?, lookup.precedence(writer, new.key)?);
        let by_value =
            || lookup.stored(writer, new.key).map(|old| winner(new, old.as_ref(), merge.as_ref()));
        match window.judge(Precedence::of(new), old, by_value)? {
            Ok(Winner::Old) => {
                if self.confirms {
                    Ticket::void_all(&mut self.writer);
                }
                Ok(None)
            }
            Ok(winner) => self.put(tree, lookup, old, new, &winner).map(|()| None),
            Err(reason) => Ok(Some(reason)),
        }
    }

    /// Applies a peer's record whatever it replaces, or says why it is held back.
    pub fn mirror(
        &mut self,
        tree: &[u8],
        new: Entry<'_>,
        mirror: &mut Mirror,
        source_horizon: Version,
    ) -> Result<Option<HoldReason>> {
        let lookup = self.frontier.touch(&mut self.writer, tree, new.key)?;
        let no_tie = || Ok::<_, Error>(Winner::New);
        if let Err(reason) = self.window().for_mirror().judge(Precedence::of(new), None, no_tie)? {
            return Ok(Some(reason));
        }
        let old = lookup.precedence(&mut self.writer, new.key)?;
        if new.value.is_none() {
            self.yield_horizon(new.stamp, source_horizon)?;
            old.filter(|old| old.live).map_or(Ok(()), |_| mirror.remove(tree))?;
        }
        self.put(tree, lookup, old, new, &Winner::New).map(|()| None)
    }

    /// Removes a record that the source of a mirror lacks, unless it has been written since the
    /// snapshot. `stray` has the record's label for a value.
    pub fn remove_stray(
        &mut self,
        tree: &[u8],
        stray: Entry<'_>,
        mirror: &mut Mirror,
        source: &Inventory,
    ) -> Result<()> {
        let lookup = self.frontier.touch(&mut self.writer, tree, stray.key)?;
        let Some(live) = self.is_live_if_unchanged(lookup, stray)? else { return Ok(()) };
        if live {
            mirror.remove(tree)?;
            self.replace(lookup, stray.key)?;
            self.tally.removed += 1;
        }
        if source.evicted.contains_key(tree) {
            // The source may only have forgotten it, and so this tree must not claim more.
            return self.writer.evict_key(stray.key, live);
        }
        self.yield_horizon(stray.stamp, source.horizon(tree))?;
        self.writer.erase(stray.key)
    }

    /// Evicts a record that the peer has confirmed, unless it has been written since the snapshot.
    /// `ours` has the record's label for a value.
    pub fn evict(&mut self, tree: &[u8], ours: Entry<'_>) -> Result<()> {
        if let Some(ticket) = self.ticket.take() {
            ticket.check_stands(&self.writer)?;
        }
        let lookup = self.frontier.touch(&mut self.writer, tree, ours.key)?;
        if let Some(live) = self.is_live_if_unchanged(lookup, ours)? {
            self.writer.evict_key(ours.key, live)?;
            self.tally.evicted += 1;
        }
        Ok(())
    }

    /// Whether a record of the snapshot, given likewise, is still there for a peer to count on.
    pub fn vouch(&mut self, tree: &[u8], ours: Entry<'_>) -> Result<bool> {
        let lookup = self.frontier.touch(&mut self.writer, tree, ours.key)?;
        Ticket::void_all(&mut self.writer);
        Ok(self.is_live_if_unchanged(lookup, ours)?.is_some())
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

    /// Removes a record of this store that a peer held back as late, if the key still has a live
    /// record of `version`.
    pub fn drop_late(&mut self, tree: &[u8], key: &[u8], version: Version) -> Result<()> {
        if self.late_value(tree, key, version)?.is_some() {
            self.replace(Lookup::Transaction, key)?;
            self.tally.dropped += 1;
            // Until this store has the peer's horizon too, only a tombstone keeps the record, and
            // those that it had beaten, from coming back. At this version it beats no other.
            self.writer.put(entry(key, version, None))?;
        }
        Ok(())
    }

    /// Lets a tree have a horizon again, unless it has evicted more since it had `mark`.
    pub fn note_refilled(&mut self, tree: &[u8], mark: EvictionMark) -> Result<()> {
        self.writer.select(tree)?;
        self.writer.clear_eviction_mark(mark).map(drop)
    }

    /// Takes over a peer's horizon, once the whole of `tree` has been received from that peer.
    pub fn adopt_horizon(&mut self, tree: &[u8], horizon: Version, may_fall: bool) -> Result<()> {
        self.writer.select(tree)?;
        if may_fall {
            self.yield_horizon(horizon.as_micros(), horizon)?;
        }
        self.writer.purge(horizon).map(drop)
    }

    /// Commits, and counts what was done. It is durable on return even in a store that defers its
    /// commits, because the peer is about to be told so.
    pub fn commit(mut self, ledger: &mut Ledger) -> Result<()> {
        self.save()?;
        let shared = self.writer.shared.clone();
        self.writer.commit_with(Durability::Durable)?;
        // What is confirmed may be in a file whose name is not yet on disk.
        if self.confirms {
            shared.database.flush()?;
        }
        ledger.ours.add(self.tally);
        ledger.grown.append(&mut self.grown);
        tracing::debug!(changed = self.tally.changed, "committed a batch");
        Ok(())
    }

    /// That of the tree which the last record was for.
    pub fn policy(&self) -> &Policy {
        &self.writer.tree().policy
    }

    fn window(&self) -> Window {
        Window { horizon: self.writer.tree().policy.horizon, latest: self.latest_accepted }
    }

    fn put(
        &mut self,
        tree: &[u8],
        lookup: Lookup,
        old: Option<Precedence>,
        new: Entry<'_>,
        winner: &Winner,
    ) -> Result<()> {
        if old.is_some_and(|old| old.live) {
            self.replace(lookup, new.key)?;
        }
        if old.is_none() {
            Forgotten::note_arrival(&mut self.writer.txn, tree, new)?;
            if self.notes_grown && !self.grown.contains(tree) {
                self.grown.insert(tree.to_vec());
            }
        }
        self.writer.put_winner(new, winner)?;
        self.writer.clock.advance_to(Version::from_micros(new.stamp));
        self.tally.changed += 1;
        Ok(())
    }

    /// A horizon claims that the tree has seen all older records and holds no older tombstone. So
    /// it falls to the source's when a mirror forgets such a record, or stores such a tombstone.
    fn yield_horizon(&mut self, stamp: u64, source_horizon: Version) -> Result<()> {
        let policy = &self.writer.tree().policy;
        if stamp < policy.horizon.as_micros() && source_horizon < policy.horizon {
            self.writer.set_policy(Policy { horizon: source_horizon, ..policy.clone() })?;
        }
        Ok(())
    }

    /// Whether the key's record is live, if it still has the label that `seen` has for a value.
    fn is_live_if_unchanged(&mut self, lookup: Lookup, seen: Entry<'_>) -> Result<Option<bool>> {
        let Some(now) = lookup.stored(&mut self.writer, seen.key)? else { return Ok(None) };
        let monoid = self.writer.shared.database.monoid();
        let mut label = vec![0; monoid.width()];
        monoid.lift(
            Entry { key: seen.key, stamp: now.stamp, value: now.value.as_deref() },
            &mut label,
        );
        Ok((seen.value == Some(&label)).then_some(now.value.is_some()))
    }

    fn late_value(&mut self, tree: &[u8], key: &[u8], version: Version) -> Result<Option<Bytes>> {
        let lookup = self.frontier.touch(&mut self.writer, tree, key)?;
        if self.writer.tree().policy.merge.is_some() {
            // Such a tree has no horizon, so none of its records is late.
            return Ok(None);
        }
        let stored = lookup.stored(&mut self.writer, key)?;
        Ok(stored.and_then(|old| old.value.filter(|_| old.stamp == version.as_micros())))
    }

    /// Counts the live record that is about to be overwritten or deleted, and has it saved.
    fn replace(&mut self, lookup: Lookup, key: &[u8]) -> Result<()> {
        self.tally.replaced += 1;
        if self.on_replace.is_some()
            && let Some(Stored { stamp, value: Some(value), .. }) =
                lookup.stored(&mut self.writer, key)?
        {
            self.unsaved_bytes += size_of::<Replaced>() + key.len() + value.len();
            self.unsaved.push(Replaced {
                tree: self.writer.tree().name[..].into(),
                key: key.into(),
                version: Version::from_micros(stamp),
                // A copy, so as not to keep the whole page that it lies in.
                value: value[..].into(),
            });
        }
        if self.unsaved_bytes >= SAVE_BYTES { self.save() } else { Ok(()) }
    }

    fn save(&mut self) -> Result<()> {
        if let (Some(save), [_, ..]) = (&self.on_replace, &self.unsaved[..]) {
            save(&self.unsaved).map_err(|source| SyncError::Save { source })?;
        }
        self.unsaved.clear();
        self.unsaved_bytes = 0;
        Ok(())
    }
}
