//! Passing a peer's write through the gate, just before it is made.

use super::lookup::Lookup;
use super::{Applier, SAVE_BYTES};
use crate::error::Result;
use crate::record::{HoldReason, RecordRef};
use crate::shown::json_of;
use crate::store::replica::check::{AuditEntry, Hold, IncomingWrite};

/// Records that stand or fall together pass twice, so that no audit tells of one that then falls.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pass {
    Only,
    /// They are judged and checked, and none is written.
    Rehearsal,
    /// They are written, and not checked again.
    Second,
}

impl Applier {
    /// Has `apply` take the same records twice if there is a gate, and else once. It says whether all
    /// of them were taken. If not, this says so too, and the transaction must be dropped.
    pub fn all_or_none(
        &mut self,
        mut apply: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<bool> {
        if !self.setting.gate.is_open() {
            self.pass = Pass::Rehearsal;
            if !apply(self)? {
                return self.save().map(|()| false);
            }
            self.pass = Pass::Second;
        }
        apply(self)
    }

    /// Whether a check has yet to see the values.
    pub(super) fn is_checked(&self) -> bool {
        self.setting.gate.check.is_some() && self.pass != Pass::Second
    }

    /// Asks whether the key may get the value of `new`, and tells the audit.
    #[inline]
    pub(super) fn admit(&mut self, lookup: Lookup, new: RecordRef<'_>) -> Result<Option<Hold>> {
        if self.is_checked()
            && let Some((hold, message)) = self.refusal(lookup, new)?
        {
            return self.audit(new, Some(HoldReason::Rejected), Some(message)).map(|()| Some(hold));
        } else if self.pass != Pass::Rehearsal {
            self.audit(new, None, None)?;
        }
        Ok(None)
    }

    pub(super) fn hold_back(&mut self, new: RecordRef<'_>, hold: Hold) -> Result<Option<Hold>> {
        self.audit(new, Some(hold.reason), hold.message.clone()).map(|()| Some(hold))
    }

    fn refusal(&mut self, lookup: Lookup, new: RecordRef<'_>) -> Result<Option<(Hold, String)>> {
        let (RecordRef { tree, key, version, value }, is_document) = (new, self.has_documents());
        let old = lookup.stored(&mut self.writer, key)?.and_then(|old| old.value);
        let json = |stored: Option<&[u8]>| {
            stored.filter(|_| is_document).map(|it| json_of(key, it)).transpose()
        };
        let (old_json, new_json) = (json(old.as_deref())?, json(value)?);
        let (old, value) = (old_json.as_deref().or(old.as_deref()), new_json.as_deref().or(value));
        let write = IncomingWrite { client: None, tree, key, version, old, value, is_document };
        Ok(self.setting.gate.refusal(write))
    }

    #[inline]
    fn audit(
        &mut self,
        new: RecordRef<'_>,
        refused: Option<HoldReason>,
        message: Option<String>,
    ) -> Result<()> {
        let place = (new.tree, new.key, new.version);
        let Some(entry) = self.setting.gate.entry(place, new.value.is_none(), refused) else {
            return Ok(());
        };
        self.unsaved_bytes +=
            size_of::<AuditEntry>() + new.key.len() + message.as_ref().map_or(0, String::len);
        self.unaudited.push(AuditEntry { message, ..entry });
        if self.unsaved_bytes >= SAVE_BYTES { self.save() } else { Ok(()) }
    }
}
