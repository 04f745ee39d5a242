//! How large the log, its commits and the steps of its checkpoints may be, and when a step is due.

use crate::PAGE_BYTES;
use crate::commit::Head;
use crate::handle::Shared;
use crate::log::Ring;

/// The most pages that recovery may have to check. A commit that would leave more syncs them
/// before its slot, and is durable even if the database is deferred.
pub(super) const MAX_UNSYNCED_PAGES: u64 = 4096;

/// The log holds writes to so many trees at most, as each commit copies their list.
pub(super) const MAX_LOGGED_TREES: usize = 64;

/// A ring has at least so many pages, and may have the second number in however small a store.
const RING_PAGES: (u64, u64) = (8, 16);

/// So many of a file's pages do not count towards the size of its ring.
const SMALL_FILE_PAGES: u64 = 256;

/// A ring is so many times as large as what the handle has written, and grows by as much at a time.
const GROWTH: u64 = 8;

/// The bounds on the writes of one step. The upper one sets how long it can hold up other writers.
const STEP_WRITES: (u64, u64) = (16, 2048);
pub(super) const STEP_BYTES: usize = 4 << 20;

fn pages_beside_ring(head: &Head) -> u64 {
    head.commit.end.0 - head.commit.ring.map_or(0, |ring| ring.pages)
}

/// Whether deferred commits all over the file have to be synced now and then.
pub(super) fn is_large(head: &Head) -> bool {
    pages_beside_ring(head) > MAX_UNSYNCED_PAGES
}

/// A step replaces its leaves before it frees them, so a small store gets small steps.
pub(super) fn step_writes(head: &Head) -> usize {
    (pages_beside_ring(head) / 4).clamp(STEP_WRITES.0, STEP_WRITES.1) as usize
}

/// The most writes in the log. It bounds the memory for short ones.
pub(super) fn most_writes(ring: Ring) -> usize {
    ring.capacity() as usize / 128
}

/// The most writes and bytes of a small commit: steps must keep up with it, and the file's ring or one of
/// this handle's making must hold many.
pub(super) fn small_commit(shared: &Shared, head: &Head) -> (usize, usize) {
    let pages = largest_ring(shared, head).max(head.commit.ring.map_or(0, |ring| ring.pages));
    (step_writes(head) * 3 / 4, pages as usize * PAGE_BYTES / 16)
}

/// A quarter of the file, or an eighth of the cache, as each process keeps the log's writes in memory.
fn largest_ring(shared: &Shared, head: &Head) -> u64 {
    let by_file = (pages_beside_ring(head).saturating_sub(SMALL_FILE_PAGES) / 4).max(RING_PAGES.1);
    let by_cache = (shared.config.cache_bytes / 8 / PAGE_BYTES) as u64;
    by_file.min(by_cache).clamp(RING_PAGES.0, Ring::MAX_PAGES)
}

/// The pages of a ring for a handle that has made small commits of `bytes`, if it wants a new one.
pub(super) fn larger_ring(shared: &Shared, head: &Head, bytes: u64) -> Option<u64> {
    let (has, most) = (head.commit.ring.map_or(0, |ring| ring.pages), largest_ring(shared, head));
    match (GROWTH * bytes / PAGE_BYTES as u64).max(RING_PAGES.0) {
        wanted if 2 * wanted > most => (2 * most >= 3 * has).then_some(most),
        wanted => (wanted >= GROWTH * has).then_some(wanted),
    }
}

/// Whether a step is needed now, if the checkpoint is to end before commits of `bytes` fill the ring.
pub(super) fn is_due(shared: &Shared, head: &Head, bytes: u64) -> bool {
    let (Some(ring), log) = (head.commit.ring, &head.log) else { return false };
    let (held_bytes, share) = ((log.end.position - ring.start) as usize, ring.capacity() / 16);
    let steps = (log.writes() / step_writes(head)).max(held_bytes / STEP_BYTES) as u64 + 1;
    // The least keeps the steps some commits apart.
    let between_steps = 2 * bytes.clamp(share / 128, share);
    head.room_for_writes(&shared.pager.file) < (steps + 1) * between_steps
        || log.writes() > most_writes(ring) / 8 * 7
        || log.hidden_bytes() > ring.capacity()
        || log.trees.len() >= MAX_LOGGED_TREES
}
