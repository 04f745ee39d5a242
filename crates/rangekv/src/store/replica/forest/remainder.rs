//! The forest as the reconciler sees it: without the records that are *set aside*, because the two
//! sides have dealt with their keys by name.
//!
//! The reconciler counts only the rest, so its ranks are not the forest's.

use std::ops::Range;
use std::sync::Arc;

use rangekv_reconcile::{Set, Surplus};
use rangekv_tree::{Error as StorageError, Monoid, Result};

use super::Forest;
use crate::record::Scheme;

#[derive(Default)]
pub(super) struct Aside {
    /// They ascend.
    ranks: Vec<u64>,
    /// For each number of them from none on, the fold of so many labels.
    sums: Vec<u8>,
    group: Option<(Scheme, Arc<dyn Monoid>)>,
}

impl Aside {
    /// Takes those among `ranks` out of their `label`, and gives how many they are.
    pub fn take_from(&self, ranks: &Range<u64>, label: &mut [u8]) -> u64 {
        let (first, end) = (self.below(ranks.start), self.below(ranks.end));
        if let Some((scheme, monoid)) = self.group.as_ref().filter(|_| first < end) {
            let sum = |count: usize| &self.sums[count * monoid.width()..][..monoid.width()];
            monoid.fold(label, &[sum(first), &scheme.inverse(sum(end))].concat());
        }
        (end - first) as u64
    }

    fn below(&self, rank: u64) -> usize {
        self.ranks.partition_point(|aside| *aside < rank)
    }

    fn to_remainder(&self, rank: u64) -> u64 {
        rank - self.below(rank) as u64
    }

    fn to_forest(&self, rank: u64) -> u64 {
        let (mut low, mut high) = (0, self.ranks.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.ranks[middle] - middle as u64 <= rank {
                low = middle + 1
            } else {
                high = middle
            }
        }
        rank + low as u64
    }

    /// The runs of the forest's ranks that `ranks` of the remainder are.
    fn runs(&self, ranks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut start, end) = (self.to_forest(ranks.start), self.to_forest(ranks.end));
        let stops = self.ranks[self.below(start)..self.below(end)].iter().copied().chain([end]);
        stops
            .map(move |stop| std::mem::replace(&mut start, stop + 1)..stop)
            .filter(|run| !run.is_empty())
    }
}

/// A run of records, by their ranks in the forest.
#[derive(Clone)]
pub(crate) struct Run {
    pub ranks: Range<u64>,
    /// Whether the peer may have other records of their keys.
    pub contested: bool,
}

impl Run {
    /// Those of some ranks that ascend, whose keys the peer may have.
    pub fn all_of(ranks: &[u64]) -> impl Iterator<Item = Self> {
        let runs = ranks.chunk_by(|one, next| one + 1 == *next);
        runs.map(|run| Self { ranks: run[0]..run[0] + run.len() as u64, contested: true })
    }
}

impl Forest {
    /// Sets aside just the records of these `ranks`.
    pub fn set_aside(&mut self, scheme: &Scheme, mut ranks: Vec<u64>) -> Result<()> {
        ranks.sort_unstable();
        ranks.dedup();
        let monoid = scheme.monoid();
        let mut sum = vec![0; monoid.width()];
        let mut sums = sum.clone();
        for &rank in &ranks {
            monoid.fold(&mut sum, self.record(rank)?.map_or(&[], |record| record.label()));
            sums.extend_from_slice(&sum);
        }
        self.aside = Aside { ranks, sums, group: Some((scheme.clone(), monoid)) };
        Ok(())
    }

    /// The records that the reconciler means.
    pub fn runs_of(&self, surplus: Vec<Surplus>) -> impl Iterator<Item = Run> {
        surplus.into_iter().flat_map(|Surplus { ranks, contested, .. }| {
            self.aside.runs(ranks).map(move |ranks| Run { ranks, contested })
        })
    }
}

impl Set for Forest {
    type Error = StorageError;

    fn summarize(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        label: &mut Vec<u8>,
    ) -> Result<Range<u64>> {
        let ranks = self.fold(from, to, label)?;
        Ok(self.aside.to_remainder(ranks.start)..self.aside.to_remainder(ranks.end))
    }

    fn item(&mut self, rank: u64) -> Result<Option<&[u8]>> {
        Ok(self.record(self.aside.to_forest(rank))?.map(|record| record.item))
    }

    fn summarize_near(
        &mut self,
        ranks: Range<u64>,
        slack: u64,
        label: &mut Vec<u8>,
    ) -> Result<u64> {
        let ranks = self.aside.to_forest(ranks.start)..self.aside.to_forest(ranks.end);
        self.fold_near(ranks, slack, label).map(|end| self.aside.to_remainder(end))
    }

    fn bound(&mut self, rank: u64, bound: &mut Vec<u8>) -> Result<()> {
        self.bound_below(self.aside.to_forest(rank), bound)
    }

    /// Only the bounds in the first one's tree are used.
    fn prefetch(&mut self, bounds: &[&[u8]]) {
        let first = bounds.first().and_then(|bound| self.trees.get(self.first_tree_from(bound)));
        if let Some(scoped) = first {
            scoped
                .tree
                .prefetch(bounds.iter().map_while(|bound| bound.strip_prefix(&scoped.prefix[..])));
        }
    }

    fn identify(&mut self, ranks: Range<u64>, visit: &mut impl FnMut(&[u8])) -> Result<()> {
        if self.aside.ranks.is_empty() {
            return self.each_identity(ranks, visit);
        }
        let runs = Vec::from_iter(self.aside.runs(ranks));
        runs.into_iter().try_for_each(|run| self.each_identity(run, visit))
    }
}
