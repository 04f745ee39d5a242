//! XTS-AES-256, as in IEEE 1619, on sectors of 512 bytes that are numbered from the file's start.
//!
//! The mode treats each block of 16 bytes by itself, so any run of whole blocks can be read or
//! written without the rest of its sector. The crates that have the mode take only whole sectors,
//! and give AES one block at a time, which is many times slower than a page at once.

use aes::cipher::consts::{U16, U32, U64};
use aes::cipher::{
    Array, BlockCipherDecBackend, BlockCipherDecClosure, BlockCipherDecrypt, BlockCipherEncBackend,
    BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
};
use aes::{Aes256, Aes256Enc, Block};

pub(crate) const BLOCK_BYTES: usize = 16;
const SECTOR_BLOCKS: usize = 512 / BLOCK_BYTES;

/// So many sectors go through AES together.
const BATCH_SECTORS: usize = 8;
const BATCH_BLOCKS: usize = BATCH_SECTORS * SECTOR_BLOCKS;

/// The low and the high half of what a block is XORed with, before AES and after it.
type Mask = [u64; 2];

pub(crate) struct Xts {
    data: Aes256,
    tweak: Aes256Enc,
}

impl Xts {
    pub fn new(key: &[u8; 64]) -> Self {
        let (data, tweak) = <&Array<u8, U64>>::from(key).split_ref::<U32>();
        Self { data: Aes256::new(data), tweak: Aes256Enc::new(tweak) }
    }

    /// Encrypts the whole blocks that are to lie at `offset`, which is the start of a block.
    pub fn encrypt(&self, bytes: &mut [u8], offset: u64) {
        self.apply(bytes, offset, |batch| self.data.encrypt_with_backend(batch));
    }

    /// Undoes [`encrypt`](Self::encrypt).
    pub fn decrypt(&self, bytes: &mut [u8], offset: u64) {
        self.apply(bytes, offset, |batch| self.data.decrypt_with_backend(batch));
    }

    fn apply(&self, bytes: &mut [u8], offset: u64, aes: impl Fn(Batch<'_>)) {
        let (mut rest, part) = Block::slice_as_chunks_mut(bytes);
        assert!(part.is_empty() && offset.is_multiple_of(BLOCK_BYTES as u64), "a part of a block");
        let mut number = offset / BLOCK_BYTES as u64;
        while !rest.is_empty() {
            let (sector, skipped) =
                (number / SECTOR_BLOCKS as u64, number as usize % SECTOR_BLOCKS);
            let (blocks, later) = rest.split_at_mut(rest.len().min(BATCH_BLOCKS - skipped));
            let mut tweaks: [Block; BATCH_SECTORS] = std::array::from_fn(|index| {
                (u128::from(sector) + index as u128).to_le_bytes().into()
            });
            let tweaks = &mut tweaks[..(skipped + blocks.len()).div_ceil(SECTOR_BLOCKS)];
            self.tweak.encrypt_blocks(tweaks);
            (number, rest) = (number + blocks.len() as u64, later);
            aes(Batch { blocks, tweaks, skipped });
        }
    }
}

/// Blocks of a few sectors. AES calls back for them, and so the masks are compiled for the same vector
/// instructions that it has found in the processor.
struct Batch<'a> {
    blocks: &'a mut [Block],
    /// The sectors' numbers, encrypted.
    tweaks: &'a [Block],
    /// How many blocks of the first sector come before these.
    skipped: usize,
}

impl Batch<'_> {
    #[inline(always)]
    fn masked(self, aes: impl FnOnce(&mut [Block])) {
        let mut masks = [[Mask::default(); SECTOR_BLOCKS]; BATCH_SECTORS];
        for (masks, tweak) in masks.iter_mut().zip(self.tweaks) {
            let tweak = u128::from_le_bytes(tweak.0);
            let (low, high) = (tweak as u64, (tweak >> 64) as u64);
            // The tweak times x to the block's index, in GF(2¹²⁸) modulo x¹²⁸ + x⁷ + x² + x + 1.
            for (index, mask) in masks.iter_mut().enumerate() {
                let [carry, over] = [low, high].map(|half| half >> 1 >> (63 - index));
                let reduced = over ^ (over << 1) ^ (over << 2) ^ (over << 7);
                *mask = [(low << index) ^ reduced, (high << index) | carry];
            }
        }
        let masks = &masks.as_flattened()[self.skipped..];
        xor(self.blocks, masks);
        aes(self.blocks);
        xor(self.blocks, masks);
    }
}

impl BlockSizeUser for Batch<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Batch<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, aes: &B) {
        self.masked(
            #[inline(always)]
            |blocks| {
                let (groups, rest) = Array::slice_as_chunks_mut(blocks);
                for group in groups {
                    aes.encrypt_par_blocks_inplace(group);
                }
                aes.encrypt_tail_blocks_inplace(rest);
            },
        );
    }
}

impl BlockCipherDecClosure for Batch<'_> {
    #[inline(always)]
    fn call<B: BlockCipherDecBackend<BlockSize = U16>>(self, aes: &B) {
        self.masked(
            #[inline(always)]
            |blocks| {
                let (groups, rest) = Array::slice_as_chunks_mut(blocks);
                for group in groups {
                    aes.decrypt_par_blocks_inplace(group);
                }
                aes.decrypt_tail_blocks_inplace(rest);
            },
        );
    }
}

#[inline(always)]
fn xor(blocks: &mut [Block], masks: &[Mask]) {
    for (block, mask) in blocks.iter_mut().zip(masks) {
        for (half, mask) in block.as_chunks_mut().0.iter_mut().zip(mask) {
            *half = (u64::from_le_bytes(*half) ^ mask).to_le_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(digits: &str) -> Vec<u8> {
        let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
        (0..digits.len()).step_by(2).map(byte).collect()
    }

    /// Vectors 10 to 14 of IEEE 1619, by the first and the last block of each ciphertext.
    #[test]
    fn it_gives_the_published_ciphertexts() {
        let key = hex("2718281828459045235360287471352662497757247093699959574966967627\
                       3141592653589793238462643383279502884197169399375105820974944592");
        let xts = Xts::new(&key.try_into().unwrap());
        let plain: Vec<u8> = (0..=255).chain(0..=255).collect();
        for (sector, first, last) in [
            (0xff, "1c3b3a102f770386e4836c99e370cf9b", "c4f36ffda9fcea70b9c6e693e148c151"),
            (0xffff, "77a31251618a15e6b92d1d66dffe7b50", "a4f9e27b42af8100cb9d59cef9645803"),
            (0xffffff, "e387aaa58ba483afa7e8eb469778317e", "2263a1eef52dd6888c309f5a7d712826"),
            (0xffffffff, "bf53d2dade78e822a4d949a9bc6766b0", "4c82f335abb152c4a93411373aaa8220"),
            (0xffffffffff, "64497e5a831e4a932c09be3e5393376d", "d609d273ad5b0d59631c531f6a0a57b9"),
        ] {
            let mut bytes = plain.clone();
            xts.encrypt(&mut bytes, sector * 512);
            assert_eq!([&bytes[..16], &bytes[496..]], [hex(first), hex(last)]);
            xts.decrypt(&mut bytes, sector * 512);
            assert_eq!(bytes, plain);
        }
    }

    #[test]
    fn any_run_of_blocks_is_encrypted_as_within_its_sectors() {
        let mut rng = fastrand::Rng::with_seed(1);
        let xts = Xts::new(&std::array::from_fn(|_| rng.u8(..)));
        let plain: Vec<u8> = (0..40 * 512).map(|_| rng.u8(..)).collect();
        let mut whole = plain.clone();
        whole.chunks_mut(512).zip(0..).for_each(|(sector, at)| xts.encrypt(sector, at * 512));
        for _ in 0..500 {
            let start = rng.usize(..plain.len() / BLOCK_BYTES) * BLOCK_BYTES;
            let run = start..rng.usize(start..=plain.len()) / BLOCK_BYTES * BLOCK_BYTES;
            let mut part = plain[run.clone()].to_vec();
            xts.encrypt(&mut part, start as u64);
            assert_eq!(part, whole[run]);
        }
    }
}
