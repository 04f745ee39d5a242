//! Writing the records of a push to the store, through the applier of a sync.

use std::time::Duration;

use rangekv_reconcile::Violation;
use rangekv_tree::{Entry, Error as StorageError};

use super::frame::PushSize;
use crate::error::{Error, Result};
use crate::record::{HoldReason, Version, entry};
use crate::store::Store;
use crate::sync::apply::Applier;
use crate::sync::forest::split_item;
use crate::sync::ledger::Ledger;
use crate::sync::options::Saver;
use crate::sync::records::{Payload, RecordReader};
use crate::sync::terms::Terms;

/// Shows `visit` each record of a push that keeps to the terms, with its tree.
pub(super) fn each_record(
    body: &[u8],
    terms: &Terms,
    mut visit: impl FnMut(&[u8], Entry<'_>) -> Result<()>,
) -> Result<()> {
    if body.is_empty() {
        return Ok(());
    }
    let (mut reader, mut size) = (RecordReader::new(body)?, PushSize::default());
    while let Some(arrival) = reader.next()? {
        let value = match arrival.payload {
            Payload::Tombstone => None,
            Payload::Value(value) => Some(value),
            _ => return Err(Violation::Malformed("record").into()),
        };
        let (tree, key) = split_item(arrival.item)?;
        if !terms.admits(tree, key) {
            return Err(Violation::OutOfScope.into());
        }
        if !size.add(arrival.item.len(), value.unwrap_or_default().len()) {
            return Err(Violation::Oversized("push").into());
        }
        visit(tree, entry(key, arrival.version, value))?;
    }
    Ok(())
}

/// Commits a push durably, and gives what it did. Commits nothing and gives `None` if it takes a
/// sync: to settle a late record, to agree on a merge function, or to wait for another writer for
/// longer than `patience`, which only a sync can tell the peer of.
pub(super) fn apply(
    store: &Store,
    terms: &Terms,
    on_replace: Option<&Saver>,
    patience: Duration,
    body: &[u8],
) -> Result<Option<Ledger>> {
    let txn = match store.database().write_within(patience) {
        Err(StorageError::Busy { .. }) => return Ok(None),
        txn => txn?,
    };
    let mut applier = Applier::over(txn, store, terms, on_replace)?;
    let (mut ledger, mut takes_a_sync) = (Ledger::default(), false);
    each_record(body, terms, |tree, record| {
        let held = match applier.receive(tree, record) {
            Err(Error::MergeMissing { .. }) => None,
            held => held?,
        };
        takes_a_sync |= !terms.ours.has_merge(tree, applier.policy())
            || (held == Some(HoldReason::Late) && terms.peer_settles_late());
        if let Some(reason) = held {
            ledger.hold_back(tree, record.key, Version::from_micros(record.stamp), reason);
        }
        Ok(())
    })?;
    if takes_a_sync {
        return Ok(None);
    }
    applier.commit(&mut ledger)?;
    Ok(Some(ledger))
}
