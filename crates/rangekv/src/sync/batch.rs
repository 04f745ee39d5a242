//! Changes to the store, gathered in memory and committed together.
//!
//! The writer's turn is taken only for as long as a batch takes to write, and never while waiting
//! for the peer, so the application's own writes go on during a sync.

use std::time::{Duration, Instant};

use rangekv_tree::Entry;

use super::apply::Applier;
use super::context::Context;
use crate::error::Result;
use crate::record::version::{Version, entry};

/// Large enough that commits cost little, and small enough that a killed sync loses little.
const BATCH_BYTES: usize = 4 << 20;
/// The same bargain on a slow link.
const BATCH_AGE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Change {
    /// A record of the peer's.
    Receive,
    /// A record of ours that is to go without a tombstone. Its label stands in for its value.
    Forget,
}

/// One change, with the lengths of its parts in [`Batch::bytes`].
struct Waiting {
    change: Change,
    tree_bytes: u8,
    key_bytes: u16,
    value_bytes: Option<u32>,
    stamp: u64,
}

#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    changes: Vec<Waiting>,
    since: Option<Instant>,
}

impl Batch {
    /// Adds a record of the peer's.
    pub fn push(&mut self, context: &mut Context, tree: &[u8], entry: Entry<'_>) -> Result<()> {
        // The record that fills a batch is not copied, as it may be huge.
        if self.is_full_with(entry.value.unwrap_or_default()) {
            return self.commit_with(context, Some((Change::Receive, tree, entry)));
        }
        self.add(Change::Receive, tree, entry);
        Ok(())
    }

    /// Adds the removal of our record with this label. [`commit_if_full`](Self::commit_if_full)
    /// must follow.
    pub fn forget(&mut self, tree: &[u8], key: &[u8], version: Version, label: &[u8]) {
        self.add(Change::Forget, tree, entry(key, version, Some(label)));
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
        self.bytes.len() + self.changes.len() * size_of::<Waiting>() + value.len() >= BATCH_BYTES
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
        let outcome = apply(context, self.waiting().chain(last));
        self.bytes.clear();
        self.changes.clear();
        self.since = None;
        outcome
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

fn apply<'a>(
    context: &mut Context,
    changes: impl Iterator<Item = (Change, &'a [u8], Entry<'a>)>,
) -> Result<()> {
    let mut applier = Applier::begin(context)?;
    let Context { terms, ledger, mirror, .. } = context;
    for (change, tree, entry) in changes {
        let held = match (change, mirror.as_mut()) {
            (Change::Receive, None) => applier.receive(tree, entry)?,
            (Change::Receive, Some(mirror)) => {
                applier.mirror(tree, entry, mirror, terms.theirs.horizon(tree))?
            }
            (Change::Forget, Some(mirror)) => {
                applier.remove_stray(tree, entry, mirror, terms.theirs.horizon(tree))?;
                None
            }
            (Change::Forget, None) => None,
        };
        if let Some(reason) = held {
            ledger.hold_back(tree, entry.key, Version::from_micros(entry.stamp), reason);
        }
    }
    applier.commit(ledger)
}
