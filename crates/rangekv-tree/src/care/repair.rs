//! Repairing a file in place, beside its readers and writers.
//!
//! A [`Survey`] finds the *gaps*: the key ranges of pages and values that cannot be read. It copies
//! what is intact in them to another database, where the caller adds the rest. Only then does a
//! transaction cut the gaps out, so that the caller can fill them in the same commit.
//!
//! The pages under a lost branch are the *orphans*: neither free nor reached. No writer can free one
//! without replacing that branch. So while every gap is where it was, the orphans are still the same.

use super::Damage;
use super::gap::{Gap, Spot};
use super::verify::{Findings, checked_value};
use crate::commit::Header;
use crate::page::Page;
use crate::read::lookup;
use crate::space::Extent;
use crate::{Catalog, CommitNo, Database, Entry, Result, Snapshot, Transaction};

/// The damage in one commit.
pub struct Survey {
    snapshot: Snapshot,
    findings: Findings,
}

impl Database {
    /// [Verifies](Self::verify) the latest commit, with a view to repairing it.
    #[doc(hidden)]
    pub fn survey(&self) -> Result<Survey> {
        let snapshot = self.snapshot()?;
        Ok(Survey { findings: Findings::of(&snapshot)?, snapshot })
    }
}

impl Survey {
    /// By catalog, tree and key.
    pub fn gaps(&self) -> &[Gap] {
        &self.findings.gaps
    }

    /// The damage that [`mend_front`](Self::mend_front) mends.
    pub fn in_front(&self) -> &[Damage] {
        &self.findings.front
    }

    /// The damage that cannot be mended in place. If there is any, nothing may be cut out.
    pub fn beyond_repair(&self) -> &[Damage] {
        &self.findings.others
    }

    /// The commit that was surveyed.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Copies the intact entries in the gaps to the trees of the same names in another database.
    pub fn copy_remains(&mut self, dest: &mut Transaction) -> Result<()> {
        let (pager, Findings { gaps, owners, .. }) = (self.snapshot.pager(), &mut self.findings);
        for gap in gaps.iter_mut() {
            let Some(at) = gap.page().filter(|root| root.level == 0).map(|root| root.to) else {
                continue;
            };
            // Only the right page with some bytes changed will do: another's entries are outdated.
            let damaged = || pager.read_raw(at.page).ok().filter(|raw| raw.is_damaged_copy_of(at));
            let cached = pager.cache.read().get(at).cloned();
            let leaf = cached.or_else(|| damaged()?.check(pager.width, at.birth));
            leaf.map_or(Ok(false), |leaf| copy_leaf(&self.snapshot, &leaf, gap, dest))?;
        }
        let mut branches: Vec<_> =
            gaps.iter_mut().filter(|gap| gap.page().is_some_and(|root| root.level > 0)).collect();
        let place = |gap: &Gap| (gap.catalog.tree_tag(gap.tree()), gap.damage.from.clone());
        branches.sort_by_cached_key(|gap| place(gap));
        let places: Vec<_> = branches.iter().map(|gap| place(gap)).collect();
        for leaf in owners.unowned().filter_map(|number| pager.intact_leaf(number)) {
            let (tag, first, last) = (leaf.tree_tag(), leaf.key(0), leaf.key(leaf.len() - 1));
            let after = places.partition_point(|(other, from)| (*other, &**from) <= (tag, &*first));
            if let Some(index) = after.checked_sub(1).filter(|&index| places[index].0 == tag)
                && copy_leaf(&self.snapshot, &leaf, branches[index], dest)?
            {
                branches[index].intact.push(first..=last);
            }
        }
        branches.iter_mut().for_each(|gap| gap.intact.sort_by(|a, b| a.start().cmp(b.start())));
        for gap in gaps.iter().filter(|gap| gap.catalog != Catalog::Internal) {
            let Some(log) = &gap.log else { continue };
            let tree = dest.open_in(gap.catalog, gap.tree())?;
            gap.writes_in(log).try_for_each(|it| dest.redo(tree, it))?;
        }
        Ok(())
    }

    /// Removes the gaps from their trees, as the first change of `txn`.
    /// Returns false if a writer has replaced a gap since: then `txn` must not be committed.
    pub fn cut_out(&self, txn: &mut Transaction) -> Result<bool> {
        let (base, Findings { gaps, owners, .. }) = (txn.base().clone(), &self.findings);
        let pager = base.pager();
        // A logged write would leave the damage in the pages.
        txn.bypass_log();
        for gaps in gaps.chunk_by(|a, b| (a.catalog, a.tree()) == (b.catalog, b.tree())) {
            let tree = txn.open_in(gaps[0].catalog, gaps[0].tree())?;
            let pages = gaps.iter().filter_map(|gap| Some((&gap.damage.from[..], gap.page()?.to)));
            if !txn.cut_out(tree, &pages.collect::<Vec<_>>())? {
                return Ok(false);
            }
            for gap in gaps.iter().filter(|gap| gap.page().is_some()) {
                // They name entries that have now gone, and are among the remains.
                txn.unlog(tree, &gap.damage.from, gap.damage.to.as_deref());
            }
            for gap in gaps {
                let (Spot::Entry(body), key) = (&gap.spot, &gap.damage.from) else { continue };
                let root = &txn.committed(tree).listing.root;
                if lookup(pager, root, key, |entry| entry.cell.body.bytes == body)? != Some(true) {
                    return Ok(false);
                }
                txn.delete(tree, key)?;
            }
        }
        let lost = gaps.iter().filter_map(|gap| Some(gap.page()?.to.page));
        let has_orphans = lost.clone().next().is_some();
        for page in lost.chain(owners.unowned().filter(|_| has_orphans)) {
            // Its birth is not known, so it is held for every reader.
            txn.output.room.free(Extent { start: page, pages: 1 }, CommitNo::default())?;
        }
        Ok(true)
    }

    /// Makes the writes to the gaps again that were logged since the survey, as the last change of `txn`.
    pub fn redo_later_writes(&self, txn: &mut Transaction) -> Result<()> {
        let base = txn.base().clone();
        for gap in self.gaps().iter().filter(|gap| gap.catalog != Catalog::Internal) {
            let Some(log) = base.log().tree(gap.catalog, gap.tree()) else { continue };
            let tree = txn.open_in(gap.catalog, gap.tree())?;
            gap.writes_in(log)
                .filter(|write| write.commit() > self.snapshot.commit())
                .try_for_each(|it| txn.redo(tree, it))?;
        }
        Ok(())
    }

    /// Writes the spare header anew, and makes a commit, which does the same for the marks and
    /// the history, and empties the log.
    pub fn mend_front(&self, database: &Database) -> Result<()> {
        if self.findings.front.is_empty() {
            return Ok(());
        }
        let (mut txn, pager) = (database.write()?, self.snapshot.pager());
        Header::mend_copy(&pager.file)?;
        (txn.output.rewrites_history, txn.empties_log) = (true, true);
        txn.finish(true, true)
    }
}

/// Copies the intact entries of `leaf` that lie in `gap`, and says whether that was all of them.
fn copy_leaf(source: &Snapshot, leaf: &Page, gap: &Gap, dest: &mut Transaction) -> Result<bool> {
    if !leaf.is_leaf() || gap.catalog == Catalog::Internal {
        return Ok(false);
    }
    let (tree, mut all) = (dest.open_in(gap.catalog, gap.tree())?, true);
    for (index, body) in leaf.bodies().enumerate() {
        let key = leaf.key(index);
        match checked_value(source.pager(), leaf, index) {
            Ok(value) if gap.damage.covers(&key) => {
                dest.put(tree, Entry { key: &key, stamp: body.stamp(), value: value.as_deref() })?
            }
            _ => all = false,
        }
    }
    Ok(all)
}
