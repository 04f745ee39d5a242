//! The sketch as a recursion anchor: when to send one, and how to answer one.
//!
//! Nothing is reported from a sketch until all of it has been checked. The ranges of one that fails
//! are split or listed like any others that differ, so the result never depends on a sketch.

use std::ops::Range;

use super::forecast::Forecast;
use super::{Reply, count};
use crate::frame::{Body, Frame, ID_BYTES, Id};
use crate::frame_builder::sketch_allowance;
use crate::sketch::{MAX_SCAN_ITEMS, MAX_SKETCH_IDS, Sketch};
use crate::{Error, Set, surplus};

/// A sketch that fails costs a further frame, so one replaces lists that were read anyway only if
/// it saves more than a new TCP connection can send in its first flight.
const WORTHWHILE_BYTES: usize = 16 << 10;

/// The outcome of a sketch that decoded.
pub(super) struct Decoded {
    lacking: Vec<Id>,
    contested: bool,
    /// For each sketched range in turn, whether the peer has items there that we lack.
    ranges: std::vec::IntoIter<bool>,
}

impl Decoded {
    pub fn answer(&self) -> (&[Id], bool) {
        (&self.lacking, self.contested)
    }

    pub fn next_range_lacks(&mut self) -> bool {
        self.ranges.next().unwrap_or(false)
    }
}

impl<S: Set> Reply<'_, S> {
    /// Looks ahead through the frame's fingerprints for a forecast. If a sketch of the ranges that
    /// differ is cheaper than going on with them, arranges for it.
    pub(super) fn plan(&mut self, frame: &Frame<'_>) -> Result<(), Error<S::Error>> {
        // The sizes of the ranges that one sketch could cover.
        let (mut reader, mut sizes, mut ids) = (frame.reader(), Vec::new(), 0);
        while let Some(body) = reader.next()? {
            if let Body::Fingerprint(_) = body
                && let Some(ranks) = self.compare(reader.span(), body)?
                && count(&ranks) <= MAX_SCAN_ITEMS
                && ids + count(&ranks) <= MAX_SKETCH_IDS as u64
            {
                ids += count(&ranks);
                sizes.push(count(&ranks));
            }
        }
        self.forecast = Forecast::new(self.config, &self.sample);
        if let Some(forecast) = self.forecast.as_ref().filter(|_| self.sample.can_size_a_sketch()) {
            let usual = sizes.iter().map(|&items| forecast.usual_bytes(items)).sum();
            let cheapest = sizes.iter().map(|&items| forecast.cheapest(items).1).sum();
            let other_bytes = forecast.worthwhile_bytes(usual).min(cheapest);
            let share = sizes.len() as f64 / self.sample.differing() as f64;
            if let Some(cells) = self.sketch_cells(share, 0, other_bytes as usize) {
                self.builder.reserve(Sketch::encoded_bytes(cells));
                self.builder.cells = Some(cells);
            }
        }
        self.sample = Default::default();
        Ok(())
    }

    /// Replaces the finished frame's lists of ids by a sketch, if that is much shorter.
    pub(super) fn sketch_long_lists(&mut self, failures: u32) {
        let list_bytes = self.builder.ids.len() * ID_BYTES;
        if self.builder.cells.is_none()
            && list_bytes > 2 * WORTHWHILE_BYTES
            && self.sample.mostly_matches()
        {
            self.builder.cells = self.sketch_cells(1.0, failures, list_bytes / 2);
        }
    }

    /// The size of sketch for this share of the sample's differences, if that takes less than
    /// `limit_bytes`.
    fn sketch_cells(&self, share: f64, failures: u32, limit_bytes: usize) -> Option<usize> {
        let limit_bytes = limit_bytes.min(sketch_allowance(self.config.frame_bytes));
        let cells = Sketch::cells_for(share * self.sample.differences()?, failures);
        (cells <= MAX_SKETCH_IDS && Sketch::encoded_bytes(cells) < limit_bytes).then_some(cells)
    }

    /// Tries to decode the frame's sketch, and on success notes our surplus and what we lack.
    pub(super) fn decode_sketch(&mut self, frame: &Frame<'_>) -> Result<(), Error<S::Error>> {
        let sketch = Sketch::decode(frame.trailer)?;
        let (mut ranges, mut their_counts, mut ours) = (Vec::new(), Vec::new(), Vec::new());
        let (mut reader, mut least_difference) = (frame.reader(), 0);
        while let Some(body) = reader.next()? {
            let Body::Ids(theirs @ 1..) = body else {
                continue;
            };
            let ranks = self.ranks(reader.span())?;
            // The counts can show that the sketch is too small, which also bounds our scan.
            least_difference += count(&ranks).abs_diff(theirs as u64);
            if least_difference > sketch.cells() as u64 {
                return Ok(());
            }
            let visit = &mut |identity: &[u8]| ours.push(self.salt.id(identity));
            self.set.identify(ranks.clone(), visit).map_err(Error::Set)?;
            ranges.push(ranks);
            their_counts.push(theirs as u64);
        }
        let Some((positions, lacking)) = sketch.compare(&ours) else {
            return Ok(());
        };
        let own = surplus::ranks_at(&ranges, &positions);
        let answer_bytes = lacking.len() * ID_BYTES;
        if let Some(lacks) = attribute(&ranges, &their_counts, &own, lacking.len())
            && answer_bytes <= sketch_allowance(self.config.frame_bytes)
        {
            self.builder.reserve(answer_bytes);
            for &rank in &own {
                let range = ranges.partition_point(|ranks| ranks.end <= rank);
                surplus::extend(&mut self.findings.surplus, rank..rank + 1, lacks[range]);
            }
            self.decoded = Some(Decoded {
                lacking: lacking.into_iter().map(u64::to_le_bytes).collect(),
                contested: !own.is_empty(),
                ranges: lacks.into_iter(),
            });
        }
        Ok(())
    }
}

/// Works out in which ranges we lack items, from the peer's counts and the ranks of our `surplus`.
/// `None` unless that adds up to the number that the sketch says we lack.
fn attribute(
    ranges: &[Range<u64>],
    theirs: &[u64],
    surplus: &[u64],
    lacking: usize,
) -> Option<Vec<bool>> {
    let below = |rank| surplus.partition_point(|&own| own < rank) as u64;
    let (mut lacks, mut total) = (Vec::with_capacity(ranges.len()), 0);
    for (ranks, their_count) in ranges.iter().zip(theirs) {
        let shared = count(ranks) - (below(ranks.end) - below(ranks.start));
        let only_theirs = their_count.checked_sub(shared)?;
        lacks.push(only_theirs > 0);
        total += only_theirs;
    }
    (total == lacking as u64).then_some(lacks)
}
