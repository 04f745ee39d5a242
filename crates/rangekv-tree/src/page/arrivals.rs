//! A leaf's arrival numbers: for each entry, the commit that last wrote it in this file.
//!
//! They are kept as distances from the least of them, in as few bits as the greatest needs. So a
//! leaf whose entries came in one commit has the same room as a leaf without numbers.

use super::CommitNo;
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
        let (base, last) = numbers
            .iter()
            .fold((first, first), |(low, high), &number| (low.min(number), high.max(number)));
        Self { bits: (u64::BITS - (last.0 - base.0).leading_zeros()) as u8, base }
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

    /// Number `index`. At least eight bytes must follow the distances in `packed`.
    #[inline]
    pub(super) fn unpack(self, packed: &[u8], index: usize) -> CommitNo {
        let bit = index * usize::from(self.bits);
        let word = uint::<8>(&packed[bit / 8..]) >> (bit % 8);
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
            packed.extend([0xff; 8]);
            let packing = Packing::decode(&packing.encode());
            assert!((0..count).map(|index| packing.unpack(&packed, index)).eq(numbers));
        }
    }
}
