//! Writing a peer's records to the store, in one transaction.
//!
//! A record is judged against the store as it is at the time of writing, not against the snapshot
//! that the sync reads, so a sync never undoes a write made while it ran.

mod admission;
mod lookup;
mod own;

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
    /// Whether what is replaced now is given up.
    is_reverting: bool,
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
            is_reverting: false,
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
            if window.between(Precedence::of(new.entry()), old) != Some(Winner::New) {
                self.writer.note_setback()?;
            }
        }
        if new.value.is_none() {
            self.writer.yield_horizon(new.key, new.version, source)?;
        }
        self.put(lookup, old, new, &Winner::New)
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

    /// Counts the live record that is about to be overwritten or deleted, and has it saved.
    fn replace(&mut self, lookup: Lookup, key: &[u8]) -> Result<()> {
        self.applied.report.replaced += 1;
        if self.setting.on_replace.is_some()
            && let Some(Stored { stamp, value: Some(value), .. }) =
                lookup.stored(&mut self.writer, key)?
        {
            let value = shown(self.writer.txn.tree_note(self.writer.tree().id), key, value)?;
            // A copy, so as not to keep the whole page that it lies in.
            return self.keep(key, Version::from_micros(stamp), Some(value[..].into()));
        }
        Ok(())
    }

    /// Has a record of the selected tree saved before the commit.
    fn keep(&mut self, key: &[u8], version: Version, value: Option<Bytes>) -> Result<()> {
        let (is_delete, value) = (value.is_none(), value.unwrap_or_default());
        self.unsaved_bytes += size_of::<Replaced>() + key.len() + value.len();
        self.unsaved.push(Replaced {
            tree: self.writer.tree().name[..].into(),
            key: key.into(),
            version,
            value,
            is_document: self.writer.tree().policy.documents,
            is_reverted: self.is_reverting,
            is_delete,
        });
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
