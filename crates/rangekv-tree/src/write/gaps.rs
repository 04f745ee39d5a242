//! Ranges of keys in which a transaction's scans have found many entries, and none of them live.
//!
//! Later scans jump over them. Or else taking the first key and removing it, again and again, would
//! step over all the earlier removals each time.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::Bytes;

const MAX_GAPS: usize = 4096;

/// From each range's first key to the key just past it. No two overlap or touch.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<Bytes, Bytes>);

impl Gaps {
    /// The range that holds `key`.
    pub fn around(&self, key: &[u8]) -> Option<(Bytes, Bytes)> {
        let (from, to) = self.0.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        (*key < **to).then(|| (from.clone(), to.clone()))
    }

    pub fn add(&mut self, mut from: Bytes, mut to: Bytes) {
        while let Some((start, end)) = self.0.range::<Bytes, _>(..=&to).next_back()
            && *end >= from
        {
            let start = start.clone();
            (from, to) = (from.min(start.clone()), to.max(end.clone()));
            self.0.remove(&start);
        }
        if self.0.len() >= MAX_GAPS {
            let next = self.0.range::<Bytes, _>((Excluded(&from), Unbounded)).next();
            match next.map(|(start, _)| start.clone()) {
                Some(start) => drop(self.0.remove(&start)),
                None => drop(self.0.pop_first()),
            }
        }
        self.0.insert(from, to);
    }

    /// Hears that `key` may be live.
    #[inline]
    pub fn fill(&mut self, key: &[u8]) {
        if !self.0.is_empty() {
            self.split(key);
        }
    }

    fn split(&mut self, key: &[u8]) {
        let Some((from, to)) = self.around(key) else { return };
        self.0.remove(&from);
        for (from, to) in [(from, key.into()), (just_above(key), to)] {
            if from < to {
                self.add(from, to);
            }
        }
    }
}

/// The least key above `key`.
pub(super) fn just_above(key: &[u8]) -> Bytes {
    Bytes::concat(key, &[0])
}
