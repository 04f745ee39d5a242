//! Mending a damaged store in place.
//!
//! What is intact in the damaged ranges goes to a scratch store, and each peer's records go to a copy of
//! that. A range is taken from a copy that matches its label, or else from the merge of all. One commit
//! puts the result in place, so a repair that fails has changed nothing.
//!
//! It only fills in what is missing. A peer's newer record of an intact key is left to a sync, which
//! has the rules and limits for that.

use std::time::{Duration, UNIX_EPOCH};

use rangekv_tree::{Catalog, Damage, Entry, EntryRef, Gap, Survey, Tree};

use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::record::{Clock, Policy, Version};
use crate::report::Repairs;
use crate::store::changes::Walk;
use crate::store::coverage::{is_about_coverage, purged_before};
use crate::store::handle::Store;
use crate::store::options::{Durability, Options};
use crate::store::scope::{Scope, Scopes};
use crate::store::writer::Writer;

/// A repair between finding the damage and committing.
pub(crate) struct Repair {
    store: Store,
    survey: Survey,
    /// Those of every scratch store.
    options: Options,
    /// What is intact in the gaps.
    remains: Store,
    /// Each of these has that too, and then what one peer has, or what all have together.
    copies: Vec<Store>,
    merged: Store,
}

impl Repair {
    /// Verifies the store. `None` if it is sound.
    pub fn begin(store: &Store) -> Result<Option<Self>> {
        let mut survey = store.database().survey()?;
        if let Some(damage) = survey.beyond_repair().first() {
            let (path, detail) = (store.path().to_owned(), damage.detail.clone());
            return Err(Error::BeyondRepair { path, detail });
        }
        if survey.gaps().is_empty() && survey.in_front().is_empty() {
            return Ok(None);
        }
        // It holds no record back for being from the future: this store may have had it.
        let mut options = Options::new()
            .scheme(store.scheme().clone())
            .cache_bytes(store.shared.options.config.cache_bytes / 8)
            .max_clock_skew(Duration::MAX)
            // At the dawn of time it refuses every horizon, and so holds nothing back as late.
            .clock(|| UNIX_EPOCH);
        options.config.key = store.database().key_for_copy()?;
        for gap in survey.gaps().iter().filter(|gap| gap.catalog == Catalog::Main) {
            if let Some(name) = Policy::decode(survey.snapshot().tree(gap.tree())?.note()).merge {
                // The real function may not be at hand. Any replica's value will do until a sync.
                options = options.merge(gap.tree(), name, |_, kept, _| kept.to_vec());
            }
        }
        let (remains, merged) = (options.temporary()?, options.temporary()?);
        let mut txn = remains.database().write()?;
        survey.copy_remains(&mut txn)?;
        for gap in survey.gaps().iter().filter(|gap| gap.catalog == Catalog::Main) {
            if Policy::is_of_documents(survey.snapshot().tree(gap.tree())?.note()) {
                let (tree, policy) =
                    (txn.open(gap.tree())?, Policy { documents: true, ..Policy::default() });
                txn.set_tree_note(tree, &policy.encode())?;
            }
        }
        txn.commit_with(false)?;
        Ok(Some(Self { store: store.clone(), survey, options, remains, copies: vec![], merged }))
    }

    pub fn remains(&self) -> &Store {
        &self.remains
    }

    /// An empty store, for the remains and the records of one more peer.
    pub fn add_copy(&mut self) -> Result<Store> {
        let copy = self.options.temporary()?;
        self.copies.push(copy.clone());
        Ok(copy)
    }

    /// The store for all copies together.
    pub fn merged(&self) -> &Store {
        &self.merged
    }

    /// The parts of `scopes` in which records may still be missing. Neighbours are joined.
    pub fn wanted(&self, scopes: &Scopes) -> Result<Vec<Scope>> {
        let mut wanted: Vec<Scope> = Vec::new();
        for gap in self.survey.gaps() {
            if gap.catalog != Catalog::Main || self.proof_of(gap)?.is_some() {
                continue;
            }
            let (Damage { from, to, .. }, tree) = (&gap.damage, gap.tree().to_vec());
            let ranges = scopes.of(&tree).within(from, to.as_deref());
            let mut ranges = ranges.filter(|range| range.value.is_any()).peekable();
            if ranges.peek().is_none() {
                return Err(Error::DamageOutOfScope { tree, from: from.clone() });
            }
            for range in ranges {
                let (from, to) = (range.from.to_vec(), range.to.map(<[u8]>::to_vec));
                let part = Scope { trees: Some([tree.clone()].into()), from, to };
                match wanted.last_mut() {
                    Some(last)
                        if last.trees == part.trees && last.to.as_ref() == Some(&part.from) =>
                    {
                        last.to = part.to
                    }
                    _ => wanted.push(part),
                }
            }
        }
        Ok(wanted)
    }

    /// Replaces the damaged ranges, and adds them to `repairs`. Returns false, and changes nothing, if
    /// a writer has replaced one of them meanwhile.
    pub fn commit(self, cancel: &Cancel, repairs: &mut Repairs) -> Result<bool> {
        let (gaps, shared) = (self.survey.gaps(), &self.store.shared);
        let proofs: Vec<_> = gaps.iter().map(|gap| self.proof_of(gap)).collect::<Result<_>>()?;
        let mut writer = Writer::over(shared.await_turn(cancel)?, shared, b"")?;
        if !self.survey.cut_out(&mut writer.txn)? {
            return Ok(false);
        }
        if gaps.iter().any(|gap| gap.catalog == Catalog::Internal) {
            drop_indexes(&mut writer)?;
        }
        for gap in gaps.iter().filter(|gap| gap.catalog == Catalog::Internal) {
            writer.replace_damaged_table(gap.tree())?;
        }
        let had = Clock::decode(self.survey.snapshot().note()).highest();
        for (gap, proof) in gaps.iter().zip(&proofs).filter(|it| it.0.catalog != Catalog::Internal)
        {
            cancel.check()?;
            writer.select_in(gap.catalog, gap.tree())?;
            let put = |key: &[u8], record: EntryRef<'_>| {
                let (stamp, value) = (record.stamp(), record.value()?);
                if stamp > had.as_micros() && writer.tree().policy.merge.is_none() {
                    writer.clock.advance_to(Version::from_micros(stamp));
                }
                // Not as a write of the application's: an index that is behind catches up by itself.
                Ok(writer
                    .txn
                    .put(writer.tree().id, Entry { key, stamp, value: value.as_deref() })?)
            };
            if let Some(source) = proof {
                self.each_record(gap, source, had, put)?;
            } else {
                self.each_stand_in(gap, had.max(shared.latest_accepted()), put)?;
                writer.note_loss(&gap.damage, writer.clock.highest())?;
            }
        }
        self.survey.redo_later_writes(&mut writer.txn)?;
        writer.commit_with(Durability::Durable)?;
        self.survey.mend_front(self.store.database())?;
        repairs.repaired.extend_from_slice(self.survey.in_front());
        for (gap, proof) in gaps.iter().zip(proofs) {
            if proof.is_some() { &mut repairs.repaired } else { &mut repairs.lost }
                .push(gap.listed());
        }
        Ok(true)
    }

    /// A scratch store that has just the records that `gap` had. An index is built anew.
    fn proof_of(&self, gap: &Gap) -> Result<Option<&Store>> {
        let monoid = self.store.database().monoid();
        let had = Clock::decode(self.survey.snapshot().note()).highest();
        for source in self.copies.iter().chain([&self.merged]) {
            let (mut label, mut count) = (vec![0; monoid.width()], 0);
            monoid.identity(&mut label);
            self.each_record(gap, source, had, |_, record| {
                monoid.fold(&mut label, record.label());
                count += 1;
                Ok(())
            })?;
            let matches = count == gap.summary.count && *label == *gap.summary.label;
            if matches || gap.catalog == Catalog::Internal {
                return Ok(Some(source));
            }
        }
        Ok(None)
    }

    /// Visits the records to keep in a gap that nothing proves. If it had more live keys than are left,
    /// one peer's delete does not beat another's value here: a sync has the limits for that.
    fn each_stand_in(
        &self,
        gap: &Gap,
        newest: Version,
        mut visit: impl FnMut(&[u8], EntryRef<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut live = 0;
        self.each_record(gap, &self.merged, newest, |_, record| {
            live += u64::from(record.is_live());
            Ok(())
        })?;
        let rivals = self.copies.iter().filter(|_| live < gap.summary.live);
        let rivals: Vec<_> = rivals.map(|copy| tree_of(copy, gap)).collect::<Result<_>>()?;
        self.each_record(gap, &self.merged, newest, |key, record| {
            for rival in rivals.iter().filter(|_| !record.is_live()) {
                let mut cursor = rival.cursor();
                cursor.seek(key)?;
                if let Some(value) = cursor.next()?.filter(|it| it.is_live() && *it.key() == *key) {
                    return visit(key, value);
                }
            }
            visit(key, record)
        })
    }

    /// Visits the intact records of `gap`, and those of `source` up to version `newest` that may stand
    /// for a lost one.
    fn each_record(
        &self,
        gap: &Gap,
        source: &Store,
        newest: Version,
        mut visit: impl FnMut(&[u8], EntryRef<'_>) -> Result<()>,
    ) -> Result<()> {
        let policy =
            Policy::decode(self.survey.snapshot().tree_in(gap.catalog, gap.tree())?.note());
        let horizons = match gap.catalog {
            // A table that is damaged too is replaced by one with no horizon.
            Catalog::Main => purged_before(self.survey.snapshot(), gap.tree()).unwrap_or_default(),
            _ => Default::default(),
        };
        let (fetched, remains) = (tree_of(source, gap)?, tree_of(&self.remains, gap)?);
        let walk = Walk { tree: &fetched, known: Some(&remains) };
        walk.range(&gap.damage.from, gap.damage.to.as_deref(), |key, fetched, intact| {
            let fits = |record: &EntryRef<'_>| {
                let version = Version::from_micros(record.stamp());
                let is_purged = !record.is_live() && version < *horizons.get(key);
                (policy.merge.is_some() || version <= newest) && !is_purged && !gap.rules_out(key)
            };
            intact.or(fetched.filter(fits)).map_or(Ok(()), |it| visit(key, it)).map(|()| true)
        })
        .map(drop)
    }
}

fn tree_of(scratch: &Store, gap: &Gap) -> Result<Tree> {
    Ok(scratch.database().snapshot()?.tree_in(gap.catalog, gap.tree())?)
}

/// Each is built anew when it is next read.
fn drop_indexes(writer: &mut Writer) -> Result<()> {
    for name in writer.txn.base().tree_names_in(Catalog::Internal, b"")? {
        if !is_about_coverage(&name) {
            let tree = writer.txn.open_in(Catalog::Internal, &name)?;
            writer.txn.drop_tree(tree)?;
        }
    }
    Ok(())
}
