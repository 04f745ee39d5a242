//! An invertible Bloom lookup table over item ids, and the estimate that sizes it.
//!
//! Two tables of one size differ only by the ids that one side lacks, so those can be peeled out of
//! the difference if they are few enough. Peeling may fail but never misleads: what it yields counts
//! only if it also accounts for the table's fingerprint of all its ids.

use crate::Violation;
use crate::codec::Input;

/// The most ids that one table covers, which bounds the scan and its memory on both sides.
pub(crate) const MAX_SKETCH_IDS: usize = 1 << 20;

/// The most items read for one range that differs. Larger ranges are split first, so the scan grows
/// with the difference and not with the set.
pub(crate) const MAX_SCAN_ITEMS: u64 = 8192;

/// An id goes into one cell of each lane.
const LANES: usize = 4;
const CELL_BYTES: usize = 10;
const FINGERPRINT_BYTES: usize = 16;

/// Peeling needs 1.3 cells an id, and a changed entry of a map is two ids. The rest covers the
/// error of the estimate.
const CELLS_PER_DIFFERENCE: f64 = 3.2;
/// Small tables fail by chance unless they are roomier.
const SPARE_CELLS: f64 = 48.0;
/// Far more than the largest honest table has.
const MAX_PHANTOMS: usize = 64;

/// How the fingerprints of one frame compared with ours.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    compared: u64,
    matching: u64,
    /// Our items in the ranges that matched.
    matching_items: u64,
}

impl Sample {
    pub fn record(&mut self, equal: bool, items: u64) {
        self.compared += 1;
        self.matching += u64::from(equal);
        self.matching_items += if equal { items } else { 0 };
    }

    pub fn differing(&self) -> u64 {
        self.compared - self.matching
    }

    pub fn mostly_matches(&self) -> bool {
        self.matching * 2 >= self.compared
    }

    /// Whether enough ranges matched for [`Self::differences`] to size a sketch: most, or many.
    pub fn can_size_a_sketch(&self) -> bool {
        Self::is_telling(self.matching as f64, self.compared as f64)
    }

    pub fn is_telling(matching: f64, compared: f64) -> bool {
        matching * 2.0 >= compared || (matching >= 64.0 && matching * 12.0 >= compared)
    }

    /// An estimate, unless all ranges matched or none did.
    pub fn differences(&self) -> Option<f64> {
        let ranges = self.compared as f64;
        // Scattered differences leave a range untouched with probability e^(-differences / ranges).
        (1..self.compared)
            .contains(&self.matching)
            .then(|| -ranges * (1.0 - self.differing() as f64 / ranges).ln())
    }

    /// The items among which those differences lie, if the ranges are like those that matched.
    pub fn items(&self) -> f64 {
        self.compared as f64 * self.matching_items.max(1) as f64 / self.matching as f64
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Cell {
    ids: u64,
    checks: u16,
}

#[derive(Clone)]
pub(crate) struct Sketch {
    fingerprint: u128,
    cells: Vec<Cell>,
}

impl Sketch {
    pub fn encoded_bytes(cells: usize) -> usize {
        FINGERPRINT_BYTES + cells * CELL_BYTES
    }

    /// The size of table that so many differences call for, four times larger after each failure.
    pub fn cells_for(differences: f64, failures: u32) -> usize {
        let cells = (CELLS_PER_DIFFERENCE * differences + SPARE_CELLS) * 4f64.powf(failures.into());
        // Far more than is ever sent, and little enough to count in bytes.
        (cells as usize).min(MAX_SKETCH_IDS << 4).next_multiple_of(LANES)
    }

    pub fn of(ids: &[u64], cells: usize) -> Self {
        let mut sketch =
            Self { fingerprint: fingerprint(ids), cells: vec![Cell::default(); cells] };
        for &id in ids {
            sketch.toggle(id);
        }
        sketch
    }

    pub fn cells(&self) -> usize {
        self.cells.len()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.fingerprint.to_le_bytes());
        for cell in &self.cells {
            out.extend_from_slice(&cell.ids.to_le_bytes());
            out.extend_from_slice(&cell.checks.to_le_bytes());
        }
    }

    pub fn decode(mut input: Input<'_>) -> Result<Self, Violation> {
        let fingerprint = u128::from_le_bytes(input.array("sketch")?);
        let mut cells = Vec::with_capacity(input.0.len() / CELL_BYTES);
        while !input.is_empty() {
            let ids = u64::from_le_bytes(input.array("sketch")?);
            let checks = u16::from_le_bytes(input.array("sketch")?);
            cells.push(Cell { ids, checks });
        }
        if cells.is_empty() || cells.len() % LANES != 0 {
            return Err(Violation::Malformed("sketch"));
        }
        Ok(Self { fingerprint, cells })
    }

    /// Compares the peer's table with `ours`. Returns the positions in `ours` of the ids that the
    /// peer lacks, and the ids that only the peer has.
    pub fn compare(mut self, ours: &[u64]) -> Option<(Vec<usize>, Vec<u64>)> {
        for &id in ours {
            self.toggle(id);
        }
        let (positions, theirs) = locate(ours, self.peel()?);
        let surplus: Vec<u64> = positions.iter().map(|&position| ours[position]).collect();
        let shared = fingerprint(ours).wrapping_sub(fingerprint(&surplus));
        (shared.wrapping_add(fingerprint(&theirs)) == self.fingerprint)
            .then_some((positions, theirs))
    }

    /// In the first two lanes, the XOR of three ids in a cell often belongs in that cell too, and then
    /// only its check exposes it. A large table has a few that pass. Such a phantom shows later, when
    /// another id belongs in the cell that it seemed to have to itself, and is then taken back.
    fn peel(&mut self) -> Option<Vec<u64>> {
        // The id that each cell has yielded, or 0.
        let mut yielded = vec![0; self.cells.len()];
        let mut phantoms = Vec::new();
        let mut candidates: Vec<usize> = (0..self.cells.len()).collect();
        while let Some(index) = candidates.pop() {
            let Cell { ids: id, checks } = self.cells[index];
            if id == 0 || checks != check(id) || phantoms.contains(&(index, id)) {
                continue;
            }
            let places = self.places(id);
            if !places.contains(&index) {
                continue;
            }
            let moved = match places.into_iter().find(|&place| yielded[place] != 0) {
                None => {
                    yielded[index] = id;
                    id
                }
                Some(_) if index < self.cells.len() / 2 => continue,
                // A forged table could go on for ever.
                Some(_) if phantoms.len() == MAX_PHANTOMS => return None,
                Some(place) => {
                    phantoms.push((place, yielded[place]));
                    candidates.push(index);
                    std::mem::take(&mut yielded[place])
                }
            };
            self.toggle(moved);
            candidates.extend(self.places(moved));
        }
        yielded.retain(|&id| id != 0);
        self.cells.iter().all(|cell| *cell == Cell::default()).then_some(yielded)
    }

    #[inline]
    fn toggle(&mut self, id: u64) {
        let check = check(id);
        for place in self.places(id) {
            self.cells[place].ids ^= id;
            self.cells[place].checks ^= check;
        }
    }

    #[inline]
    fn places(&self, id: u64) -> [usize; LANES] {
        let lane_cells = self.cells.len() / LANES;
        let words = [id as u32, (id >> 32) as u32, mix(id) as u32, (mix(id) >> 32) as u32];
        std::array::from_fn(|lane| {
            lane * lane_cells + ((u64::from(words[lane]) * lane_cells as u64) >> 32) as usize
        })
    }
}

/// Splits `wanted` into the ascending positions of those that are in `ids`, and the others.
pub(crate) fn locate(ids: &[u64], wanted: Vec<u64>) -> (Vec<usize>, Vec<u64>) {
    // Nearly all of `ids` are turned away by one bit, which is far cheaper than a look-up.
    let mask = (wanted.len() * 32).next_power_of_two().max(64) - 1;
    let mut filter = vec![0u64; mask / 64 + 1];
    for &id in &wanted {
        filter[(id as usize & mask) / 64] |= 1 << (id % 64);
    }
    let mut others: std::collections::BTreeSet<u64> = wanted.into_iter().collect();
    let is_wanted = |&position: &usize| {
        let id = ids[position];
        filter[(id as usize & mask) / 64] >> (id % 64) & 1 == 1 && others.remove(&id)
    };
    let positions = (0..ids.len()).filter(is_wanted).collect();
    (positions, others.into_iter().collect())
}

fn fingerprint(ids: &[u64]) -> u128 {
    let term = |id: u64| u128::from(mix(id)) << 64 | u128::from(id);
    ids.iter().fold(0, |sum, &id| sum.wrapping_add(term(id)))
}

#[inline]
fn check(id: u64) -> u16 {
    mix(!id) as u16
}

/// The finaliser of SplitMix64. Ids are salted hashes already, so this only has to be non-linear.
#[inline]
fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_table_decodes_though_some_cells_pass_their_check_by_chance() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut ids: Vec<_> = (0..32_000).map(|_| rng.u64(..)).collect();
            let (_, theirs) = Sketch::of(&ids, 1 << 16).compare(&[]).expect("it did not decode");
            ids.sort_unstable();
            assert!(theirs == ids, "seed {seed}");
        }
    }
}
