//! What a store remembers of its last sync of some ranges with an archive.
//!
//! It says: the store as of `place` and the archive's `settled` packs differ only as `leftovers` says. It is a
//! hint. If the store has another history, or the archive lacks those packs, fingerprints take its place.

use std::collections::{BTreeSet, HashSet};

use rangekv_reconcile::codec::{Input, put_string};
use rangekv_reconcile::{MAX_ITEM_BYTES, Violation};

use crate::archive::files::Visit;
use crate::archive::format::{
    Id, Manifest, Pack, put_links, put_list, put_table, take_links, take_list,
};
use crate::archive::states::{Lineages, Listing, View};
use crate::error::Result;
use crate::store::replica::{Place, Scopes};

const FORMAT: u8 = 1;
/// Each list of leftovers has up to so many items.
const MAX_LEFTOVERS: usize = 4096;
const MAX_IDS: usize = 1 << 16;

/// How a store and an archive still differ after a pass.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Leftovers {
    /// The items whose record in the archive was held back here, or is stranded there.
    pub doubtful: Vec<Vec<u8>>,
    /// Those whose record here was not sent, or not taken.
    pub unsent: Vec<Vec<u8>>,
    /// Whether there are more of either kind, or others that were not to be taken.
    pub has_more_there: bool,
    pub has_more_here: bool,
    /// Whether any that is not listed was held back, and so has to be tried again.
    pub holds_more: bool,
}

impl Leftovers {
    pub fn add_doubtful(&mut self, item: &[u8], is_held: bool) {
        let is_listed = add(&mut self.doubtful, item);
        self.has_more_there |= !is_listed;
        self.holds_more |= !is_listed && is_held;
    }

    pub fn add_unsent(&mut self, item: &[u8], is_held: bool) {
        let is_listed = add(&mut self.unsent, item);
        self.has_more_here |= !is_listed;
        self.holds_more |= !is_listed && is_held;
    }

    /// Whether the store has every record of the archive, or one that beats it.
    pub fn has_all(&self) -> bool {
        self.doubtful.is_empty() && !self.has_more_there
    }

    pub fn is_listed_in_full(&self) -> bool {
        !self.has_more_there && !self.has_more_here
    }
}

fn add(list: &mut Vec<Vec<u8>>, item: &[u8]) -> bool {
    let has_room = list.len() < MAX_LEFTOVERS;
    if has_room && list.last().is_none_or(|last| last != item) {
        list.push(item.to_vec());
    }
    has_room
}

/// Hashes of a sync's keys, and of which way they move.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Ranges {
    pub keys: [u8; 8],
    pub flows: [u8; 8],
}

impl Ranges {
    pub fn of(scopes: &Scopes, left_out: &BTreeSet<Vec<u8>>) -> Self {
        let hash = |scopes: &Scopes| {
            let mut text = Vec::new();
            put_table(&mut text, scopes, |out, flow| {
                out.extend([flow.reads, flow.writes].map(u8::from))
            });
            put_list(&mut text, left_out, |out, tree| put_string(out, tree));
            short_hash(&text)
        };
        Self { keys: hash(&scopes.map(|flow| flow.as_read())), flows: hash(scopes) }
    }
}

pub(super) fn short_hash(bytes: &[u8]) -> [u8; 8] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

#[derive(Clone)]
pub(super) struct Bookmark {
    pub ranges: Ranges,
    pub place: Place,
    pub settled: Vec<Id>,
    pub leftovers: Leftovers,
    /// The archive as the sync left it. Its packs were all read, though some may not be settled yet.
    pub view: View,
    /// The packs and the heads that this store has written, and of which it has forgotten nothing.
    pub own: Vec<Id>,
    /// Whether the view's claims were found wrong, so that they need not be looked into again.
    pub is_disputed: bool,
    /// Whether listing the packs takes several requests.
    pub has_many_files: bool,
    /// Whether some of the view's packs were not there.
    pub had_damage: bool,
}

/// How an archive stands to a state of it that was seen earlier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    HasAll,
    /// It has lost files since, or no longer remembers so far back.
    Unknown,
    GoneBack,
}

impl Bookmark {
    pub fn sequel(&self, visit: &Visit, lineages: &mut Lineages, now: &Manifest) -> Result<Sequel> {
        let then = &self.view.state;
        if then.origin == now.origin && !now.lost.is_subset(&then.lost) {
            return Ok(Sequel::Unknown);
        } else if then.origin != now.origin
            || then.link.generation > now.link.generation
            || then.history_from > now.history_from
        {
            return Ok(Sequel::GoneBack);
        }
        let mut known = HashSet::<Id>::from_iter(
            now.packs.iter().map(|it| it.id).chain(now.retired.iter().copied()),
        );
        let (mut whole_from, mut packs) = (0, now.packs.clone());
        // The newest are the likeliest to cover them.
        while then.packs.iter().any(|pack| !known.contains(&pack.id))
            && let Some(pack) = packs.pop()
        {
            let lineage = lineages.of(visit, pack)?;
            known.extend(lineage.into_iter().flat_map(|it| it.ids()));
            whole_from = whole_from
                .max(lineage.map_or(if pack.is_merged { u64::MAX } else { 0 }, |it| it.whole_from));
        }
        let is_lacking = |pack: &Pack| !known.contains(&pack.id);
        // A merged pack may have been left out for another, but not what it was merged from.
        let mut witnesses =
            then.packs.iter().chain(then.newest.iter().filter(|_| now.lost.is_empty()));
        Ok(if !then.packs.iter().any(is_lacking) {
            Sequel::HasAll
        } else if witnesses
            .any(|pack| is_lacking(pack) && !pack.is_merged && pack.generation >= whole_from)
        {
            Sequel::GoneBack
        } else {
            Sequel::Unknown
        })
    }

    /// Goes on to a `view` in which this store has had some `packs` `merged`.
    pub fn follow_merge(&mut self, packs: &[Pack], merged: Pack, view: &View) {
        for ids in [&mut self.settled, &mut self.own] {
            if packs.iter().all(|pack| ids.contains(&pack.id)) {
                ids.retain(|id| packs.iter().all(|pack| pack.id != *id));
                ids.push(merged.id);
            }
        }
        self.own.push(view.state.link.id);
        self.view = view.clone();
    }

    pub fn encode(&self) -> Vec<u8> {
        let Self { ranges, leftovers, view, .. } = self;
        let flags = [
            leftovers.has_more_there,
            leftovers.has_more_here,
            leftovers.holds_more,
            self.is_disputed,
            self.has_many_files,
            self.had_damage,
        ];
        let mut out = [
            &[FORMAT][..],
            &ranges.keys,
            &ranges.flows,
            &self.place.to_bytes(),
            &flags.map(u8::from),
        ]
        .concat();
        for ids in [&self.settled, &self.own] {
            put_list(&mut out, ids, |out, id| out.extend(id.0));
        }
        for items in [&leftovers.doubtful, &leftovers.unsent] {
            put_list(&mut out, items, |out, item| put_string(out, item));
        }
        view.listing.put(&mut out);
        put_links(&mut out, &view.heads);
        view.state.put(&mut out);
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Violation> {
        let input =
            &mut Input(bytes.strip_prefix(&[FORMAT]).ok_or(Violation::Malformed("bookmark"))?);
        let ranges = Ranges { keys: input.array("bookmark")?, flows: input.array("bookmark")? };
        let place = Place::from_bytes(input.array("bookmark")?);
        let [has_more_there, has_more_here, holds_more, is_disputed, has_many_files, had_damage] =
            input.array("bookmark")?.map(|it| it != 0);
        let (settled, own) =
            (take_list(input, MAX_IDS, Id::take)?, take_list(input, MAX_IDS, Id::take)?);
        let mut items = || {
            take_list(input, MAX_LEFTOVERS, |it| Ok(it.string(MAX_ITEM_BYTES, "item")?.to_vec()))
        };
        let leftovers = Leftovers {
            doubtful: items()?,
            unsent: items()?,
            has_more_there,
            has_more_here,
            holds_more,
        };
        let listing = Listing::take(input)?;
        let heads = take_links(input)?;
        let view = View::of(Manifest::take(input)?, heads, listing);
        Ok(Self {
            ranges,
            place,
            settled,
            leftovers,
            view,
            own,
            is_disputed,
            has_many_files,
            had_damage,
        })
    }
}
