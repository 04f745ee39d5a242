//! What a store knows of being only a part of the data.
//!
//! A store that has nothing but what its own syncs cover is *partial*: that it lacks any other key
//! says nothing. So is one that has lost records to damage. A sync of everything ends that.
//!
//! The list of parts ends the store's note, and has a checksum, as older releases may cut it off.
//! What does not fit is left out, so the store only ever claims less than it holds.

use std::collections::BTreeSet;
use std::time::Duration;

use rangekv_reconcile::codec::{Input, put_string};
use rangekv_tree::{Error as StorageError, MAX_NOTE_BYTES, Snapshot};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::record::Clock;
use crate::store::handle::Store;
use crate::store::scope::Scope;
use crate::store::writer::Writer;

/// The list's length as a `u16`, and six bytes of its checksum.
const SEAL_BYTES: usize = 8;

/// What the note has room for beside the clock and the tickets.
const MAX_LIST_BYTES: usize = 360;

/// How long a sync waits for the writer's turn just to note its scope. The next one tries again.
const PATIENCE: Duration = Duration::from_secs(1);

const HAS_TREE: u8 = 1;
const HAS_END: u8 = 2;

/// The scopes that a partial store holds, encoded.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Parts(Vec<u8>);

impl Parts {
    /// Splits the store's note after the tickets. `None` if the store is not known to be partial.
    pub fn split(note: &[u8]) -> (&[u8], Option<Self>) {
        let split = || {
            let (rest, seal) = note.split_last_chunk::<SEAL_BYTES>()?;
            let start = rest.len().checked_sub(u16::from_le_bytes([seal[0], seal[1]]).into())?;
            let (before, list) = rest.split_at(start);
            (start >= Clock::BYTES && *seal == seal_of(list)).then(|| (before, Self(list.to_vec())))
        };
        split().map_or((note, None), |(before, parts)| (before, Some(parts)))
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.0[..], &seal_of(&self.0)].concat()
    }

    pub fn scopes(&self) -> Vec<Scope> {
        let mut input = Input(&self.0);
        let next = || {
            let flags = input.byte("part").ok()?;
            let mut field = |flag| match flags & flag == flag {
                true => input.string(MAX_NOTE_BYTES, "part").ok().map(|it| Some(it.to_vec())),
                false => Some(None),
            };
            let (tree, from, to) = (field(HAS_TREE)?, field(0)??, field(HAS_END)?);
            Some(Scope { trees: tree.map(|name| BTreeSet::from([name])), from, to })
        };
        std::iter::from_fn(next).collect()
    }

    fn add(&mut self, scope: &Scope) {
        let (known, Scope { trees, from, to }) = (self.scopes(), scope);
        let trees = trees.as_ref().map_or(vec![None], |names| names.iter().map(Some).collect());
        for tree in trees {
            let has_it = |part: &Scope| {
                tree.map_or(part.trees.is_none(), |name| part.has_tree(name))
                    && part.from <= *from
                    && part.to.as_ref().is_none_or(|end| to.as_ref().is_some_and(|to| to <= end))
            };
            let flags = (u8::from(tree.is_some()) * HAS_TREE) | (u8::from(to.is_some()) * HAS_END);
            let mut part = vec![flags];
            tree.into_iter().chain([from]).chain(to).for_each(|it| put_string(&mut part, it));
            if !known.iter().any(has_it) && self.0.len() + part.len() <= MAX_LIST_BYTES {
                self.0.extend(part);
            }
        }
    }
}

fn seal_of(list: &[u8]) -> [u8; SEAL_BYTES] {
    (xxh3_64(list) << 16 | list.len() as u64).to_le_bytes()
}

impl Store {
    /// Notes that this store is about to sync `scope`.
    pub(crate) fn note_own_scope(&self, scope: &Scope) -> Result<()> {
        if scope.is_everything() || self.is_read_only() || self.is_writing_on_this_thread() {
            return Ok(());
        }
        if with_scope(&self.database().snapshot()?, scope)?.is_none() {
            return Ok(());
        }
        let mut writer = match self.database().write_within(PATIENCE) {
            Err(StorageError::Busy { .. }) => return Ok(()),
            txn => Writer::over(txn?, &self.shared, b"")?,
        };
        writer.parts = with_scope(writer.txn.base(), scope)?.map(Some);
        writer.commit()
    }
}

/// The store's parts once it syncs `scope`, if that changes them.
fn with_scope(snapshot: &Snapshot, scope: &Scope) -> Result<Option<Parts>> {
    let known = Parts::split(snapshot.note()).1;
    if known.is_none() && has_more_than(snapshot, scope)? {
        return Ok(None);
    }
    let mut parts = known.clone().unwrap_or_default();
    parts.add(scope);
    Ok(Some(parts).filter(|parts| known.as_ref() != Some(parts)))
}

fn has_more_than(snapshot: &Snapshot, scope: &Scope) -> Result<bool> {
    for name in snapshot.tree_names()? {
        let tree = snapshot.tree(&name)?;
        let inside = match scope.has_tree(&name) {
            true => tree.range_summary(&scope.from, scope.to.as_deref())?.count,
            false => 0,
        };
        if inside < tree.summary().count {
            return Ok(true);
        }
    }
    Ok(false)
}
