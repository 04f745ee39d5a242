//! The scopes that a partial store holds, as its note has them.
//!
//! The list ends the note, and has a checksum, as older releases may cut it off. What does not fit is
//! left out, so the store only ever claims less than it holds.

use std::collections::BTreeSet;

use rangekv_reconcile::codec::{Input, put_string};
use rangekv_tree::{MAX_NOTE_BYTES, Snapshot};
use xxhash_rust::xxh3::xxh3_64;

use crate::record::{Clock, Version};
use crate::store::scope::{Flow, Scope, Scopes};
use crate::store::writer::Writer;

/// The length of all before it as a `u16`, and six bytes of its checksum.
const SEAL_BYTES: usize = 8;

/// What the note has room for beside the clock, the tickets and [`Parts::since`].
const MAX_LIST_BYTES: usize = 352;

const HAS_TREE: u8 = 1;
const HAS_END: u8 = 2;

/// The scopes that a partial store holds.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Parts {
    /// Since this time no sync has brought a record from outside them. Zero if that is not known.
    pub since: Version,
    list: Vec<u8>,
}

impl Parts {
    /// Splits the store's note after the tickets. `None` if the store is not known to be partial.
    pub fn split(note: &[u8]) -> (&[u8], Option<Self>) {
        let split = || {
            let (rest, seal) = note.split_last_chunk::<SEAL_BYTES>()?;
            let start = rest.len().checked_sub(u16::from_le_bytes([seal[0], seal[1]]).into())?;
            let (before, sealed) = rest.split_at(start);
            let (since, list) = sealed.split_first_chunk()?;
            let since = Version::from_micros(u64::from_le_bytes(*since));
            (start >= Clock::BYTES && *seal == seal_of(sealed))
                .then(|| (before, Self { since, list: list.to_vec() }))
        };
        split().map_or((note, None), |(before, parts)| (before, Some(parts)))
    }

    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        Self::split(snapshot.note()).1
    }

    pub fn encode(&self) -> Vec<u8> {
        let sealed = [&self.since.as_micros().to_le_bytes()[..], &self.list].concat();
        [&sealed[..], &seal_of(&sealed)].concat()
    }

    pub fn held(&self) -> Scopes {
        Scopes::union(&Vec::from_iter(self.scopes().into_iter().map(|it| (it, Flow::BOTH))))
    }

    fn scopes(&self) -> Vec<Scope> {
        let mut input = Input(&self.list);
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

    pub fn dated(self, since: Version) -> Self {
        Self { since, ..self }
    }

    pub fn hold(&self, scopes: &Scopes) -> bool {
        scopes.ranges().iter().all(|(scope, _)| self.lacking(scope).is_empty())
    }

    pub fn add(&mut self, scope: &Scope) {
        let Scope { from, to, .. } = scope;
        for tree in self.lacking(scope) {
            let flags = (u8::from(tree.is_some()) * HAS_TREE) | (u8::from(to.is_some()) * HAS_END);
            let mut part = vec![flags];
            tree.into_iter().chain([from]).chain(to).for_each(|it| put_string(&mut part, it));
            if self.list.len() + part.len() <= MAX_LIST_BYTES {
                self.list.extend(part);
            }
        }
    }

    /// The trees of `scope` in which no part has its keys. `None` stands for every tree.
    fn lacking<'a>(&self, scope: &'a Scope) -> Vec<Option<&'a Vec<u8>>> {
        let (known, Scope { trees, from, to }) = (self.scopes(), scope);
        let mut trees = trees.as_ref().map_or(vec![None], |names| names.iter().map(Some).collect());
        trees.retain(|tree| {
            !known.iter().any(|part| {
                tree.map_or(part.trees.is_none(), |name| part.has_tree(name))
                    && part.from <= *from
                    && part.to.as_ref().is_none_or(|end| to.as_ref().is_some_and(|to| to <= end))
            })
        });
        trees
    }
}

/// What follows the clock in the store's note: the tickets of hand-overs, and then the parts.
impl Writer {
    pub(in crate::store::coverage) fn set_tickets(&mut self, tickets: &[u8]) {
        let parts = Parts::split(&self.note()).1;
        self.after_clock =
            Some([tickets, &parts.map(|it| it.encode()).unwrap_or_default()].concat());
    }

    pub(in crate::store::coverage) fn set_parts(&mut self, parts: Option<Parts>) {
        let note = self.note();
        let tickets = Parts::split(&note).0.get(Clock::BYTES..).unwrap_or_default();
        self.after_clock =
            Some([tickets, &parts.map(|it| it.encode()).unwrap_or_default()].concat());
    }

    fn note(&self) -> Vec<u8> {
        let changed =
            self.after_clock.as_ref().map(|rest| [&self.clock.encode()[..], rest].concat());
        changed.unwrap_or_else(|| self.txn.base().note().to_vec())
    }
}

fn seal_of(sealed: &[u8]) -> [u8; SEAL_BYTES] {
    (xxh3_64(sealed) << 16 | sealed.len() as u64).to_le_bytes()
}
