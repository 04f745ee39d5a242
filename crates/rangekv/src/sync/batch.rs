//! Changes to the store, gathered in memory and committed together.
//!
//! The writer's turn is taken only for as long as a batch takes to write, and never while waiting
//! for the peer, so the application's own writes go on during a sync.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rangekv_tree::{Entry, EntryRef};

use super::apply::Applier;
use super::batch_size::BatchSize;
use super::context::Context;
use crate::error::Result;
use crate::record::{HoldReason, Version};

/// The most memory that a batch takes, and so the most that a killed sync loses.
const BATCH_BYTES: usize = 4 << 20;
/// On a slow link it loses no more than came in this time.
const BATCH_AGE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Change {
    /// A record of the peer's.
    Receive,
    /// A record of ours that is to go without a tombstone. Its label stands in for its value.
    Forget,
    /// A record of ours, given likewise, on which a hand-over's confirmation is to rest.
    Vouch,
}

/// One change, with the lengths of its parts in [`ChangeBatch::bytes`].
struct Waiting {
    change: Change,
    tree_bytes: u8,
    key_bytes: u16,
    value_bytes: Option<u32>,
    stamp: u64,
}

#[derive(Default)]
pub(super) struct ChangeBatch {
    bytes: Vec<u8>,
    changes: Vec<Waiting>,
    since: Option<Instant>,
    size: BatchSize,
    /// For each committed change of a hand-over's answerer, whether it can be confirmed.
    pub confirmed: VecDeque<bool>,
}

impl ChangeBatch {
    /// Adds a record of the peer's.
    pub fn push(&mut self, context: &mut Context, tree: &[u8], entry: Entry<'_>) -> Result<()> {
        // The record that fills a batch is not copied, as it may be huge.
        if self.is_full_with(entry.value.unwrap_or_default()) {
            return self.commit_with(context, Some((Change::Receive, tree, entry)));
        }
        self.add(Change::Receive, tree, entry);
        Ok(())
    }

    /// Adds the removal of our record. [`commit_if_full`](Self::commit_if_full) must follow.
    pub fn forget(&mut self, tree: &[u8], key: &[u8], ours: EntryRef<'_>) {
        self.add(
            Change::Forget,
            tree,
            Entry { key, stamp: ours.stamp(), value: Some(ours.label()) },
        );
    }

    /// Adds a check that our record is still there. The same must follow.
    pub fn vouch(&mut self, tree: &[u8], key: &[u8], ours: EntryRef<'_>) {
        self.add(
            Change::Vouch,
            tree,
            Entry { key, stamp: ours.stamp(), value: Some(ours.label()) },
        );
    }

    pub fn commit_if_full(&mut self, context: &mut Context) -> Result<()> {
        if self.is_full_with(&[]) { self.commit(context) } else { Ok(()) }
    }

    pub fn is_overdue(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= BATCH_AGE)
    }

    /// Makes all changes durable. After a failure they are gone, and the next sync makes them.
    pub fn commit(&mut self, context: &mut Context) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        self.commit_with(context, None)
    }

    fn is_full_with(&self, value: &[u8]) -> bool {
        let bytes = self.bytes.len() + self.changes.len() * size_of::<Waiting>() + value.len();
        bytes >= BATCH_BYTES || self.changes.len() >= self.size.changes
    }

    fn add(&mut self, change: Change, tree: &[u8], entry: Entry<'_>) {
        for part in [tree, entry.key, entry.value.unwrap_or_default()] {
            self.bytes.extend_from_slice(part);
        }
        self.changes.push(Waiting {
            change,
            tree_bytes: tree.len() as u8,
            key_bytes: entry.key.len() as u16,
            value_bytes: entry.value.map(|value| value.len() as u32),
            stamp: entry.stamp,
        });
        self.since.get_or_insert_with(Instant::now);
    }

    fn commit_with(
        &mut self,
        context: &mut Context,
        last: Option<(Change, &[u8], Entry<'_>)>,
    ) -> Result<()> {
        let outcome = Applier::begin(context).and_then(|applier| {
            let started = Instant::now();
            let confirmed = apply(applier, context, self.waiting().chain(last))?;
            self.size.learn(self.changes.len(), started.elapsed());
            Ok(confirmed)
        });
        self.bytes.clear();
        self.changes.clear();
        self.since = None;
        outcome.map(|confirmed| self.confirmed.extend(confirmed))
    }

    fn waiting(&self) -> impl Iterator<Item = (Change, &[u8], Entry<'_>)> {
        let mut rest = &self.bytes[..];
        self.changes.iter().map(move |waiting| {
            let mut take = |bytes: usize| rest.split_off(..bytes).unwrap_or_default();
            let (tree, key) = (take(waiting.tree_bytes.into()), take(waiting.key_bytes.into()));
            let value = waiting.value_bytes.map(|bytes| take(bytes as usize));
            (waiting.change, tree, Entry { key, stamp: waiting.stamp, value })
        })
    }
}

/// Commits the changes. For the answerer of a hand-over, gives whether each can be confirmed.
fn apply<'a>(
    mut applier: Applier,
    context: &mut Context,
    changes: impl Iterator<Item = (Change, &'a [u8], Entry<'a>)>,
) -> Result<Vec<bool>> {
    let mut confirmed = Vec::new();
    let Context { terms, ledger, mirror, .. } = context;
    for (change, tree, entry) in changes {
        if terms.follows && matches!(change, Change::Receive) {
            ledger.echoes.note(tree, entry);
        }
        let mut stands = |held: Option<HoldReason>| {
            let version = Version::from_micros(entry.stamp);
            held.map(|reason| ledger.hold_back(tree, entry.key, version, reason)).is_none()
        };
        let stands = match (change, mirror.as_mut()) {
            (Change::Receive, None) => stands(applier.receive(tree, entry)?),
            (Change::Receive, Some(mirror)) => {
                stands(applier.mirror(tree, entry, mirror, terms.theirs.horizon(tree))?)
            }
            (Change::Forget, Some(mirror)) => {
                applier.remove_stray(tree, entry, mirror, &terms.theirs)?;
                false
            }
            (Change::Forget, None) => applier.evict(tree, entry).map(|()| false)?,
            (Change::Vouch, _) => applier.vouch(tree, entry)?,
        };
        confirmed.extend((terms.hands_over() && !terms.initiator).then_some(stands));
    }
    applier.commit(ledger).map(|()| confirmed)
}
