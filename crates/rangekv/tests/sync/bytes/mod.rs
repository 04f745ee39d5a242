//! What protocol 3 does to save bytes, and that none of it changes a result.

mod compression;
mod known_peers;
mod overlaps;
mod simulation;
mod streams;

use fastrand::Rng;
use rangekv::{Report, Store, SyncOptions};

use crate::support::*;

/// Lines of words from a small stock, which compress to about a third.
fn prose(rng: &mut Rng, bytes: usize) -> Vec<u8> {
    let mut text = Vec::new();
    while text.len() < bytes {
        let word = &mut Rng::with_seed(rng.u64(..300));
        text.extend((0..word.usize(4..12)).map(|_| word.lowercase() as u8));
        text.push(if rng.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(bytes);
    text
}

fn empty() -> Store {
    store_of(&Contents::new())
}

/// Syncs, and gives the first byte of each frame too.
fn watched_sync(here: &Store, there: &Store, options: &SyncOptions) -> (Report, Vec<u8>) {
    let (mut sides, mut kinds) = (sessions(here, there, options), Vec::new());
    let link = |_, frame: &mut Vec<u8>| {
        kinds.push(frame[0]);
        true
    };
    carry(&mut sides, link).unwrap();
    (sides[0].report(), kinds)
}
