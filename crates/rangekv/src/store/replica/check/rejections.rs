//! The records of this store that a peer's check has refused, so that they are not sent again.
//!
//! It is only a hint: a record that is forgotten here is sent and judged once more. An entry holds
//! for one record and one check, so it ends when the key is written or the peer's server restarts.

use rangekv_tree::{Catalog, Entry, Snapshot, Tree};

use crate::error::Result;
use crate::report::HeldBack;
use crate::store::handle::Store;
use crate::store::scope::{item_of, split_item};

const TREE: &[u8] = b"rejections";

/// Whose refusals: a hash of the peer's address, and the token of its check if it has one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Judge {
    pub peer: [u8; 8],
    pub token: Option<[u8; 8]>,
}

impl Judge {
    fn key(self, item: &[u8]) -> Vec<u8> {
        [&self.peer[..], &blake3::hash(item).as_bytes()[..16]].concat()
    }
}

/// An entry's stamp is the start of its record's label. Its value is the token, the length of the item
/// in two bytes, the item, and the message.
fn split(value: &[u8]) -> Option<(&[u8; 8], &[u8], &[u8])> {
    let (token, rest) = value.split_first_chunk()?;
    let (bytes, rest) = rest.split_first_chunk()?;
    let (item, message) = rest.split_at_checked(u16::from_le_bytes(*bytes).into())?;
    Some((token, item, message))
}

fn stamp_of(label: &[u8]) -> u64 {
    label.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// The version and the stamp of an item's record.
fn standing(snapshot: &Snapshot, item: &[u8]) -> Result<Option<(u64, u64)>> {
    let Ok((tree, key)) = split_item(item) else { return Ok(None) };
    Ok(snapshot.tree(tree)?.head(key)?.map(|head| (head.stamp, stamp_of(&head.label))))
}

/// What one peer has refused. An entry that cannot be read counts as none.
pub(crate) struct Remembered {
    tree: Tree,
    judge: Judge,
}

impl Remembered {
    /// `None` if there is nothing.
    pub fn of(store: &Store, judge: Judge) -> Option<Self> {
        let tree = store.database().snapshot().ok()?.tree_in(Catalog::Internal, TREE).ok()?;
        (tree.counts().all > 0).then_some(Self { tree, judge })
    }

    /// The message with which the record that has `label` was refused, if it was.
    pub fn message(&self, item: &[u8], label: &[u8]) -> Option<String> {
        let stored = self.tree.get(&self.judge.key(item)).ok()??;
        let (token, _, message) = split(stored.value.as_deref()?)?;
        (stored.stamp == stamp_of(label) && Some(*token) == self.judge.token)
            .then(|| String::from_utf8_lossy(message).into_owned())
    }

    /// The items of which the peer has refused some record, by this check or an earlier one.
    pub fn items(&self) -> Vec<Vec<u8>> {
        let (mut cursor, mut items) = (self.tree.cursor(), Vec::new());
        while let Ok(Some(entry)) = cursor.next() {
            let value =
                entry.value().ok().flatten().filter(|_| entry.key().starts_with(&self.judge.peer));
            items.extend(value.as_deref().and_then(split).map(|(_, item, _)| item.to_vec()));
        }
        items
    }
}

impl Store {
    /// Notes the records that are `refused`, if the writer's turn is free. It drops the entries of
    /// the records that are gone, and this peer's of the items that `were_sent` again.
    pub(crate) fn remember_rejections(
        &self,
        judge: Judge,
        refused: &[&HeldBack],
        were_sent: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        let (base, txn) = (writer.txn.base().clone(), &mut writer.txn);
        if base.format() < 2 {
            return Ok(());
        }
        let tree = txn.open_in(Catalog::Internal, TREE)?;
        let mut entries = txn.committed(tree).cursor();
        while let Some(entry) = entries.next()? {
            let (key, value) = (entry.key(), entry.value()?.unwrap_or_default());
            let item = split(&value).map_or(&[][..], |(_, item, _)| item);
            let is_over = key.starts_with(&judge.peer) && were_sent(item);
            if is_over || standing(&base, item)?.is_none_or(|(_, stamp)| stamp != entry.stamp()) {
                txn.delete(tree, &key)?;
            }
        }
        for held in refused {
            let item = item_of(&held.tree, &held.key);
            let is_refused = |(version, _): &_| *version == held.version.as_micros();
            if let Some((_, stamp)) = standing(&base, &item)?.filter(is_refused) {
                let message = held.message.as_deref().unwrap_or_default().as_bytes();
                let value = [
                    &judge.token.unwrap_or_default()[..],
                    &(item.len() as u16).to_le_bytes(),
                    &item,
                    message,
                ]
                .concat();
                txn.put(tree, Entry { key: &judge.key(&item), stamp, value: Some(&value) })?;
            }
        }
        writer.commit()
    }
}
