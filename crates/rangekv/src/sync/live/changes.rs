//! What has changed in a link's scope between two commits.
//!
//! The newer commit's pointers tell which leaves were written, and the older commit which of their
//! records are new. The older one need not be pinned: where its pages have been reused their
//! checksums say so, and then all the records of a leaf are sent.

use rangekv_tree::{Cursor, Entry, EntryRef, Snapshot, Summary, Tree};

use super::frame::PushSize;
use crate::error::Result;
use crate::record::{Policy, Version};
use crate::sync::echoes::Echoes;
use crate::sync::forest::item_prefix;
use crate::sync::records::{Payload, RecordWriter};
use crate::sync::scope::Scope;
use crate::sync::terms::Terms;

/// Beyond so many records in written leaves, comparing fingerprints is the cheaper way.
const MAX_READ_RECORDS: usize = 1 << 15;

/// The body of a push, which may be empty. `None` if it takes a sync to pass the changes on.
pub(super) fn between(
    old: &Snapshot,
    new: &Snapshot,
    terms: &Terms,
    echoes: &Echoes,
) -> Result<Option<Vec<u8>>> {
    let scope = &terms.request.scope;
    let mut names = new.trees_written_since(old.commit())?;
    names.retain(|name| scope.has_tree(name));
    // The order of their items.
    names.sort_by_key(Vec::len);
    let mut push = Gathering {
        scope,
        echoes,
        writer: RecordWriter::default(),
        size: PushSize::default(),
        read: 0,
    };
    for name in names {
        let (tree, before) = (new.tree(&name)?, old.tree(&name).ok());
        let policy = Policy::decode(tree.note());
        // A hand-over itself clears the horizon, and passes none on.
        let purged = policy.horizon != terms.ours.horizon(&name) && !terms.hands_over();
        if purged || !terms.ours.has_merge(&name, &policy) {
            return Ok(None);
        }
        // Compaction writes every leaf anew, and changes no label.
        let was = before.as_ref().and_then(|before| summary(before, scope).ok());
        let is_same = terms.leaves_out(&name) || was == Some(summary(&tree, scope)?);
        if !is_same && !push.add_tree(&name, &tree, before.map(|it| it.cursor()), old)? {
            return Ok(None);
        }
    }
    Ok(Some(push.writer.body))
}

struct Gathering<'a> {
    scope: &'a Scope,
    echoes: &'a Echoes,
    writer: RecordWriter,
    size: PushSize,
    read: usize,
}

impl Gathering<'_> {
    /// Says whether all of the tree's changes fit.
    fn add_tree(
        &mut self,
        name: &[u8],
        tree: &Tree,
        before: Option<Cursor>,
        old: &Snapshot,
    ) -> Result<bool> {
        let mut cursor = tree.cursor();
        for range in tree.written_since(old.commit()) {
            let ((from, to), mut before) = (range?, before.clone());
            if self.scope.to.as_ref().is_some_and(|end| **end <= *from) {
                break;
            }
            if to.as_ref().is_some_and(|to| **to <= *self.scope.from) {
                continue;
            }
            cursor.seek(std::cmp::max(&from[..], &self.scope.from[..]))?;
            while let Some(record) = cursor.next()?
                && let key = record.key()
                && to.as_ref().is_none_or(|to| key < *to)
                && self.scope.has_key(&key)
            {
                self.read += 1;
                if self.read > MAX_READ_RECORDS
                    || !(had(&mut before, &key, record) || self.add(name, &key, record)?)
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Says whether the record fits, or needs no room.
    fn add(&mut self, tree: &[u8], key: &[u8], record: EntryRef<'_>) -> Result<bool> {
        if record.value_bytes() > PushSize::MAX_BYTES {
            return Ok(false);
        }
        let (value, stamp) = (record.value()?, record.stamp());
        if self.echoes.contains(tree, Entry { key, stamp, value: value.as_deref() }) {
            return Ok(true);
        }
        let item = [&item_prefix(tree), key].concat();
        if self.echoes.has_overflowed() || !self.size.add(item.len(), record.value_bytes()) {
            return Ok(false);
        }
        let payload = value.as_deref().map_or(Payload::Tombstone, Payload::Value);
        self.writer.push(&item, Version::from_micros(stamp), payload);
        Ok(true)
    }
}

/// Whether the older tree is known to have had this very record. It is given up once it fails.
fn had(before: &mut Option<Cursor>, key: &[u8], record: EntryRef<'_>) -> bool {
    let Some(cursor) = before else { return false };
    let mut look = || {
        cursor.seek(key)?;
        let same = |old: EntryRef<'_>| old.label() == record.label() && old.key() == key;
        cursor.next().map(|old| old.is_some_and(same))
    };
    look().unwrap_or_else(|_| {
        *before = None;
        false
    })
}

fn summary(tree: &Tree, scope: &Scope) -> Result<Summary> {
    Ok(tree.range_summary(&scope.from, scope.to.as_deref())?)
}

/// All that one commit has in scope, in brief.
pub(super) struct Digest {
    pub hash: [u8; 16],
    pub records: u64,
}

impl Digest {
    pub fn of(snapshot: &Snapshot, terms: &Terms) -> Result<Self> {
        let (scope, mut hasher, mut records) = (&terms.request.scope, blake3::Hasher::new(), 0);
        for name in scope.tree_names(snapshot)? {
            let tree = snapshot.tree(&name)?;
            let Summary { count, label, .. } = summary(&tree, scope)?;
            // A sync of some keys passes no horizon on, so there the horizons may always differ.
            let horizon = Policy::decode(tree.note()).horizon.as_micros();
            let horizon = if scope.has_every_key() { horizon } else { 0 };
            if (count > 0 || horizon > 0) && !terms.leaves_out(&name) {
                hasher.update(&item_prefix(&name)).update(&horizon.to_le_bytes());
                hasher.update(&count.to_le_bytes()).update(&label);
                records += count;
            }
        }
        Ok(Self { hash: terms.digest(hasher.finalize().as_bytes()), records })
    }
}
