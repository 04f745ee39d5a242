//! A push: the records that are new in a link's scope since the last, in one frame.
//!
//! Whatever a push cannot do exactly as a sync would, it leaves to a sync.

use std::time::Duration;

use rangekv_reconcile::Violation;

use crate::error::{Error, Result};
use crate::record::{HoldReason, RecordRef, Rule};
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{Allowance, Applier, ChangeCursor, Saver, item_prefix};
use crate::sync::job::Sequel;
use crate::sync::ledger::Ledger;
use crate::sync::terms::Terms;
use crate::sync::transfer::Echoes;
use crate::sync::wire::{PushSize, RecordReader, RecordWriter};

/// Beyond so many records in written leaves, comparing fingerprints is the cheaper way.
const MAX_READ_RECORDS: usize = 1 << 15;

/// What some commits have changed.
#[derive(Default)]
pub(super) struct Gathered {
    /// The body of a push, which may be empty.
    pub body: Vec<u8>,
    /// The follower's own changes in the ranges that it only pulls.
    pub unsent: u64,
}

/// `None` if it takes a sync to pass the changes on.
pub(super) fn gather(
    (old, new): (&ChangeCursor, &ChangeCursor),
    terms: &Terms,
    sequel: Sequel,
    echoes: &Echoes,
) -> Result<Option<Gathered>> {
    let (mut writer, mut size, mut unsent) = (RecordWriter::default(), PushSize::default(), 0);
    let mut allowance = Allowance { records: MAX_READ_RECORDS, value_bytes: PushSize::MAX_BYTES };
    let mut fits = |record: RecordRef<'_>| {
        if echoes.contains(record) {
            return true;
        }
        let item = [&item_prefix(record.tree), record.key].concat();
        writer.push(&item, record.version, record.value.into());
        !echoes.has_overflowed() && size.add(item.len(), record.value.unwrap_or_default().len())
    };
    let horizons =
        Some(&terms.ours).filter(|_| sequel == Sequel::Pushes && terms.sends(Side::Here));
    let Some(trees) = old.trees_until(new, &terms.scopes, horizons)? else { return Ok(None) };
    for tree in trees {
        let tree = tree?;
        if !tree.has_merge_of(&terms.ours) {
            return Ok(None);
        }
        let ranges = terms.scopes.of(&tree.name).set();
        for range in ranges.filter(|_| !terms.left_out.contains(&tree.name)) {
            let keys = (range.from, range.to);
            if terms.sends_in(Side::Here, *range.value) {
                if !tree.each_new_record(keys, &mut allowance, &mut fits)? {
                    return Ok(None);
                }
            } else if terms.initiator && !echoes.has_overflowed() {
                // What this does not get to, the sync after the next check counts.
                let mut allowance = Allowance { records: MAX_READ_RECORDS, ..allowance };
                tree.each_new_record(keys, &mut allowance, |record| {
                    unsent += u64::from(!echoes.contains(record));
                    true
                })?;
            }
        }
    }
    Ok(Some(Gathered { body: writer.body, unsent }))
}

/// Shows `visit` each record of a push of the `sender`'s that keeps to the terms.
pub(super) fn each_record(
    body: &[u8],
    (terms, sender): (&Terms, Side),
    mut visit: impl FnMut(RecordRef<'_>) -> Result<()>,
) -> Result<()> {
    if body.is_empty() {
        return Ok(());
    }
    let (mut reader, mut size) = (RecordReader::new(body)?, PushSize::default());
    while let Some(arrival) = reader.next()? {
        let record = arrival.whole()?;
        if !terms.admits(sender, record.tree, record.key) {
            return Err(Violation::OutOfScope.into());
        }
        if !size.add(arrival.item.len(), record.value.unwrap_or_default().len()) {
            return Err(Violation::Oversized("push").into());
        }
        visit(record)?;
    }
    Ok(())
}

/// How a side takes pushes in.
#[derive(Default)]
pub(super) struct Care {
    pub on_replace: Option<Saver>,
    pub limits_deletes: bool,
}

pub(super) enum Taken {
    Committed(Box<Ledger>),
    /// It takes a sync: to settle a late record, to agree on a merge function, or to wait for another
    /// writer, which only a sync can tell the peer of.
    NeedsSync,
    /// It would delete a live key under a limit, which only a sync counts.
    Deletes,
}

/// Commits all of a push durably, or nothing. It waits for the writer's turn for up to `patience`.
pub(super) fn apply(
    store: &Store,
    terms: &Terms,
    care: &Care,
    patience: Duration,
    body: &[u8],
) -> Result<Taken> {
    let Some(mut applier) = Applier::within(store, patience, care.on_replace.as_ref())? else {
        return Ok(Taken::NeedsSync);
    };
    if !body.is_empty() {
        applier.note_push(&terms.adoption(Side::Here, Rule::Winner))?;
    }
    let (mut ledger, mut takes_a_sync, mut deletes) = (Box::<Ledger>::default(), false, false);
    each_record(body, (terms, Side::There), |record| {
        deletes = deletes || (care.limits_deletes && applier.would_delete(record, Rule::Winner)?);
        if deletes {
            return Ok(());
        }
        let held = match applier.receive(record) {
            Err(Error::MergeMissing { .. }) => None,
            held => held?,
        };
        takes_a_sync |= !applier.has_merge_of(&terms.ours)
            || (held == Some(HoldReason::Late)
                && terms.peer_settles(record.tree, record.key, record.version));
        if let Some(reason) = held {
            ledger.hold_back(record.tree, record.key, record.version, reason);
        }
        Ok(())
    })?;
    if deletes || takes_a_sync {
        return Ok(if deletes { Taken::Deletes } else { Taken::NeedsSync });
    }
    applier.commit(&mut ledger.ours)?;
    Ok(Taken::Committed(ledger))
}
