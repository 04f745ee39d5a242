//! What a store of format 1 or 2 knows of being only a part of the data.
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

use rangekv_tree::Snapshot;

use crate::error::Result;
use crate::record::Version;
use crate::store::coverage::adoption::Adoption;
use crate::store::coverage::inventory::has_outside;
use crate::store::coverage::old::parts::Parts;
use crate::store::coverage::row::Lack;
use crate::store::handle::Store;
use crate::store::scope::{Scope, Scopes};
use crate::store::writer::Writer;

impl Store {
    /// Notes that this store has started a sync of only some keys.
    pub(in crate::store::coverage) fn note_partial(&self, scopes: &Scopes) -> Result<()> {
        self.change_parts(|snapshot, known| match known {
            None if !has_outside(snapshot, scopes, 1)? => {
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
        if change(&snapshot, Parts::of(&snapshot))? == Parts::of(&snapshot) {
            return Ok(());
        }
        let Some(mut writer) = self.writer_if_free()?.filter(|it| !it.has_tables()) else {
            return Ok(());
        };
        writer.set_parts(change(writer.txn.base(), Parts::of(writer.txn.base()))?);
        writer.commit()
    }
}

impl Writer {
    /// Leaves the store with these `parts`, and ends its trust in its earlier backups.
    pub(super) fn keep_to(&mut self, parts: Parts) {
        let before = Parts::of(self.txn.base()).unwrap_or_default().since.as_micros();
        let now = self.shared.options.wall_clock.now();
        let since = now.max(Version::from_micros(before.saturating_add(1)));
        self.set_parts(Some(parts.dated(since)));
    }
}

impl Adoption<'_> {
    pub(in crate::store::coverage) fn note_arrivals_in_old_format(
        &self,
        writer: &mut Writer,
        is_hand_over: bool,
    ) -> Result<()> {
        match Parts::of(writer.txn.base()) {
            Some(parts) if !parts.hold(self.scopes) => writer.keep_to(parts),
            None if !is_hand_over && self.fills(writer.txn.base())? => {
                writer.keep_to(Parts::default());
            }
            _ => {}
        }
        Ok(())
    }

    /// For when all of the source's records are committed.
    pub(super) fn take_parts(&self, store: &Store) -> Result<()> {
        store.change_parts(|snapshot, known| self.parts_after(snapshot, known))
    }

    /// Whether [`take_parts`](Self::take_parts) has anything to do.
    pub(super) fn changes_parts(&self, store: &Store) -> Result<bool> {
        let snapshot = store.database().snapshot()?;
        Ok(self.parts_after(&snapshot, Parts::of(&snapshot))? != Parts::of(&snapshot))
    }

    fn parts_after(&self, snapshot: &Snapshot, known: Option<Parts>) -> Result<Option<Parts>> {
        let Self { receiver, source, scopes, .. } = *self;
        let Some(mut parts) = known else { return Ok(None) };
        // A store with no more records, such as a copy of this one, is no measure of what there is.
        if source.may_lack || (scopes.is_everything() && source.records <= receiver.records) {
            return Ok(Some(parts));
        }
        let has_evicted = source.lacks.values().any(|lack| *lack >= Lack::Forgotten);
        if scopes.is_everything() && !has_evicted {
            return Ok(None);
        }
        for (scope, flow) in scopes.ranges() {
            let mut trees = scope.trees.clone();
            if has_evicted {
                let names = Scopes::one(&scope, flow).tree_names(snapshot)?;
                trees = Some(names.into_iter().filter(|it| !self.has_evicted(it)).collect());
            }
            parts.add(&Scope { trees, ..scope });
        }
        Ok(Some(parts))
    }
}
