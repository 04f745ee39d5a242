//! A leaf's arrival numbers: for each entry, the commit that last wrote it in this file.
//!
//! They are kept as distances from the least of them, in as few bits as the greatest needs. So a
//! leaf whose entries came in one commit has the same room as a leaf without numbers.

use super::CommitNo;
use crate::PAGE_BYTES;
use crate::codec::{set_uint, uint};

/// No distance takes more.
pub(crate) const MAX_ARRIVAL_BITS: usize = 48;

/// How a leaf's numbers are packed. All zeros in a page that has none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Packing {
    pub(super) bits: u8,
    pub(super) base: CommitNo,
}

impl Packing {
    pub fn of(numbers: &[CommitNo]) -> Self {
        let Some(&first) = numbers.first() else { return Self::default() };
        let widen = |(low, high): (u64, u64), it: &CommitNo| (low.min(it.0), high.max(it.0));
        let (low, high) = numbers.iter().fold((first.0, first.0), widen);
        Self { bits: (u64::BITS - (high - low).leading_zeros()) as u8, base: CommitNo(low) }
    }

    pub fn encode(self) -> [u8; 7] {
        let mut bytes = [self.bits; 7];
        set_uint::<6>(&mut bytes[1..], self.base.0);
        bytes
    }

    #[inline]
    pub(super) fn decode(bytes: &[u8]) -> Self {
        Self { bits: bytes[0], base: CommitNo(uint::<6>(&bytes[1..])) }
    }

    /// The room that `count` distances take.
    pub fn bytes(self, count: usize) -> usize {
        (count * usize::from(self.bits)).div_ceil(8)
    }

    /// Appends the distances of `numbers`, which this packing was made of, lowest bit first.
    pub fn pack(self, numbers: &[CommitNo], out: &mut Vec<u8>) {
        if self.bits == 0 {
            return;
        }
        let (mut word, mut filled) = (0u64, 0);
        for number in numbers {
            let distance = number.0 - self.base.0;
            word |= distance << filled;
            filled += self.bits;
            if filled >= 64 {
                out.extend_from_slice(&word.to_le_bytes());
                filled -= 64;
                word = distance >> (self.bits - filled);
            }
        }
        out.extend_from_slice(&word.to_le_bytes()[..usize::from(filled).div_ceil(8)]);
    }

    /// Number `index` of those at `start`. Eight more bytes of the page must follow them.
    #[inline]
    pub(super) fn unpack(self, page: &[u8; PAGE_BYTES], start: usize, index: usize) -> CommitNo {
        let bit = 8 * start + index * usize::from(self.bits);
        // The limit is never reached, but spares the checks on the slice.
        let word = uint::<8>(&page[(bit / 8).min(PAGE_BYTES - 8)..]) >> (bit % 8);
        CommitNo(self.base.0 + (word & ((1 << self.bits) - 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_width_come_back() {
        let mut rng = fastrand::Rng::with_seed(0);
        for (bits, count) in (0..=MAX_ARRIVAL_BITS).flat_map(|b| (1..70).map(move |n| (b, n))) {
            let numbers: Vec<_> = (0..count).map(|_| CommitNo(rng.u64(..1 << bits))).collect();
            let (packing, mut packed) = (Packing::of(&numbers), Vec::new());
            packing.pack(&numbers, &mut packed);
            assert_eq!(packed.len(), packing.bytes(count));
            let mut page = [0xff; PAGE_BYTES];
            page[3..][..packed.len()].copy_from_slice(&packed);
            let packing = Packing::decode(&packing.encode());
            assert!((0..count).map(|index| packing.unpack(&page, 3, index)).eq(numbers));
        }
    }
}
