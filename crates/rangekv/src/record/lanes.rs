//! BLAKE3 of many short inputs at once, each in a lane of the processor's vectors.
//!
//! The `blake3` crate uses vectors only across the 1 KiB chunks of one input, so it hashes a short
//! record a block at a time. This gives the same hashes for inputs of one chunk.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

pub(super) const LANES: usize = 16;
/// The longest input.
pub(super) const CHUNK_BYTES: usize = blake3::CHUNK_LEN;

const BLOCK_BYTES: usize = blake3::BLOCK_LEN;

const IV: [u32; 8] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];

const CHUNK_START: u32 = 1;
const CHUNK_END: u32 = 2;
const ROOT: u32 = 8;
const KEYED_HASH: u32 = 16;

/// One word of each input.
type Words = [u32; LANES];

/// An input, in parts that are hashed as if joined.
pub(super) type Input<'a> = [&'a [u8]; 3];

/// Whether inputs of these lengths keep half of the lanes busy. Fewer may be faster one by one.
/// So are all in a build without optimisation, since the crate has assembly.
pub(super) fn pays(lengths: impl Iterator<Item = usize>) -> bool {
    let (all, most) =
        lengths.map(blocks).fold((0, 1), |(all, most), blocks| (all + blocks, blocks.max(most)));
    !cfg!(unoptimized) && all >= LANES / 2 * most
}

fn blocks(bytes: usize) -> usize {
    bytes.div_ceil(BLOCK_BYTES).max(1)
}

/// The hash of each input. None may be longer than [`CHUNK_BYTES`].
pub(super) fn hash(key: Option<&[u8; 32]>, inputs: &[Input<'_>; LANES]) -> [[u8; 32]; LANES] {
    hash_with(Level::new(), key, inputs)
}

fn hash_with(
    vectors: Level,
    key: Option<&[u8; 32]>,
    inputs: &[Input<'_>; LANES],
) -> [[u8; 32]; LANES] {
    let lengths = inputs.map(|parts| parts.iter().map(|part| part.len()).sum());
    let stride = blocks(lengths.into_iter().fold(0, usize::max)) * BLOCK_BYTES;
    debug_assert!(stride <= CHUNK_BYTES);
    let mut padded = Vec::with_capacity(LANES * stride);
    for (lane, parts) in inputs.iter().enumerate() {
        parts.iter().for_each(|part| padded.extend_from_slice(part));
        padded.resize((lane + 1) * stride, 0);
    }
    let (start, mode) = key.map_or((IV, 0), |key| (words(key), KEYED_HASH));
    let mut state = start.map(|word| [word; LANES]);
    for at in (0..stride).step_by(BLOCK_BYTES) {
        let mut block = Block::default();
        for (lane, length) in lengths.into_iter().enumerate() {
            let message: [u32; 16] = words(&padded[lane * stride + at..][..BLOCK_BYTES]);
            block.message.iter_mut().zip(message).for_each(|(all, word)| all[lane] = word);
            let left = length.saturating_sub(at);
            block.bytes[lane] = left.min(BLOCK_BYTES) as u32;
            block.flags[lane] = mode
                | if at == 0 { CHUNK_START } else { 0 }
                | if left <= BLOCK_BYTES { CHUNK_END | ROOT } else { 0 };
            block.ended[lane] = if at > 0 && left == 0 { u32::MAX } else { 0 };
        }
        dispatch!(vectors, simd => compress(simd, &mut state, &block));
    }
    std::array::from_fn(|lane| {
        let mut hash = [0; 32];
        let parts = hash.as_chunks_mut().0.iter_mut();
        parts.zip(&state).for_each(|(part, all)| *part = all[lane].to_le_bytes());
        hash
    })
}

#[inline]
fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let parts = bytes.as_chunks().0;
    std::array::from_fn(|index| u32::from_le_bytes(parts[index]))
}

/// The next 64 bytes of each input.
#[derive(Default)]
struct Block {
    message: [Words; 16],
    bytes: Words,
    flags: Words,
    /// All ones if the input ended in an earlier block, so that its state is its hash.
    ended: Words,
}

/// Takes `state` past `block`, as many lanes at a time as a vector holds.
/// This and what it calls are inlined, so that they are compiled for the caller's processor.
#[inline(always)]
fn compress<S: Simd>(simd: S, state: &mut [Words; 8], block: &Block) {
    for first in (0..LANES).step_by(S::u32s::LEN) {
        let lanes = first..first + S::u32s::LEN;
        let mut v = [S::u32s::splat(simd, 0); 16];
        for index in 0..8 {
            v[index] = S::u32s::from_slice(simd, &state[index][lanes.clone()]);
        }
        for index in 0..4 {
            v[8 + index] = S::u32s::splat(simd, IV[index]);
        }
        v[14] = S::u32s::from_slice(simd, &block.bytes[lanes.clone()]);
        v[15] = S::u32s::from_slice(simd, &block.flags[lanes.clone()]);
        let mut m = v;
        for (word, all) in m.iter_mut().zip(&block.message) {
            *word = S::u32s::from_slice(simd, &all[lanes.clone()]);
        }
        for _ in 0..7 {
            round::<S>(&mut v, &mut m);
        }
        let ended = S::u32s::from_slice(simd, &block.ended[lanes.clone()]);
        for (index, all) in state.iter_mut().enumerate() {
            let words = &mut all[lanes.clone()];
            let kept = S::u32s::from_slice(simd, words) & ended;
            (kept | ((v[index] ^ v[index + 8]) & !ended)).store_slice(words);
        }
    }
}

/// Mixes the columns and the diagonals, and permutes the message for the next round.
#[inline(always)]
fn round<S: Simd>(v: &mut [S::u32s; 16], m: &mut [S::u32s; 16]) {
    mix::<S>(v, [0, 4, 8, 12], m[0], m[1]);
    mix::<S>(v, [1, 5, 9, 13], m[2], m[3]);
    mix::<S>(v, [2, 6, 10, 14], m[4], m[5]);
    mix::<S>(v, [3, 7, 11, 15], m[6], m[7]);
    mix::<S>(v, [0, 5, 10, 15], m[8], m[9]);
    mix::<S>(v, [1, 6, 11, 12], m[10], m[11]);
    mix::<S>(v, [2, 7, 8, 13], m[12], m[13]);
    mix::<S>(v, [3, 4, 9, 14], m[14], m[15]);
    *m = [
        m[2], m[6], m[3], m[10], m[7], m[0], m[4], m[13], m[1], m[11], m[12], m[5], m[9], m[14],
        m[15], m[8],
    ];
}

#[inline(always)]
fn mix<S: Simd>(v: &mut [S::u32s; 16], [a, b, c, d]: [usize; 4], first: S::u32s, second: S::u32s) {
    v[a] += v[b] + first;
    v[d] = rotate_right::<S>(v[d] ^ v[a], 16);
    v[c] += v[d];
    v[b] = rotate_right::<S>(v[b] ^ v[c], 12);
    v[a] += v[b] + second;
    v[d] = rotate_right::<S>(v[d] ^ v[a], 8);
    v[c] += v[d];
    v[b] = rotate_right::<S>(v[b] ^ v[c], 7);
}

#[inline(always)]
fn rotate_right<S: Simd>(words: S::u32s, bits: u32) -> S::u32s {
    (words >> bits) | (words << (32 - bits))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::platform::levels;

    #[test]
    fn every_length_has_the_hash_that_the_crate_gives() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(4096).collect();
        for length in 0..=CHUNK_BYTES {
            // Beside inputs that are as long, shorter and longer.
            let most = [length, CHUNK_BYTES][random.usize(..2)];
            let inputs: [Input<'_>; LANES] = std::array::from_fn(|lane| {
                let length = if lane % 3 == length % 3 { length } else { random.usize(..=most) };
                let input = &bytes[random.usize(..2048)..][..length];
                let (first, rest) = input.split_at(random.usize(..=length));
                let (second, third) = rest.split_at(random.usize(..=rest.len()));
                [first, second, third]
            });
            let key = std::array::from_fn(|_| random.u8(..));
            let plain = inputs.map(|parts| *blake3::hash(&parts.concat()).as_bytes());
            let keyed = inputs.map(|parts| *blake3::keyed_hash(&key, &parts.concat()).as_bytes());
            for level in levels() {
                assert_eq!(hash_with(level, None, &inputs), plain, "{length}, {level:?}");
                assert_eq!(hash_with(level, Some(&key), &inputs), keyed, "{length}, {level:?}");
            }
        }
    }
}
