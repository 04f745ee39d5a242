//! XTS-AES-256, as in IEEE 1619, on sectors of 512 bytes that are numbered from the file's start.
//!
//! The mode treats each block of 16 bytes by itself, so any run of whole blocks can be read or
//! written without the rest of its sector. The crates that have the mode take only whole sectors,
//! and give AES one block at a time, which is many times slower than a page at once.

use aes::cipher::{
    Array, BlockCipherDecrypt, BlockCipherEncrypt, KeyInit,
    consts::{U32, U64},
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
        self.apply(bytes, offset, |blocks| self.data.encrypt_blocks(blocks));
    }

    /// Undoes [`encrypt`](Self::encrypt).
    pub fn decrypt(&self, bytes: &mut [u8], offset: u64) {
        self.apply(bytes, offset, |blocks| self.data.decrypt_blocks(blocks));
    }

    fn apply(&self, bytes: &mut [u8], offset: u64, aes: impl Fn(&mut [Block])) {
        let (mut blocks, rest) = Block::slice_as_chunks_mut(bytes);
        assert!(rest.is_empty() && offset.is_multiple_of(BLOCK_BYTES as u64), "a part of a block");
        let mut number = offset / BLOCK_BYTES as u64;
        let mut masks = [Mask::default(); BATCH_BLOCKS];
        while !blocks.is_empty() {
            let skipped = (number % SECTOR_BLOCKS as u64) as usize;
            let (batch, later) = blocks.split_at_mut(blocks.len().min(BATCH_BLOCKS - skipped));
            let masks = &mut masks[..skipped + batch.len()];
            self.fill_masks(masks, number / SECTOR_BLOCKS as u64);
            xor(batch, &masks[skipped..]);
            aes(batch);
            xor(batch, &masks[skipped..]);
            (number, blocks) = (number + batch.len() as u64, later);
        }
    }

    /// Those of the blocks from the start of `sector` on.
    fn fill_masks(&self, masks: &mut [Mask], sector: u64) {
        let mut tweaks: [Block; BATCH_SECTORS] =
            std::array::from_fn(|index| (u128::from(sector) + index as u128).to_le_bytes().into());
        self.tweak.encrypt_blocks(&mut tweaks[..masks.len().div_ceil(SECTOR_BLOCKS)]);
        for (masks, tweak) in masks.chunks_mut(SECTOR_BLOCKS).zip(tweaks) {
            let mut tweak = u128::from_le_bytes(tweak.0);
            for mask in masks {
                *mask = [tweak as u64, (tweak >> 64) as u64];
                // Doubling in GF(2¹²⁸), without a branch on the secret bit.
                tweak = (tweak << 1) ^ ((tweak as i128 >> 127) as u128 & 0x87);
            }
        }
    }
}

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
