//! Keeping a list of ranges short, by joining the neighbours that lie closest.
//!
//! Keys are close if they start alike. So one user's keys are joined before two users' are.

use std::cmp::Reverse;

use super::row::Row;
use crate::store::steps::Steps;

/// A purge marks the places of its tombstones with no more ranges than this.
pub(super) const MAX_SPANS: usize = 64;

/// A few ranges that cover all the keys which were added, and as few others as they can.
#[derive(Default)]
pub(super) struct Spans(Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl Spans {
    /// Keys and ranges must come in ascending order.
    pub fn add_key(&mut self, key: &[u8]) {
        self.add(key, Some([key, &[0]].concat()));
    }

    fn add(&mut self, from: &[u8], to: Option<Vec<u8>>) {
        self.0.push((from.to_vec(), to));
        if self.0.len() == 4 * MAX_SPANS {
            self.shorten();
        }
    }

    fn shorten(&mut self) {
        let gap = |index: usize| {
            (self.0[index - 1].1.as_deref().unwrap_or_default(), &self.0[index].0[..])
        };
        let starts = widest_gaps(self.0.len(), MAX_SPANS, gap);
        for (span, starts) in std::mem::take(&mut self.0).into_iter().zip(starts) {
            match self.0.last_mut().filter(|_| !starts) {
                Some((_, to)) => *to = span.1,
                None => self.0.push(span),
            }
        }
    }

    /// The keys that are covered, together with the `earlier` ones.
    pub fn with(self, earlier: &Steps<bool>) -> Steps<bool> {
        let (both, mut all) = (self.steps().zip(earlier, |new, old| *new || *old), Self::default());
        both.set().for_each(|span| all.add(span.from, span.to.map(<[u8]>::to_vec)));
        all.shorten();
        all.steps()
    }

    fn steps(&self) -> Steps<bool> {
        let mut steps = Steps::default();
        self.0.iter().for_each(|(from, to)| steps.append(from, to.as_deref(), true));
        steps
    }
}

/// No more than `most` rows, each [merged](Row::merged) from those that it replaces.
pub(super) fn merge_rows(rows: &Steps<Row>, most: usize) -> Steps<Row> {
    let all: Vec<_> = rows.iter().collect();
    let both = |index: usize| (all[index - 1].from, all[index].to.unwrap_or_default());
    let mut merged: Vec<(&[u8], Row)> = Vec::new();
    for (row, starts) in all.iter().zip(widest_gaps(all.len(), most, both)) {
        match merged.last_mut().filter(|_| !starts) {
            Some((_, last)) => *last = last.merged(*row.value),
            None => merged.push((row.from, *row.value)),
        }
    }
    let mut rows = Steps::default();
    merged.into_iter().for_each(|(from, row)| rows.push(from, row));
    rows
}

/// For each of `count` ranges, whether it is among the `most` that stay apart from the one before.
/// `gap` gives the two keys that joining them would bridge.
fn widest_gaps<'a>(
    count: usize,
    most: usize,
    gap: impl Fn(usize) -> (&'a [u8], &'a [u8]),
) -> Vec<bool> {
    let mut order: Vec<_> = (1..count).collect();
    order.sort_by_cached_key(|&index| {
        let (low, high) = gap(index);
        let shared = low.iter().zip(high).take_while(|(one, other)| one == other).count();
        let byte = |key: &[u8]| key.get(shared).copied().unwrap_or(0);
        (shared, Reverse(byte(high).abs_diff(byte(low))))
    });
    let mut starts = vec![false; count];
    order.into_iter().take(most - 1).for_each(|index| starts[index] = true);
    starts
}
