//! Looking after the log: when a file gets one and how large, and folding its writes into pages.
//!
//! A checkpoint goes through the keys in order, in *steps*. Each is a commit of its own, so other
//! commits go on between them, and neighbouring keys still share their leaves.

use std::rc::Rc;
use std::sync::Arc;

use super::Transaction;
use crate::commit::Head;
use crate::handle::{CLOSING_WAIT, Request, Shared, Turn};
use crate::log::Ring;
use crate::mutex::lock;
use crate::write::Change;
use crate::{CommitNo, PAGE_BYTES, Result};

/// A handle makes a log at this small commit. One that writes less would gain nothing.
const COMMITS_BEFORE_LOG: u64 = 8;

/// A ring has at least so many pages, and may have the second number in however small a store.
const RING_PAGES: (u64, u64) = (8, 16);

/// So many of a file's pages do not count towards the size of its ring.
const SMALL_FILE_PAGES: u64 = 256;

/// A ring is so many times as large as what the handle has written, and grows by as much at a time.
const GROWTH: u64 = 8;

/// The most writes of one step, which bounds how long it holds up other writers.
const STEP_WRITES: usize = 2048;
const STEP_BYTES: usize = 4 << 20;

/// How many commits pass after a step has failed, as on a full disk, before the next is tried.
const PAUSE: u32 = 64;

pub(crate) struct Checkpoint;

impl Checkpoint {
    /// This bounds the memory for small writes.
    pub(super) fn most_writes(ring: Ring) -> usize {
        ring.capacity() as usize / 128
    }

    /// The longest record that the file's ring could take, or one of this handle's making.
    pub(super) fn largest_record(shared: &Shared, head: &Head) -> usize {
        let pages = largest_ring(shared, head).max(head.commit.ring.map_or(0, |ring| ring.pages));
        pages as usize * PAGE_BYTES / 16
    }

    /// Does what is due after a small commit of so many `bytes`. That commit stands whatever happens.
    pub(super) fn after_commit(turn: Rc<Turn>, bytes: u64, durable: bool) {
        let shared = &turn.0;
        let Some(head) = shared.latest.get() else { return };
        let mut demand = lock(&shared.demand);
        if std::mem::replace(&mut demand.had_ring, head.commit.ring.is_some()) && !demand.had_ring {
            // A compaction has taken it.
            (demand.commits, demand.bytes) = (0, 0);
        }
        (demand.commits, demand.bytes) = (demand.commits + 1, demand.bytes + bytes);
        demand.pause = demand.pause.saturating_sub(1);
        if demand.pause > 0 || demand.commits < COMMITS_BEFORE_LOG {
            return;
        }
        let larger = larger_ring(shared, &head, demand.bytes);
        drop(demand);
        let is_due = head.commit.ring.is_some_and(|ring| is_due(&head, ring, bytes));
        drop(head);
        if (is_due || larger.is_some())
            && let Err(error) = step(Rc::clone(&turn), larger, durable)
        {
            tracing::warn!(%error, "a checkpoint has failed, and will be tried again");
            lock(&shared.demand).pause = PAUSE;
        }
    }

    /// Folds all that the log holds, in steps that each get a `turn`. With `remove`, the file then has
    /// no log.
    pub fn empty_log(mut turn: impl FnMut() -> Result<Rc<Turn>>, remove: bool) -> Result<()> {
        // Other writers may add to it as fast as the steps take away. The last step takes all the rest.
        for steps_left in (0..Ring::MAX_PAGES).rev() {
            let mut txn = Transaction::begin(turn()?)?;
            let head = &txn.base.0.head;
            let is_done = |ring: &Ring| !remove && ring.start == head.log.end.position;
            let Some(ring) = head.commit.ring.filter(|ring| !is_done(ring)) else { break };
            let writes = step_writes(ring.pages);
            if txn.fold_slice(if steps_left == 0 { usize::MAX } else { writes })? {
                (txn.empties_log, txn.new_ring) = (true, remove.then_some(0));
                return txn.finish(true, true);
            }
            txn.finish(true, true)?;
        }
        Ok(())
    }

    /// Empties the log, unless another writer has the file open.
    pub fn on_closing(shared: &Arc<Shared>) -> Result<()> {
        let file = &shared.pager.file;
        if file.others_present()? || shared.head()?.commit.ring.is_none() {
            return Ok(());
        }
        Self::empty_log(|| shared.turn(Request::within(CLOSING_WAIT)), false)
    }
}

/// An eighth of the cache, as each process keeps the log's writes in memory.
fn most_pages(shared: &Shared) -> u64 {
    ((shared.config.cache_bytes / 8 / PAGE_BYTES) as u64).clamp(RING_PAGES.0, Ring::MAX_PAGES)
}

/// A step replaces its leaves before it frees them, so a small store gets small steps.
fn step_writes(ring_pages: u64) -> usize {
    (2 * ring_pages as usize).min(STEP_WRITES)
}

/// It takes a quarter of the file at most.
fn largest_ring(shared: &Shared, head: &Head) -> u64 {
    let others = head.commit.end.0 - head.commit.ring.map_or(0, |ring| ring.pages);
    (others.saturating_sub(SMALL_FILE_PAGES) / 4).max(RING_PAGES.1).min(most_pages(shared))
}

/// The pages of a ring for a handle that has made small commits of `bytes`, if it wants a new one.
fn larger_ring(shared: &Shared, head: &Head, bytes: u64) -> Option<u64> {
    let (has, most) = (head.commit.ring.map_or(0, |ring| ring.pages), largest_ring(shared, head));
    match (GROWTH * bytes / PAGE_BYTES as u64).max(RING_PAGES.0) {
        wanted if 2 * wanted > most => (2 * most >= 3 * has).then_some(most),
        wanted => (wanted >= GROWTH * has).then_some(wanted),
    }
}

/// Whether a step is needed now, if the checkpoint is to end before commits of `bytes` fill the ring.
fn is_due(head: &Head, ring: Ring, bytes: u64) -> bool {
    let (writes, share) = (head.log.writes(), ring.capacity() / 16);
    let held_bytes = (head.log.end.position - ring.start) as usize;
    let steps = (writes / step_writes(ring.pages)).max(held_bytes / STEP_BYTES) as u64 + 1;
    // The least keeps the steps some commits apart.
    let between_steps = 2 * bytes.clamp(share / 128, share);
    head.room_for_writes() < (steps + 1) * between_steps
        || writes > Checkpoint::most_writes(ring) / 8 * 7
}

/// One step. If that empties the log, it also makes a ring of `larger` pages.
fn step(turn: Rc<Turn>, larger: Option<u64>, durable: bool) -> Result<()> {
    let mut txn = Transaction::begin(Rc::clone(&turn))?;
    let pages = larger.or(txn.base.record().ring.map(|ring| ring.pages)).unwrap_or(0);
    // The pages of a large store would soon have to be synced anyway. A durable commit does so as it makes
    // them, and lets the next step reuse those that it frees.
    let durable = durable || step_writes(pages) == STEP_WRITES;
    if durable && txn.base.0.head.is_deferred() {
        txn.finish(true, false)?;
        txn = Transaction::begin(turn)?;
    }
    // A small one takes one sync with an empty log, and then needs no more.
    let takes_all = !durable && !txn.base.0.head.can_lose_its_log();
    txn.output.will_sync = durable;
    let is_last = txn.fold_slice(if takes_all { usize::MAX } else { step_writes(pages) })?;
    (txn.empties_log, txn.new_ring) = (is_last, larger.filter(|_| is_last));
    // It leaves the reserve to deletes.
    txn.change = Change::Adds;
    txn.finish(durable, true)
}

impl Transaction {
    /// Folds up to `most` logged writes, from the first key on that has waited long. Says whether those
    /// were all.
    fn fold_slice(&mut self, most: usize) -> Result<bool> {
        let base = self.base.clone();
        let Some(oldest) = base.log().oldest().map(|write| write.commit().0) else {
            return Ok(true);
        };
        let takes_all = base.log().writes() <= most;
        let waited = CommitNo(oldest + (base.commit().0 - oldest) / if takes_all { 1 } else { 4 });
        let (mut writes_left, mut bytes_left) =
            (most, most.saturating_mul(STEP_BYTES / STEP_WRITES));
        let mut folded = 0;
        for tree in &base.log().trees {
            let Some(first) = tree.overlay.first_until(waited) else { continue };
            let mut end = first;
            tree.overlay.each(first..first.saturating_add(writes_left), |write| {
                end += usize::from(bytes_left > 0);
                bytes_left = bytes_left.saturating_sub(write.bytes());
            });
            let id = self.open_in(tree.catalog, &tree.name)?;
            self.attempt(|txn| txn.trees[id.0].pending.fold(first..end, &mut txn.output))?;
            (writes_left, folded) = (writes_left - (end - first), folded + end - first);
        }
        Ok(folded == base.log().writes())
    }
}
