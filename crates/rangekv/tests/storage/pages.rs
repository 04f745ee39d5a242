//! Enough of the format to aim damage at a page, and to forge a page that passes every checksum.

use std::ops::Range;

use rangekv_tree::PAGE_BYTES;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The header, the root slots and their marks.
pub const FRONT_PAGES: usize = 4;

pub const SLOT_OFFSETS: [usize; 3] = [PAGE_BYTES, 2 * PAGE_BYTES + 512, 3 * PAGE_BYTES];
const MARK_OFFSETS: [usize; 2] = [2 * PAGE_BYTES - 32, 2 * PAGE_BYTES];
const LEVEL_OFFSET: usize = PAGE_BYTES - 8;

pub fn span(page: usize) -> Range<usize> {
    page * PAGE_BYTES..(page + 1) * PAGE_BYTES
}

pub fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

/// The first page that holds `needle`.
pub fn page_with(file: &[u8], needle: &[u8]) -> usize {
    find(file, needle).expect("the file lacks these bytes") / PAGE_BYTES
}

/// The tree pages of one level. Leaves have level 0.
pub fn pages_at(file: &[u8], level: u8) -> Vec<usize> {
    let is_wanted = |&page: &usize| {
        let bytes = &file[span(page)];
        bytes[LEVEL_OFFSET] == level && bytes[..8] == checksum(&bytes[8..], page)
    };
    (FRONT_PAGES..file.len() / PAGE_BYTES).filter(is_wanted).collect()
}

/// Edits a tree page, and mends its checksum and all those above it. The store must have only a
/// default tree, under the default scheme.
pub fn forge(file: &mut [u8], page: usize, edit: impl FnOnce(&mut [u8])) {
    edit(&mut file[span(page)]);
    reseal(file, span(page), page);
}

/// `sealed` starts with the checksum of its other bytes.
pub fn reseal(file: &mut [u8], sealed: Range<usize>, seed: usize) {
    let old = file[sealed.start..][..8].to_vec();
    let new = checksum(&file[sealed.start + 8..sealed.end], seed);
    file[sealed.start..][..8].copy_from_slice(&new);
    while let Some(at) = find(file, &old).filter(|_| old != new) {
        let (holder, seed) = sealed_around(file, at);
        if seed >= FRONT_PAGES && file[holder.start + LEVEL_OFFSET] == 0 {
            repoint_listing(file, at, &new);
        }
        file[at..][..8].copy_from_slice(&new);
        reseal(file, holder, seed);
    }
}

/// A leaf that points at a page is the list of trees, whose one record has a hash to be mended.
fn repoint_listing(file: &mut [u8], checksum_at: usize, checksum: &[u8; 8]) {
    // A stamp, then the value: a level, a pointer, two counts and a label. It is live and has no key.
    let hash = |file: &[u8]| {
        let (stamp, value) = file[checksum_at - 21..][..57].split_at(8);
        blake3::hash(&[stamp, &[1, 0, 0], value].concat())
    };
    let old = hash(file);
    file[checksum_at..][..8].copy_from_slice(checksum);
    let new = hash(file);
    while let Some(at) = find(file, &old.as_bytes()[..16]) {
        file[at..][..16].copy_from_slice(&new.as_bytes()[..16]);
    }
}

/// The page, slot or mark that covers byte `at`, and the seed of its checksum.
pub fn sealed_around(file: &[u8], at: usize) -> (Range<usize>, usize) {
    let slots = SLOT_OFFSETS.map(|start| {
        let bytes = u16::from_le_bytes([file[start + 8], file[start + 9]]);
        start..start + 10 + usize::from(bytes)
    });
    let marks = MARK_OFFSETS.map(|start| start..start + 32);
    match slots.into_iter().chain(marks).find(|sealed| sealed.contains(&at)) {
        Some(sealed) => (sealed, 0),
        None => (span(at / PAGE_BYTES), at / PAGE_BYTES),
    }
}

fn checksum(bytes: &[u8], seed: usize) -> [u8; 8] {
    xxh3_64_with_seed(bytes, seed as u64).to_le_bytes()
}
