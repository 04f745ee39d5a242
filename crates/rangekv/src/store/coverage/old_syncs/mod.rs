//! What a sync does to a store of format 1 or 2. `partial` tells a store that holds only some parts,
//! and `adoption` is how a sync ends there. The rules for a mirror's single records are here.

mod adoption;
mod partial;

use super::inventory::Inventory;
use super::old::parts::Parts;
use super::row::Lack;
use crate::error::Result;
use crate::record::{Precedence, Version};
use crate::store::writer::Writer;

impl Writer {
    /// Removes a mirror's record of a key that `source` lacks.
    pub(in crate::store::coverage) fn forget_stray_and_mark(
        &mut self,
        key: &[u8],
        record: Precedence,
        source: &Inventory,
    ) -> Result<()> {
        if source.worst_lack(&self.tree().name) >= Lack::Forgotten
            && self.tree().policy.merge.is_none()
        {
            // The source may only have forgotten it, and so this tree must not claim more.
            return self.evict_key_and_mark(key, record.live);
        }
        self.yield_horizon(key, record.version, source)?;
        if source.may_lack || (source.records == 0 && Parts::of(self.txn.base()).is_some()) {
            self.keep_to(Parts::default());
        }
        self.outlast_version(record.version);
        self.erase(key)
    }

    /// A tree that forgets a record of `version`, or stores such a tombstone, in order to be equal
    /// to `source`, can claim no more about that time than the source does. One with a table has
    /// lowered its horizons as the mirror began.
    pub(in crate::store) fn yield_horizon(
        &mut self,
        key: &[u8],
        version: Version,
        source: &Inventory,
    ) -> Result<()> {
        match version < self.tree().policy.horizon && !self.has_tables() {
            true => self.lower_whole_horizon(source.horizons.get(&self.tree().name, key).at),
            false => Ok(()),
        }
    }
}
