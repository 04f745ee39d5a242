//! One value on its way in: which of its chunks the store has already, and what is to be asked next.

use std::collections::{HashMap, HashSet, VecDeque};

use rangekv_reconcile::Violation;

use super::outline::{DELTA_BYTES, Outline, max_leaves, tag_of};
use super::shelf::Shelf;
use crate::error::Result;
use crate::record::{RecordRef, Version};
use crate::store::Store;
use crate::store::replica::{
    Gathered, LeftoverName, Leftovers, Part, Source, ValueRef, split_item,
};
use crate::sync::terms::{Salt, Terms};
use crate::sync::wire::{ChunkName, LARGE_VALUE_BYTES, Marks, Offer, Piece, StreamAsk, StreamId};

/// A value is looked for in no more leftovers than this.
const MAX_LEFTOVERS: usize = 2;
/// More splits than the deepest outline needs.
const MAX_SPLITS: u8 = 12;

/// A record whose value was offered.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub item: Vec<u8>,
    pub version: Version,
    pub bytes: usize,
    digest: [u8; 8],
    pub tag: Option<[u8; 16]>,
}

impl Wanted {
    pub fn new(item: &[u8], version: Version, offer: Offer<'_>) -> Self {
        let digest = offer.digest.first_chunk().copied().unwrap_or_default();
        Self { item: item.to_vec(), version, bytes: offer.value_bytes, digest, tag: offer.tag }
    }

    pub fn record<'a>(&'a self, value: &'a [u8]) -> Result<RecordRef<'a>, Violation> {
        let (tree, key) = split_item(&self.item)?;
        Ok(RecordRef { tree, key, version: self.version, value: Some(value) })
    }

    /// Tells whether a label is its record's.
    pub(in crate::sync) fn check(&self, salt: Salt) -> impl Fn(&[u8]) -> bool + use<> {
        let (digest, tag) = (self.digest, self.tag);
        move |label| {
            salt.digest(label).starts_with(&digest) && tag.is_none_or(|tag| tag == tag_of(label))
        }
    }

    /// Versions of a value share one, or one that keeps changing would never arrive. A peer that may
    /// not read the key must find nothing there but what it has sent of this very record.
    pub(super) fn leftover(&self, terms: &Terms) -> Option<LeftoverName> {
        let is_shared = split_item(&self.item).is_ok_and(|(tree, key)| terms.may_reveal(tree, key));
        self.tag.map(|tag| LeftoverName::new(&self.item, (!is_shared).then_some(tag)))
    }

    /// The store's value of its key, if the peer may know of it, and whether that is this very record's.
    pub(super) fn base(&self, store: &Store, terms: &Terms) -> Result<Option<(ValueRef, bool)>> {
        let (tree, key) = split_item(&self.item)?;
        let ours =
            store.cursor_at_latest()?.standing(tree, key)?.filter(|_| terms.may_reveal(tree, key));
        Ok(ours.and_then(|ours| Some((ours.value?, self.check(terms.salt)(&ours.label)))))
    }
}

/// A value of which all parts are there.
pub(crate) struct Arrived {
    pub id: StreamId,
    pub wanted: Wanted,
    pub value: Value,
}

pub(crate) enum Value {
    /// It is known to be its record's.
    Checked(Vec<u8>),
    /// It is checked while it is written. The name is that of leftovers which then go.
    InParts(Box<Gathered>, Option<LeftoverName>),
}

#[derive(Clone, Copy)]
struct Chunk {
    bytes: u32,
    /// In which source it lies, and where.
    found: Option<(u8, u32)>,
    /// Whether a source has it, or a leaf of it.
    is_familiar: bool,
    /// Whether it is a group that has just been named, or one that is being split.
    is_open: bool,
}

impl Chunk {
    fn whole(bytes: usize, found: Option<(u8, u32)>) -> Self {
        Self { bytes: bytes as u32, found, is_familiar: false, is_open: true }
    }
}

/// The chunks of the sources, by their hashes and lengths, and the hashes of their leaves.
#[derive(Default)]
struct Known(HashMap<(u32, u32), (u8, u32)>, HashSet<u32>);

enum Awaits {
    /// The children of the open chunks in this rest of the row.
    Names(VecDeque<Chunk>),
    Bytes(usize),
}

pub(super) struct Gathering {
    sources: Vec<Source>,
    known: Known,
    row: Vec<Chunk>,
    awaits: Awaits,
    splits: u8,
    pub shelf: Shelf,
    has_leftovers: bool,
}

impl Gathering {
    /// Looks at what the store has, and gives the first ask, unless it has all. With `is_retry` it
    /// trusts none of that.
    pub fn begin(
        (id, wanted): (StreamId, &Wanted),
        (store, terms): (&Store, &Terms),
        leftovers: Option<&Leftovers>,
        is_retry: bool,
    ) -> Result<(Self, Option<Vec<u8>>)> {
        let mut this = Self {
            sources: Vec::new(),
            known: Known::default(),
            row: vec![Chunk::whole(wanted.bytes, None)],
            awaits: Awaits::Bytes(0),
            splits: 0,
            shelf: Shelf::default(),
            has_leftovers: false,
        };
        let ((tree, key), mut sources) = (split_item(&wanted.item)?, Vec::new());
        if let Some((leftovers, name)) = leftovers.zip(wanted.leftover(terms)) {
            let mut all = leftovers.of_item(&name)?;
            this.has_leftovers = !all.is_empty();
            all.retain(|it| it.name == name || terms.may_reveal(tree, key));
            all.sort_by_key(|it| it.name != name);
            let own_bytes = all.first().filter(|it| it.name == name).map_or(0, |it| it.bytes);
            this.shelf = Shelf::onto(name, own_bytes, own_bytes > useful_bytes(wanted.bytes));
            sources.extend(all.iter().take(MAX_LEFTOVERS).map(|it| (it.open(), it.bytes)));
        }
        match wanted.base(store, terms)?.filter(|_| !is_retry) {
            Some((base, true)) => return this.stop_at(&base).map(|()| (this, None)),
            Some((base, false)) => sources.push((base.open()?, base.bytes)),
            None => {}
        }
        for (source, bytes) in sources {
            if !is_retry && wanted.bytes >= DELTA_BYTES && bytes >= DELTA_BYTES / 4 {
                this.learn(source, bytes, wanted.bytes, terms.salt.seed());
            }
        }
        this.row[0].is_open = !this.sources.is_empty();
        let ask = this.next_ask(id);
        Ok((this, ask))
    }

    /// Gives up what has come, as `base` is the value.
    pub fn stop_at(&mut self, base: &ValueRef) -> Result<()> {
        (self.sources, self.awaits) = (vec![base.open()?], Awaits::Bytes(0));
        self.has_leftovers |= std::mem::take(&mut self.shelf).has_stored();
        self.row = vec![Chunk::whole(base.bytes, Some((0, 0)))];
        Ok(())
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.awaits, Awaits::Bytes(0))
    }

    /// Whether the value may be wrong through no fault of the peer's.
    pub fn has_own_parts(&self) -> bool {
        self.shelf.has_stored() || self.row.iter().any(|chunk| chunk.found.is_some())
    }

    /// Gives the next ask, if this was the last piece of an answer and more is needed.
    pub fn take(
        &mut self,
        id: StreamId,
        wanted: &Wanted,
        piece: Piece<'_>,
    ) -> Result<Option<Vec<u8>>, Violation> {
        match (&mut self.awaits, piece) {
            (Awaits::Bytes(left), Piece::Bytes(bytes)) if (1..=*left).contains(&bytes.len()) => {
                *left -= bytes.len();
                self.shelf.buffer.extend_from_slice(bytes);
                Ok(None)
            }
            (Awaits::Names(rest), Piece::Names(names)) => {
                let parent = rest.pop_front().map(|parent| u64::from(parent.bytes));
                if parent != Some(names.iter().map(|name| u64::from(name.bytes)).sum())
                    || names.iter().any(|name| name.bytes == 0)
                    || self.row.len() + rest.len() + names.len() > max_leaves(wanted.bytes)
                {
                    return Err(Violation::Malformed("list of chunks"));
                }
                self.row.extend(names.into_iter().map(|name| self.known.look_up(name)));
                self.row.extend(std::iter::from_fn(|| rest.pop_front_if(|chunk| !chunk.is_open)));
                Ok(if rest.is_empty() { self.next_ask(id) } else { None })
            }
            _ => Err(Violation::Unasked("a piece")),
        }
    }

    /// The value, unless it is in memory and not its record's.
    pub fn finish(
        self,
        id: StreamId,
        wanted: Wanted,
        store: &Store,
        terms: &Terms,
    ) -> Result<Option<Arrived>> {
        let Self { mut sources, row, shelf, has_leftovers, .. } = self;
        let leftover = wanted.leftover(terms).filter(|_| has_leftovers || shelf.has_stored());
        let (mut fetched, mut parts) = (VecDeque::from(shelf.into_parts(&mut sources)), Vec::new());
        for chunk in row {
            let mut bytes = chunk.bytes as usize;
            if let Some((source, at)) = chunk.found {
                add_part(&mut parts, Part { source: source.into(), at: at as usize, bytes });
                continue;
            }
            while let Some(next) = fetched.front_mut().filter(|_| bytes > 0) {
                let part = Part { bytes: bytes.min(next.bytes), ..*next };
                (next.at, next.bytes, bytes) =
                    (next.at + part.bytes, next.bytes - part.bytes, bytes - part.bytes);
                fetched.pop_front_if(|next| next.bytes == 0);
                add_part(&mut parts, part);
            }
        }
        let labelling = store.scheme().begin_label(split_item(&wanted.item)?.1, wanted.version);
        let gathered = Gathered::new(sources, parts, labelling, Box::new(wanted.check(terms.salt)));
        let value = match leftover {
            None if wanted.bytes <= LARGE_VALUE_BYTES => gathered.into_bytes()?.map(Value::Checked),
            _ => Some(Value::InParts(Box::new(gathered), leftover)),
        };
        Ok(value.map(|value| Arrived { id, wanted, value }))
    }

    /// A source that cannot be read is of no use, and is about to be replaced.
    fn learn(&mut self, mut source: Source, bytes: usize, value_bytes: usize, seed: u64) {
        let bytes = bytes.min(useful_bytes(value_bytes));
        let Ok(outline) = Outline::of(&mut source, bytes, value_bytes, seed) else { return };
        for chunk in outline.chunks {
            let name = chunk.name();
            self.known
                .0
                .entry((name.hash, name.bytes))
                .or_insert((self.sources.len() as u8, chunk.at));
            self.known.1.extend(name.probe.is_none().then_some(name.hash));
        }
        self.sources.push(source);
    }

    /// A group is split only near something familiar, or where a leftover would begin. So a value that
    /// is all new costs few names.
    fn next_ask(&mut self, id: StreamId) -> Option<Vec<u8>> {
        let is_familiar = Vec::from_iter(self.row.iter().map(|chunk| chunk.is_familiar));
        let is_near = |index: usize| {
            let around = &is_familiar[index.saturating_sub(1)..is_familiar.len().min(index + 2)];
            around.contains(&true) || (index == 0 && (self.splits == 0 || self.has_leftovers))
        };
        for (index, chunk) in self.row.iter_mut().enumerate() {
            chunk.is_open &= chunk.found.is_none() && is_near(index) && self.splits < MAX_SPLITS;
        }
        if let Some(first) = self.row.iter().position(|chunk| chunk.is_open) {
            let marks = Marks::encode(self.row.iter().map(|chunk| chunk.is_open));
            (self.awaits, self.splits) =
                (Awaits::Names(self.row.split_off(first).into()), self.splits + 1);
            return Some(StreamAsk::Split(Marks(&marks)).encode(id));
        }
        let missing = self.row.iter().filter(|chunk| chunk.found.is_none());
        (self.awaits, self.known) =
            (Awaits::Bytes(missing.map(|it| it.bytes as usize).sum()), Known::default());
        let marks = Marks::encode(self.row.iter().map(|it| it.found.is_none() && self.splits > 0));
        (!self.is_whole()).then(|| StreamAsk::Fetch(Marks(&marks)).encode(id))
    }
}

impl Known {
    fn look_up(&self, ChunkName { bytes, hash, probe }: ChunkName) -> Chunk {
        let found = self.0.get(&(hash, bytes)).copied();
        let is_familiar = found.is_some() || probe.is_some_and(|probe| self.1.contains(&probe));
        Chunk { bytes, found, is_familiar, is_open: probe.is_some() }
    }
}

/// How much of a source is searched for the chunks of a value.
fn useful_bytes(value_bytes: usize) -> usize {
    2 * value_bytes + (16 << 10)
}

fn add_part(parts: &mut Vec<Part>, new: Part) {
    match parts.last_mut() {
        Some(last) if (last.source, last.at + last.bytes) == (new.source, new.at) => {
            last.bytes += new.bytes
        }
        _ => parts.push(new),
    }
}
