//! The scopes that a partial store holds, as its note has them.
//!
//! The list ends the note, and has a checksum, as older releases may cut it off. What does not fit is
//! left out, so the store only ever claims less than it holds.

use std::collections::BTreeSet;

use rangekv_reconcile::codec::{Input, put_string};
use rangekv_tree::MAX_NOTE_BYTES;
use xxhash_rust::xxh3::xxh3_64;

use super::scope::Scope;
use crate::record::Clock;

/// The list's length as a `u16`, and six bytes of its checksum.
const SEAL_BYTES: usize = 8;

/// What the note has room for beside the clock and the tickets.
const MAX_LIST_BYTES: usize = 360;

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

    pub fn add(&mut self, scope: &Scope) {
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
