//! Whole records from the peer, gathered in memory and committed in batches.
//!
//! The writer's turn is taken only for as long as a batch takes to write, and never while waiting
//! for the peer, so the application's own writes go on during a sync.

use std::time::{Duration, Instant};

use rangekv_tree::Entry;

use super::context::Context;
use crate::error::Result;
use crate::record::version::Version;

/// Large enough that commits cost little, and small enough that a killed sync loses little.
const BATCH_BYTES: usize = 4 << 20;
/// The same bargain on a slow link.
const BATCH_AGE: Duration = Duration::from_secs(1);

/// The lengths of one record's parts in [`Batch::bytes`].
struct Waiting {
    tree_bytes: usize,
    key_bytes: usize,
    value_bytes: Option<usize>,
    stamp: u64,
}

#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    records: Vec<Waiting>,
    since: Option<Instant>,
}

impl Batch {
    pub fn push(&mut self, context: &mut Context, tree: &[u8], entry: Entry<'_>) -> Result<()> {
        let value = entry.value.unwrap_or_default();
        // The record that fills a batch is not copied, as it may be huge.
        if self.bytes.len() + self.records.len() * size_of::<Waiting>() + value.len() >= BATCH_BYTES
        {
            return self.commit_with(context, Some((tree, entry)));
        }
        for part in [tree, entry.key, value] {
            self.bytes.extend_from_slice(part);
        }
        self.records.push(Waiting {
            tree_bytes: tree.len(),
            key_bytes: entry.key.len(),
            value_bytes: entry.value.map(<[u8]>::len),
            stamp: entry.stamp,
        });
        self.since.get_or_insert_with(Instant::now);
        Ok(())
    }

    pub fn is_overdue(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= BATCH_AGE)
    }

    /// Makes all that was pushed durable. After a failure it is gone, and the next sync brings it.
    pub fn commit(&mut self, context: &mut Context) -> Result<()> {
        if self.records.is_empty() {
            return Ok(());
        }
        self.commit_with(context, None)
    }

    fn commit_with(
        &mut self,
        context: &mut Context,
        last: Option<(&[u8], Entry<'_>)>,
    ) -> Result<()> {
        let outcome = apply(context, self.waiting().chain(last));
        self.bytes.clear();
        self.records.clear();
        self.since = None;
        outcome
    }

    fn waiting(&self) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
        let mut rest = &self.bytes[..];
        self.records.iter().map(move |record| {
            let mut take = |bytes| rest.split_off(..bytes).unwrap_or_default();
            let (tree, key) = (take(record.tree_bytes), take(record.key_bytes));
            (tree, Entry { key, stamp: record.stamp, value: record.value_bytes.map(take) })
        })
    }
}

fn apply<'a>(
    context: &mut Context,
    records: impl Iterator<Item = (&'a [u8], Entry<'a>)>,
) -> Result<()> {
    let (mut applier, mut changed) = (context.store.applier(&context.cancel)?, 0);
    for (tree, entry) in records {
        let version = Version::from_micros(entry.stamp);
        match applier.receive(tree, entry)? {
            Ok(applied) => changed += u64::from(applied),
            Err(reason) => context.ledger.hold_back(tree, entry.key, version, reason),
        }
    }
    applier.commit()?;
    context.ledger.ours.changed += changed;
    tracing::debug!(changed, "committed a batch");
    Ok(())
}
