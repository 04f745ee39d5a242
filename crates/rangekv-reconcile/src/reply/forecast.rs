//! What each way of going on with a range will cost, if the differences are scattered as densely as
//! the peer's fingerprints suggest.
//!
//! A side that is after the fewest bytes leaves the usual descent only where the forecast shows a
//! saving. Where every fingerprint differed there is no forecast, and so no departure.

use crate::config::Config;
use crate::frame::ID_BYTES;
use crate::frame_builder::sketch_allowance;
use crate::sketch::{MAX_SCAN_ITEMS, Sample, Sketch};

/// A fingerprint with its tag and a typical bound.
const FINGERPRINT_BYTES: f64 = 12.0;
/// The tag, bounds and count of a list of ids.
const PART_BYTES: f64 = 7.0;
/// A list this short is not worth a further frame.
const SHORT_LIST_ITEMS: u64 = 24;
/// From here on a sketch is as long as the list of ids. The few ranges that still match are also
/// much smaller than the rest, and mislead.
const MAX_DENSITY: f64 = 0.25;

pub(super) struct Forecast<'a> {
    config: &'a Config,
    /// Differences for each item.
    density: f64,
    /// How many ranges differ.
    ranges: f64,
    /// The size of a sketch of all of them.
    sketch_bytes: f64,
}

impl<'a> Forecast<'a> {
    pub fn new(config: &'a Config, sample: &Sample) -> Option<Self> {
        let differences = sample.differences()?;
        let density = differences / sample.items();
        (density < MAX_DENSITY).then(|| Self {
            config,
            density,
            ranges: sample.differing() as f64,
            sketch_bytes: Sketch::encoded_bytes(Sketch::cells_for(differences, 0)) as f64,
        })
    }

    /// Into how many pieces to split a range that differs, where 1 means to list it, and the bytes
    /// that it will cost from there on.
    pub fn cheapest(&self, items: u64) -> (u64, f64) {
        let usual = match items {
            _ if items <= self.config.listed_items() => (1, self.usual_bytes(items)),
            _ => {
                let pieces = self.config.usual_pieces(items).clamp(2, self.config.branching);
                (pieces, self.split_bytes(items, pieces))
            }
        };
        if self.config.has_threshold() || !(SHORT_LIST_ITEMS + 1..=MAX_SCAN_ITEMS).contains(&items)
        {
            return usual;
        }
        (2..=self.config.branching.min(items))
            .map(|pieces| (pieces, self.split_bytes(items, pieces)))
            .min_by(|one, other| one.1.total_cmp(&other.1))
            .filter(|(_, bytes)| *bytes < self.worthwhile_bytes(usual.1))
            .unwrap_or(usual)
    }

    /// What a departure from a way that costs `bytes` may cost. The fewer ranges differ, the more
    /// their real cost strays from the forecast.
    pub fn worthwhile_bytes(&self, bytes: f64) -> f64 {
        bytes * (0.9 - 0.3 / self.ranges.sqrt())
    }

    /// For a split, and the peer's cheaper way on from it: the usual descent, or a sketch.
    fn split_bytes(&self, items: u64, pieces: u64) -> f64 {
        let differing = self.differing_pieces(items, pieces);
        let mut rest = differing * self.usual_bytes(items.div_ceil(pieces));
        // The peer's sample will stray from this one, so count on fewer matches.
        let matching = 0.8 * self.ranges * (pieces as f64 - differing);
        if !self.config.has_threshold()
            && Sample::is_telling(matching, self.ranges * pieces as f64)
            && self.sketch_bytes < sketch_allowance(self.config.frame_bytes) as f64
        {
            rest = rest.min(self.sketch_bytes / self.ranges);
        }
        pieces as f64 * FINGERPRINT_BYTES + differing * PART_BYTES + rest
    }

    /// For the usual descent, down to its lists of ids.
    pub fn usual_bytes(&self, items: u64) -> f64 {
        if items <= self.config.listed_items() {
            return items as f64 * ID_BYTES as f64;
        }
        let pieces = self.config.usual_pieces(items).clamp(2, self.config.branching);
        pieces as f64 * FINGERPRINT_BYTES
            + self.differing_pieces(items, pieces) * self.usual_bytes(items.div_ceil(pieces))
    }

    /// How many pieces of a range will differ, given that the range does.
    fn differing_pieces(&self, items: u64, pieces: u64) -> f64 {
        let chance = |items: f64| -(-self.density * items).exp_m1();
        pieces as f64 * chance(items as f64 / pieces as f64) / chance(items as f64)
    }
}
