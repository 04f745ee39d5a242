//! What a sync does to this store's own records: it vouches for them, evicts, reverts or removes them,
//! and keeps or drops late ones.
//!
//! A record that is `ours` is one of the sync's snapshot, given by its label in place of its value. If
//! it has been written since, it is left alone.

use rangekv_tree::Bytes;

use super::Applier;
use super::lookup::Lookup;
use crate::error::Result;
use crate::record::{Document, Precedence, RecordRef, Version, Winner};
use crate::store::coverage::{Inventory, Ticket};
use crate::store::replica::check::Hold;
use crate::store::replica::values::check_sound;
use crate::store::scope::Scopes;

impl Applier {
    /// Whether our record is still there, for a peer that hands its own over to count on. It fails if that is damaged.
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
        self.give_up(ours, live, |this| this.overwrite(new, source))
    }

    /// Removes our record, which `source` has rejected, and whose key that lacks.
    pub fn revert_stray(&mut self, ours: RecordRef<'_>, source: &Inventory) -> Result<()> {
        let Some((_, live)) = self.find_unchanged(ours)? else { return Ok(()) };
        let removed = self.applied.report.removed;
        self.give_up(ours, live, |this| this.remove_stray(ours, source).map(|()| None))?;
        // Only a mirror counts what it removes.
        self.applied.report.removed = removed;
        Ok(())
    }

    /// Has `undo` take our record away. It is saved as reverted, even if it is a delete.
    fn give_up(
        &mut self,
        ours: RecordRef<'_>,
        live: bool,
        undo: impl FnOnce(&mut Self) -> Result<Option<Hold>>,
    ) -> Result<Option<Hold>> {
        self.is_reverting = true;
        let hold = undo(self)?;
        if hold.is_none() && !live && self.setting.on_replace.is_some() {
            self.keep(ours.key, ours.version, None)?;
        }
        self.is_reverting = false;
        self.applied.report.reverted += u64::from(hold.is_none());
        Ok(hold)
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

    /// Whether [`remove_stray`](Self::remove_stray) would remove a live key.
    pub fn would_remove(&mut self, ours: RecordRef<'_>) -> Result<bool> {
        Ok(self.find_unchanged(ours)?.is_some_and(|(_, live)| live))
    }

    /// Whether [`drop_late`](Self::drop_late) would.
    pub fn would_drop(&mut self, ours: RecordRef<'_>) -> Result<bool> {
        Ok(self.late_value(ours)?.is_some())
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
}
