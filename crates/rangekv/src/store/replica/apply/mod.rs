//! Writing a peer's records to the store, in one transaction.
//!
//! A record is judged against the store as it is at the time of writing, not against the snapshot
//! that the sync reads, so a sync never undoes a write made while it ran.

mod admission;
mod lookup;

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rangekv_tree::{Bytes, Error as StorageError, Stored, Transaction, ValueSource};

use self::admission::Pass;
use self::lookup::{Frontier, Lookup};
use super::check::{AuditEntry, Gate, Hold};
use super::values::{Gathered, LeftoverName, WHOLE_BYTES, check_sound, drop_of_item};
use crate::cancel::Cancel;
use crate::error::{Error, Result, SyncError};
use crate::record::{
    Document, Policy, Precedence, RecordRef, Rule, Version, Window, Winner, winner,
};
use crate::report::Replaced;
use crate::shown::shown;
use crate::store::coverage::{Adoption, Applied, Evicted, Inventory, Ticket};
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::scope::Scopes;
use crate::store::writer::Writer;

/// The records that are about to be replaced are saved in parts of about this size.
const SAVE_BYTES: usize = 4 << 20;

pub(crate) type Saver = Arc<dyn Fn(&[Replaced]) -> io::Result<()> + Send + Sync>;

/// What holds for all commits of one sync.
#[derive(Clone, Default)]
pub(crate) struct Setting {
    pub on_replace: Option<Saver>,
    pub gate: Arc<Gate>,
    /// The trees that are agreed to hold documents. One that has no records yet becomes such a tree.
    pub documents: Arc<BTreeSet<Vec<u8>>>,
}

/// Why a peer may forget its record.
#[derive(Clone, Copy)]
pub(crate) enum Confirmed {
    Taken,
    Had,
    Beaten,
}

/// One transaction's worth of records from a peer. It holds the writer's turn until it is
/// committed or dropped. It is fastest if each tree's keys come in ascending order.
///
/// Where a method takes a record that is `ours`, that is one of the snapshot, given
/// [by its label](super::OwnRecord::by_label). If it has been written since, it is left alone.
pub(crate) struct Applier {
    writer: Writer,
    /// The highest version that is not held back.
    latest_accepted: Version,
    /// Of the selected tree.
    frontier: Frontier,
    has_grown: bool,
    evicted: Option<Evicted>,
    /// What counts once the transaction is committed.
    applied: Applied,
    /// Whether a peer is to forget records on the strength of this commit.
    confirms: bool,
    setting: Setting,
    pass: Pass,
    unaudited: Vec<AuditEntry>,
    unsaved: Vec<Replaced>,
    unsaved_bytes: usize,
    /// The value of the record that is being applied, if that is not in memory, and how it sorts
    /// against ours of the same version.
    gathered: Option<(Gathered, Ordering)>,
    /// Whether such a value has turned out not to be its record's.
    was_false: bool,
}

impl Applier {
    /// Waits for the writer's turn.
    pub fn begin(store: &Store, cancel: &Cancel, setting: &Setting) -> Result<Self> {
        Self::over(store.shared.await_turn(cancel)?, store, setting)
    }

    /// `None` if another writer keeps the turn for longer than `patience`.
    pub fn within(store: &Store, patience: Duration, setting: &Setting) -> Result<Option<Self>> {
        match store.database().write_within(patience) {
            Err(StorageError::Busy { .. }) => Ok(None),
            txn => Self::over(txn?, store, setting).map(Some),
        }
    }

    fn over(txn: Transaction, store: &Store, setting: &Setting) -> Result<Self> {
        Ok(Self {
            writer: Writer::over(txn, &store.shared, b"")?,
            latest_accepted: store.shared.latest_accepted(),
            frontier: Frontier::Fresh,
            has_grown: false,
            evicted: None,
            applied: Applied::default(),
            confirms: false,
            setting: setting.clone(),
            pass: Pass::Only,
            unaudited: Vec::new(),
            unsaved: Vec::new(),
            unsaved_bytes: 0,
            gathered: None,
            was_false: false,
        })
    }

    /// Notes that the records come by a sync which will end with this `adoption`, if it ends.
    pub fn belongs_to(&mut self, adoption: &Adoption<'_>, is_hand_over: bool) -> Result<()> {
        adoption.note_arrivals(&mut self.writer, is_hand_over)
    }

    /// Notes that the records come after a sync that has ended with this `adoption`.
    pub fn note_push(&mut self, adoption: &Adoption<'_>) -> Result<()> {
        // Like records that are handed over, they fill no store.
        if self.writer.has_tables() {
            adoption.note_arrivals(&mut self.writer, true)
        } else {
            Ok(())
        }
    }

    /// Applies a peer's record if it wins, or says why it is held back.
    pub fn receive(&mut self, new: RecordRef<'_>) -> Result<Option<Hold>> {
        let lookup = self.touch(new)?;
        let (has_documents, writer) = (self.has_documents(), &mut self.writer);
        let window = writer.window(new.key, new.version, Rule::Winner, self.latest_accepted)?;
        let (merge, old) = (writer.merge_function()?, lookup.precedence(writer, new.key)?);
        let mut problem = None;
        let mut by_value = |has_old: bool| {
            if let Some((_, order)) = self.gathered {
                return Ok::<_, Error>(if order.is_gt() { Winner::New } else { Winner::Old });
            }
            let old = if has_old { lookup.stored(writer, new.key)? } else { None };
            self.applied.note_if_had(new, old.as_ref());
            if !has_documents {
                return winner(new.entry(), old.as_ref(), merge.as_ref())
                    .map_err(Error::merge_failed(new.key));
            }
            let firm = if has_old { writer.firm_horizon(new.key)? } else { Version::MIN };
            let merged = Document::winner(new.entry(), old.as_ref(), firm);
            Ok(merged.map_err(|it| problem = Some(it)).unwrap_or(Winner::Old))
        };
        let mut judged = window.judge(Precedence::of(new.entry()), old, || by_value(true))?;
        if has_documents && old.is_none() && judged == Ok(Winner::New) {
            // It meets no record, but it must still be a document.
            judged = Ok(by_value(false)?);
        }
        match (judged, problem) {
            (_, Some(problem)) => self.hold_back(new, Hold::rejected(&problem, true)),
            (Err(reason), _) => self.hold_back(new, reason.into()),
            (Ok(Winner::Old), _) => {
                self.confirms.then(|| Ticket::void_all(&mut self.writer));
                Ok(None)
            }
            (Ok(winner), _) => {
                // A delete from before the horizon leaves no tombstone, and the later edits that it has
                // beaten would bring the document back.
                let is_buried =
                    new.value.is_none() && old.is_some_and(|old| old.version >= window.horizon);
                let version = if is_buried { new.version.max(window.horizon) } else { new.version };
                self.put(lookup, old, RecordRef { version, ..new }, &winner)
            }
        }
    }

    /// Has `apply` deal with the peer's `new` record, whose `value` is still in parts, and drops the
    /// leftovers of its key. The transaction must have no other record of that key. Gives `None` if the parts do
    /// not make that record, and the transaction must then be dropped.
    pub fn with_gathered<T>(
        &mut self,
        new: RecordRef<'_>,
        (mut value, leftover): (Gathered, Option<&LeftoverName>),
        apply: impl FnOnce(&mut Self, RecordRef<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        leftover.map(|name| drop_of_item(&mut self.writer.txn, name)).transpose()?;
        self.select(new.tree)?;
        // At one version only the whole values can tell the winner, unless the records are the same.
        let is_tie = self.writer.committed().head(new.key)?.is_some_and(|old| {
            old.stamp == new.version.as_micros()
                && old.value_bytes.is_some()
                && !value.has_label(&old.label)
        });
        let merges = self.has_documents() || (is_tie && self.writer.tree().policy.merge.is_some());
        if merges || self.is_checked() || value.bytes() <= WHOLE_BYTES {
            let Some(value) = value.into_bytes()? else { return Ok(None) };
            return apply(self, RecordRef { value: Some(&value), ..new }).map(Some);
        }
        let mut order = Ordering::Equal;
        if is_tie && let Some(old) = self.writer.committed().open_value(new.key)? {
            let Some(found) = value.compare(old)? else { return Ok(None) };
            order = found;
        }
        self.gathered = Some((value, order));
        let outcome = apply(self, RecordRef { value: Some(&[]), ..new })?;
        self.gathered = None;
        Ok((!self.was_false).then_some(outcome))
    }

    /// [`receive`](Self::receive), for a peer that will forget the record unless it is held back.
    pub fn confirm(&mut self, new: RecordRef<'_>) -> Result<Result<Confirmed, Hold>> {
        let changes = self.applied.report.received;
        self.confirms = true;
        Ok(match self.receive(new)? {
            Some(hold) => Err(hold),
            None if self.applied.report.received > changes => Ok(Confirmed::Taken),
            None => {
                // The versions nearly always tell, without the value.
                let ours = Lookup::Transaction.precedence(&mut self.writer, new.key)?;
                let is_same = ours == Some(Precedence::of(new.entry()))
                    && match self.gathered {
                        Some((_, order)) => {
                            check_sound(self.writer.committed(), new.key)?;
                            order.is_eq()
                        }
                        None => self.writer.get(new.key)?.as_deref() == new.value,
                    };
                Ok(if is_same { Confirmed::Had } else { Confirmed::Beaten })
            }
        })
    }

    /// Whether our record is still there, for such a peer to count on. It fails if that is damaged.
    pub fn vouch(&mut self, ours: RecordRef<'_>) -> Result<bool> {
        self.confirms = true;
        Ticket::void_all(&mut self.writer);
        let found = self.find_unchanged(ours)?;
        if let Some((Lookup::Committed, true)) = found {
            check_sound(self.writer.committed(), ours.key)?;
        }
        Ok(found.is_some())
    }

    /// Evicts our record, which the peer has confirmed, as long as `ticket` stands. One that
    /// `has_lost` to the peer's counts as replaced.
    pub fn evict(
        &mut self,
        ours: RecordRef<'_>,
        scopes: &Scopes,
        ticket: Ticket,
        has_lost: bool,
    ) -> Result<()> {
        ticket.check_stands(&self.writer)?;
        if let Some((lookup, live)) = self.find_unchanged(ours)? {
            if live && has_lost {
                self.replace(lookup, ours.key)?;
            }
            // The peer has taken this version, however far ahead it is.
            self.writer.clock.advance_to(ours.version);
            let range = scopes.of(ours.tree).at(ours.key);
            self.writer.evict_key(
                (ours.key, Precedence { version: ours.version, live }),
                range,
                &mut self.evicted,
            )?;
            self.applied.report.evicted += 1;
        }
        Ok(())
    }

    /// Applies a record of `source` whatever it replaces, or says why it is held back.
    pub fn overwrite(&mut self, new: RecordRef<'_>, source: &Inventory) -> Result<Option<Hold>> {
        let (lookup, no_tie) = (self.touch(new)?, || Ok::<_, Error>(Winner::New));
        let window =
            self.writer.window(new.key, new.version, Rule::Source, self.latest_accepted)?;
        if let Err(reason) = window.judge(Precedence::of(new.entry()), None, no_tie)? {
            return Ok(Some(reason.into()));
        } else if let Some(Err(problem)) =
            self.has_documents().then(|| Document::of_peer(new.entry()))
        {
            return Ok(Some(Hold::rejected(&problem, true)));
        }
        let old = lookup.precedence(&mut self.writer, new.key)?;
        if old == Some(Precedence::of(new.entry())) && self.gathered.is_none() {
            self.applied.note_if_had(new, lookup.stored(&mut self.writer, new.key)?.as_ref());
        }
        if let Some(old) = old {
            source.check_not_lost(new.tree, new.key, old, Some(new.version))?;
            self.writer.outlast_version(old.version);
        }
        if new.value.is_none() {
            self.writer.yield_horizon(new.key, new.version, source)?;
        }
        self.put(lookup, old, new, &Winner::New)
    }

    /// Removes our record, whose key `source` lacks.
    pub fn remove_stray(&mut self, ours: RecordRef<'_>, source: &Inventory) -> Result<()> {
        let Some((lookup, live)) = self.find_unchanged(ours)? else { return Ok(()) };
        if live {
            self.replace(lookup, ours.key)?;
            self.applied.report.removed += 1;
        }
        self.writer.forget_stray(ours.key, Precedence { version: ours.version, live }, source)
    }

    /// Puts the record of `source` in the place of ours, which that has rejected.
    pub fn revert(
        &mut self,
        new: RecordRef<'_>,
        ours: RecordRef<'_>,
        source: &Inventory,
    ) -> Result<Option<Hold>> {
        let Some((lookup, live)) = self.find_unchanged(ours)? else { return self.receive(new) };
        let winner = match self.has_documents() {
            true => Document::winner(
                new.entry(),
                lookup.stored(&mut self.writer, new.key)?.as_ref(),
                Version::MIN,
            )
            .ok(),
            false => {
                Precedence::of(new.entry()).against(Precedence { version: ours.version, live })
            }
        };
        // Then ours has nothing to undo.
        if winner == Some(Winner::New) {
            return self.receive(new);
        }
        let hold = self.overwrite(new, source)?;
        self.applied.report.reverted += u64::from(hold.is_none());
        Ok(hold)
    }

    /// Removes our record, which `source` has rejected, and whose key that lacks.
    pub fn revert_stray(&mut self, ours: RecordRef<'_>, source: &Inventory) -> Result<()> {
        let removed = self.applied.report.removed;
        self.applied.report.reverted += u64::from(self.find_unchanged(ours)?.is_some());
        // Only a mirror counts what it removes.
        self.remove_stray(ours, source).map(|()| self.applied.report.removed = removed)
    }

    /// Keeps our record, which a peer holds back as late, by giving it a new version of at `least`
    /// this. Returns that version, or `None` if the key no longer has a live record of the old one.
    pub fn keep_late(
        &mut self,
        ours: RecordRef<'_>,
        least: Version,
    ) -> Result<Result<Option<Version>, Hold>> {
        let Some(value) = self.late_value(ours)? else { return Ok(Ok(None)) };
        match self.admit(Lookup::Transaction, RecordRef { value: Some(&value), ..ours })? {
            Some(hold) => Ok(Err(hold)),
            None => Ok(Ok(Some(self.writer.keep_late(ours.key, &value, least)?))),
        }
    }

    /// Removes such a record, on the same condition.
    pub fn drop_late(&mut self, ours: RecordRef<'_>) -> Result<Option<Hold>> {
        if self.late_value(ours)?.is_none() {
            return Ok(None);
        }
        let hold = self.admit(Lookup::Transaction, RecordRef { value: None, ..ours })?;
        if hold.is_none() {
            self.replace(Lookup::Transaction, ours.key)?;
            self.applied.report.late_dropped += 1;
            self.writer.drop_late(ours.key, ours.version)?;
        }
        Ok(hold)
    }

    /// Whether a peer's record is a tombstone that would remove a live key, by `rule`.
    pub fn would_delete(&mut self, new: RecordRef<'_>, rule: Rule) -> Result<bool> {
        if new.value.is_some() {
            return Ok(false);
        }
        let lookup = self.touch(new)?;
        let old = lookup.precedence(&mut self.writer, new.key)?;
        let window = self.writer.window(new.key, new.version, rule, self.latest_accepted)?;
        let value = || Ok(lookup.stored(&mut self.writer, new.key)?.and_then(|old| old.value));
        deletes(window, Precedence::of(new.entry()), old, value)
    }

    /// Whether [`remove_stray`](Self::remove_stray) would remove a live key.
    pub fn would_remove(&mut self, ours: RecordRef<'_>) -> Result<bool> {
        Ok(self.find_unchanged(ours)?.is_some_and(|(_, live)| live))
    }

    /// Whether [`drop_late`](Self::drop_late) would.
    pub fn would_drop(&mut self, ours: RecordRef<'_>) -> Result<bool> {
        Ok(self.late_value(ours)?.is_some())
    }

    /// Whether the last record's tree still has the merge function that it has in `ours`.
    pub fn has_merge_of(&self, ours: &Inventory) -> bool {
        let tree = self.writer.tree();
        ours.has_merge(
            &tree.name,
            &Policy { documents: self.has_documents(), ..tree.policy.clone() },
        )
    }

    /// Commits, and adds what was done to `total`. It is durable on return even in a store that
    /// defers its commits, because the peer is about to be told so.
    pub fn commit(mut self, total: &mut Applied) -> Result<()> {
        self.save()?;
        self.writer.note_evicted(self.evicted.take())?;
        let shared = self.writer.shared.clone();
        self.writer.commit_with(Durability::Durable)?;
        // What is confirmed may be in a file whose name is not yet on disk.
        if self.confirms {
            shared.database.flush()?;
        }
        total.report.add_counts(&self.applied.report);
        total.had_bytes += self.applied.had_bytes;
        total.grown.extend(self.applied.grown);
        tracing::debug!(changed = self.applied.report.received, "committed a batch");
        Ok(())
    }

    /// Selects the record's tree, notes that its key may be written, and says where to look for it.
    fn touch(&mut self, record: RecordRef<'_>) -> Result<Lookup> {
        self.select(record.tree)?;
        self.frontier.touch(&self.writer, record.key)
    }

    fn select(&mut self, tree: &[u8]) -> Result<()> {
        if !self.writer.is_selected(tree) {
            let opened = self.writer.select(tree)?;
            self.frontier = if opened { Frontier::Fresh } else { Frontier::Unknown };
            self.has_grown = false;
        }
        Ok(())
    }

    /// Whether the selected tree holds documents, or is about to.
    fn has_documents(&self) -> bool {
        let (tree, agreed) = (self.writer.tree(), &self.setting.documents);
        tree.policy.documents || (!agreed.is_empty() && agreed.contains(&tree.name))
    }

    fn put(
        &mut self,
        lookup: Lookup,
        old: Option<Precedence>,
        new: RecordRef<'_>,
        winner: &Winner,
    ) -> Result<Option<Hold>> {
        let value =
            if let Winner::Merged(_, value) = winner { Some(&value[..]) } else { new.value };
        let hold = self.admit(lookup, RecordRef { value, ..new })?;
        if hold.is_some() || self.pass == Pass::Rehearsal {
            return Ok(hold);
        } else if self.has_documents() {
            self.writer.declare_documents()?;
        }
        if old.is_some_and(|old| old.live) {
            self.replace(lookup, new.key)?;
        }
        if old.is_none() {
            self.writer.note_new_key(new.tree, new.entry())?;
            if !std::mem::replace(&mut self.has_grown, true) {
                self.applied.grown.insert(new.tree.to_vec());
            }
        }
        if let Some((value, _)) = &mut self.gathered {
            self.was_false = !self.writer.put_from(new.key, new.version, value)?;
        } else {
            self.writer.put_winner(new.entry(), winner)?;
        }
        self.writer.clock.advance_to(new.version);
        self.applied.report.received += 1;
        Ok(None)
    }

    /// If our record is still there: where, and whether it is live.
    fn find_unchanged(&mut self, ours: RecordRef<'_>) -> Result<Option<(Lookup, bool)>> {
        let lookup = self.touch(ours)?;
        if let Lookup::Committed = lookup {
            let now = self
                .writer
                .committed()
                .head(ours.key)?
                .filter(|now| ours.value == Some(&now.label));
            return Ok(now.map(|now| (lookup, now.value_bytes.is_some())));
        }
        let Some(now) = lookup.stored(&mut self.writer, ours.key)? else { return Ok(None) };
        let (version, value) = (Version::from_micros(now.stamp), now.value.as_deref());
        let label = self.writer.shared.label_of(RecordRef { version, value, ..ours });
        Ok((ours.value == Some(&label)).then_some((lookup, value.is_some())))
    }

    fn late_value(&mut self, ours: RecordRef<'_>) -> Result<Option<Bytes>> {
        let lookup = self.touch(ours)?;
        if self.writer.tree().policy.merge.is_some() {
            // Such a tree has no horizon, so none of its records is late.
            return Ok(None);
        }
        let stored = lookup.stored(&mut self.writer, ours.key)?;
        Ok(stored.and_then(|old| old.value.filter(|_| old.stamp == ours.version.as_micros())))
    }

    /// Counts the live record that is about to be overwritten or deleted, and has it saved.
    fn replace(&mut self, lookup: Lookup, key: &[u8]) -> Result<()> {
        self.applied.report.replaced += 1;
        if self.setting.on_replace.is_some()
            && let Some(Stored { stamp, value: Some(value), .. }) =
                lookup.stored(&mut self.writer, key)?
        {
            let value = shown(self.writer.txn.tree_note(self.writer.tree().id), key, value)?;
            self.unsaved_bytes += size_of::<Replaced>() + key.len() + value.len();
            self.unsaved.push(Replaced {
                tree: self.writer.tree().name[..].into(),
                key: key.into(),
                version: Version::from_micros(stamp),
                // A copy, so as not to keep the whole page that it lies in.
                value: value[..].into(),
                is_document: self.writer.tree().policy.documents,
            });
        }
        if self.unsaved_bytes >= SAVE_BYTES { self.save() } else { Ok(()) }
    }

    fn save(&mut self) -> Result<()> {
        if let (Some(save), [_, ..]) = (&self.setting.on_replace, &self.unsaved[..]) {
            save(&self.unsaved).map_err(|source| SyncError::Save { source })?;
        }
        self.setting.gate.report(&std::mem::take(&mut self.unaudited))?;
        self.unsaved.clear();
        self.unsaved_bytes = 0;
        Ok(())
    }
}

/// Whether a peer's `new` record is a tombstone that `window` lets remove a live `old` one. The `value`
/// of that is read only if it is a document.
pub(crate) fn deletes(
    window: Window,
    new: Precedence,
    old: Option<Precedence>,
    value: impl FnOnce() -> Result<Option<Bytes>>,
) -> Result<bool> {
    let Some(old) = old.filter(|old| old.live && !new.live) else { return Ok(false) };
    let by_value = || {
        let is_ended = value()?.is_some_and(|value| Document::is_ended_by(&value, new.version));
        Ok::<_, Error>(if is_ended { Winner::New } else { Winner::Old })
    };
    Ok(window.judge(new, Some(old), by_value)? == Ok(Winner::New))
}
