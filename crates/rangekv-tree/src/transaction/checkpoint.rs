//! Looking after the log: when a file gets one and how large, and folding its writes into pages.
//!
//! A checkpoint goes through the keys in order, in *steps*. Each is a commit of its own, so other
//! commits go on between them, and neighbouring keys still share their leaves.

use std::rc::Rc;
use std::sync::Arc;

use super::Transaction;
use super::limits::{self, STEP_BYTES};
use crate::handle::{CLOSING_WAIT, Request, Shared, Turn};
use crate::log::Ring;
use crate::mutex::lock;
use crate::write::Change;
use crate::{CommitNo, Result};

/// A handle makes a log at this small commit. One that writes less would gain nothing.
const COMMITS_BEFORE_LOG: u64 = 8;

/// How many commits pass after a step has failed before the next is tried.
const PAUSE: u32 = 64;

/// So many halvings leave a step with one write.
const MAX_HALVINGS: u32 = 11;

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
    let may_grow = demand.commits >= COMMITS_BEFORE_LOG && !demand.is_cramped;
    let larger = limits::larger_ring(shared, &head, demand.bytes).filter(|_| may_grow);
    let is_due = demand.pause == 0
        && (larger.is_some()
            || limits::is_due(shared, &head, bytes)
            || (demand.is_cramped && head.log.hidden_bytes() > 0)
            // Or else each short-lived process would replay all that an idle one has left.
            || (demand.commits == 1 && head.log.writes() > limits::step_writes(&head)));
    let halvings = demand.halvings;
    drop((demand, head));
    if !is_due {
        return;
    }
    let done = step(Rc::clone(&turn), larger, halvings, durable);
    let mut demand = lock(&shared.demand);
    match done {
        Ok(_) => demand.halvings = halvings.saturating_sub(1),
        Err(error) if error.is_disk_full() && halvings < MAX_HALVINGS => demand.halvings += 1,
        Err(error) => {
            tracing::warn!(%error, "a checkpoint has failed, and will be tried again");
            demand.pause = PAUSE;
        }
    }
}

/// Folds all that the log holds, in steps that each get a `turn`. With `remove`, the file then has no
/// log. It gives up if other writers add to it as fast.
pub(crate) fn empty_log(mut turn: impl FnMut() -> Result<Rc<Turn>>, remove: bool) -> Result<()> {
    let (mut halvings, mut writes_left) = (0, None);
    loop {
        let turn = turn()?;
        let head = Arc::clone(&turn.pin_latest()?.head);
        let is_empty = |ring: Ring| !remove && ring.start == head.log.end.position;
        let writes_left = writes_left.get_or_insert(2 * head.log.writes() + 1);
        if head.commit.ring.is_none_or(is_empty) || *writes_left == 0 {
            return Ok(());
        }
        drop(head);
        match step(turn, remove.then_some(0), halvings, true) {
            Ok(None) => return Ok(()),
            Ok(Some(folded)) => *writes_left = writes_left.saturating_sub(folded),
            Err(error) if error.is_disk_full() && halvings < MAX_HALVINGS => halvings += 1,
            Err(error) => return Err(error),
        }
    }
}

/// Empties the log, unless another writer has the file open.
pub(crate) fn empty_log_on_closing(shared: &Arc<Shared>) -> Result<()> {
    if shared.pager.file.others_present()? || shared.head()?.commit.ring.is_none() {
        return Ok(());
    }
    empty_log(|| shared.turn(Request::within(CLOSING_WAIT)), false)
}

/// One step. Returns how many writes it has folded, or `None` if it has emptied the log. Then it has
/// also replaced the ring by one of `new_ring` pages.
fn step(
    turn: Rc<Turn>,
    new_ring: Option<u64>,
    halvings: u32,
    durable: bool,
) -> Result<Option<usize>> {
    let mut txn = Transaction::begin(Rc::clone(&turn))?;
    // The pages of a large store would soon have to be synced anyway. A durable commit does so as it makes
    // them, and lets the next step reuse those that it frees.
    let durable = durable || limits::is_large(&txn.base.0.head);
    if durable && txn.base.0.head.is_deferred() {
        txn.finish(true, false)?;
        txn = Transaction::begin(turn)?;
    }
    let head = Arc::clone(&txn.base.0.head);
    // A small one takes one sync with an empty log, and then needs no more.
    let takes_all = !durable && !head.can_lose_its_log() && halvings == 0;
    let most = if takes_all { usize::MAX } else { (limits::step_writes(&head) >> halvings).max(1) };
    txn.output.will_sync = durable;
    let folded = txn.fold_slice(most, if takes_all { usize::MAX } else { STEP_BYTES })?;
    let is_last = folded == head.log.writes();
    (txn.empties_log, txn.new_ring) = (is_last, new_ring.filter(|_| is_last));
    // It leaves the reserve to deletes, unless it frees as much as it takes.
    txn.change = Change::Adds;
    txn.finish(durable, true).map(|()| (!is_last).then_some(folded))
}

impl Transaction {
    /// Folds up to so many logged `writes` and `bytes`, from the first key on that has waited long.
    fn fold_slice(&mut self, writes: usize, mut bytes: usize) -> Result<usize> {
        let base = self.base.clone();
        let Some(oldest) = base.log().oldest().map(|write| write.commit().0) else { return Ok(0) };
        let takes_all = base.log().writes() <= writes;
        let waited = CommitNo(oldest + (base.commit().0 - oldest) / if takes_all { 1 } else { 4 });
        let mut folded = 0;
        for tree in &base.log().trees {
            let Some(first) = tree.overlay.first_until(waited) else { continue };
            let mut end = first;
            tree.overlay.each(first..first.saturating_add(writes - folded), |write| {
                end += usize::from(bytes > 0);
                bytes = bytes.saturating_sub(write.bytes());
            });
            let id = self.open_in(tree.catalog, &tree.name)?;
            self.attempt(|txn| txn.trees[id.0].pending.fold(first..end, &mut txn.output))?;
            folded += end - first;
        }
        Ok(folded)
    }
}
