//! What a store knows of being only a part of the data.
//!
//! That a *partial* store lacks a key says nothing, unless the key is in one of its parts.
//!
//! | when | the store |
//! |---|---|
//! | it starts a sync of some keys, and has no others | becomes partial |
//! | a sync begins to bring it more records than it has | becomes partial |
//! | as a mirror it removes a key that the source may lack | becomes partial, and loses its parts |
//! | a sync has brought it some keys from a source that holds them all | gets that part |
//! | one has brought it everything, from a larger source that is whole | is whole |

use std::time::Duration;

use rangekv_tree::{Error as StorageError, Snapshot};

use super::adoption::Adoption;
use super::damage;
use super::evict::eviction_mark;
use super::inventory::Inventory;
use crate::error::Result;
use crate::record::Version;
use crate::store::handle::Store;
use crate::store::parts::Parts;
use crate::store::scope::Scope;
use crate::store::writer::Writer;

/// How long a sync waits for the writer's turn just to note its scope. The next one tries again.
const PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    /// Notes that this store is about to start a sync of `scope`.
    pub(crate) fn note_own_scope(&self, scope: &Scope) -> Result<()> {
        if scope.is_everything() {
            return Ok(());
        }
        self.change_parts(|snapshot, known| match known {
            None if !has_outside(snapshot, scope, 1)? => {
                Ok(Some(Parts::default().dated(self.now())))
            }
            known => Ok(known),
        })
    }

    /// Commits only if `change` gives other parts than it gets.
    fn change_parts(
        &self,
        change: impl Fn(&Snapshot, Option<Parts>) -> Result<Option<Parts>>,
    ) -> Result<()> {
        let snapshot = self.database().snapshot()?;
        let cannot_write = self.is_read_only() || self.is_writing_on_this_thread();
        if cannot_write || change(&snapshot, Parts::of(&snapshot))? == Parts::of(&snapshot) {
            return Ok(());
        }
        let mut writer = match self.database().write_within(PATIENCE) {
            Err(StorageError::Busy { .. }) => return Ok(()),
            txn => Writer::over(txn?, &self.shared, b"")?,
        };
        writer.parts = Some(change(writer.txn.base(), Parts::of(writer.txn.base()))?);
        writer.commit()
    }
}

impl Inventory {
    /// Notes what a peer that gets this store's records in `scope` cannot otherwise know of them.
    ///
    /// An initiator knows the scope that it asked for, and is told which trees have evicted records.
    /// An answerer has to tell a device that syncs all it has from a hub that fills it.
    pub(in crate::store) fn note_parts(
        &mut self,
        snapshot: &Snapshot,
        scope: &Scope,
        is_initiator: bool,
    ) -> Result<()> {
        let (parts, is_scoped) = (Parts::of(snapshot), !scope.is_everything());
        let matters = parts.is_none() && (is_initiator || self.records == 0);
        let has_others = matters && has_outside(snapshot, scope, 1)?;
        self.has_more = is_initiator && has_others;
        self.may_lack = match parts {
            Some(parts) => !parts.hold(scope),
            None => is_scoped && self.records == 0 && !has_others,
        } || (is_initiator && !self.evicted.is_empty());
        Ok(())
    }
}

impl Writer {
    /// Leaves the store with these `parts`, and ends its trust in its earlier backups.
    fn keep_to(&mut self, parts: Parts) {
        let before = Parts::of(self.txn.base()).unwrap_or_default().since.as_micros();
        let now = self.shared.options.wall_clock.now();
        let since = now.max(Version::from_micros(before.saturating_add(1)));
        self.parts = Some(Some(parts.dated(since)));
    }

    /// For a mirror that gives up a record, which `source` may never have had.
    pub(super) fn yield_parts(&mut self, source: &Inventory) {
        if source.may_lack || (source.records == 0 && Parts::of(self.txn.base()).is_some()) {
            self.keep_to(Parts::default());
        }
    }
}

impl Adoption<'_> {
    /// For each commit of the source's records, as the sync may be cut short after any.
    pub(in crate::store) fn note_arrivals(
        &self,
        writer: &mut Writer,
        is_hand_over: bool,
    ) -> Result<()> {
        match Parts::of(writer.txn.base()) {
            Some(parts) if !parts.hold(self.scope) => writer.keep_to(parts),
            // Whoever is handed records is their keeper, and no part of something larger.
            None if !is_hand_over && self.fills(writer.txn.base())? => {
                writer.keep_to(Parts::default());
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether most of the receiver is to come by this sync, and it is no hub of the source.
    fn fills(&self, snapshot: &Snapshot) -> Result<bool> {
        let Self { receiver, source, scope, is_initiator, .. } = *self;
        let surplus = source.records.saturating_sub(2 * receiver.records);
        Ok(surplus > 0
            && match is_initiator || scope.is_everything() {
                true => !has_outside(snapshot, scope, surplus)?,
                false => source.has_more && !has_outside(snapshot, scope, 1)?,
            })
    }

    /// For when all of them are committed.
    pub(super) fn take_parts(&self, store: &Store) -> Result<()> {
        store.change_parts(|snapshot, known| self.parts_after(snapshot, known))
    }

    /// Whether [`take_parts`](Self::take_parts) has anything to do.
    pub(super) fn changes_parts(&self, store: &Store) -> Result<bool> {
        let snapshot = store.database().snapshot()?;
        Ok(self.parts_after(&snapshot, Parts::of(&snapshot))? != Parts::of(&snapshot))
    }

    fn parts_after(&self, snapshot: &Snapshot, known: Option<Parts>) -> Result<Option<Parts>> {
        let Self { receiver, source, scope, .. } = *self;
        let Some(mut parts) = known else { return Ok(None) };
        // A store with no more records, such as a copy of this one, is no measure of what there is.
        if source.may_lack || (scope.is_everything() && source.records <= receiver.records) {
            return Ok(Some(parts));
        }
        if scope.is_everything() && source.evicted.is_empty() {
            return Ok(None);
        }
        if source.evicted.is_empty() {
            parts.add(scope);
        } else {
            let trees =
                scope.tree_names(snapshot)?.into_iter().filter(|it| !source.has_evicted(it));
            parts.add(&Scope { trees: Some(trees.collect()), ..scope.clone() });
        }
        Ok(Some(parts))
    }
}

/// The only ranges of the tree called `name` in which it means something that `backup` lacks a key of
/// `store`. `None` if nothing is known against any range.
pub(in crate::store) fn known_parts(
    [store, backup]: [&Snapshot; 2],
    name: &[u8],
) -> Result<Option<Vec<Scope>>> {
    let tree = backup.tree(name)?;
    let has_forgotten = eviction_mark(backup, name, tree.note())?.is_some();
    if has_forgotten || damage::of_merging(backup, name, tree.note())?.is_some() {
        return Ok(Some(Vec::new()));
    }
    // A backup with the store's own date is a copy of it, and no sync has brought other keys since.
    let ours = Parts::of(store).map(|it| it.since).filter(|it| *it != Version::default());
    let scopes = Parts::of(backup).filter(|it| Some(it.since) != ours).map(|parts| parts.scopes());
    Ok(scopes.map(|scopes| scopes.into_iter().filter(|it| it.has_tree(name)).collect()))
}

/// Whether the store has at least so many `records` outside `scope`.
fn has_outside(snapshot: &Snapshot, scope: &Scope, records: u64) -> Result<bool> {
    if scope.is_everything() {
        return Ok(false);
    }
    let mut outside = 0;
    for name in snapshot.tree_names()? {
        let tree = snapshot.tree(&name)?;
        let inside = match scope.has_tree(&name) {
            true => tree.range_summary(&scope.from, scope.to.as_deref())?.count,
            false => 0,
        };
        outside += tree.summary().count - inside;
        if outside >= records {
            return Ok(true);
        }
    }
    Ok(false)
}
