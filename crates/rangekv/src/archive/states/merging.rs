//! Making one state of the manifests of writers that did not know of each other. It has all their packs,
//! less those that a merged one covers. Which manifest came first makes no difference.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};

use super::damage_apart;
use crate::archive::files::Visit;
use crate::archive::format::{Id, Lineage, Manifest, Pack};
use crate::archive::packs::PackReader;
use crate::error::Result;
use crate::store::replica::Horizon;

/// The lineages that one job has read.
#[derive(Default)]
pub(in crate::archive) struct Lineages(HashMap<Id, Option<Lineage>>);

impl Lineages {
    /// `None` for a pack that is not merged, or is missing or damaged. Whoever needs it finds that out.
    pub fn of(&mut self, visit: &Visit, pack: Pack) -> Result<Option<&Lineage>> {
        if !pack.is_merged {
            return Ok(None);
        }
        Ok(match self.0.entry(pack.id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert(damage_apart(PackReader::new(visit, pack).lineage())?.ok())
            }
        }
        .as_ref())
    }

    /// Its link is the highest of theirs, with the latest of their times.
    pub fn merge(&mut self, visit: &Visit, mut heads: Vec<Manifest>) -> Result<Manifest> {
        heads.sort_by_key(|head| head.link);
        let mut state = heads.pop().unwrap_or_default();
        if !heads.is_empty() {
            state.claims.clear();
        } else if !state.is_untidy {
            return Ok(state);
        }
        state.is_untidy = false;
        let mut packs = BTreeSet::from_iter(std::mem::take(&mut state.packs));
        for head in heads {
            state.link.time = state.link.time.max(head.link.time);
            state.newest = state.newest.max(head.newest);
            state.history_from = state.history_from.max(head.history_from);
            state.horizons = state.horizons.zip(&head.horizons, Horizon::raised);
            state.sent = state.sent.zip(&head.sent, |one, other| *one.max(other));
            for (tree, policy) in head.trees {
                let known = state.trees.entry(tree).or_default();
                *known = policy.max(known.take());
            }
            if state.scheme.is_empty() {
                state.scheme = head.scheme;
            }
            let retired =
                Vec::from_iter(head.retired.into_iter().filter(|it| !state.retired.contains(it)));
            state.retired.extend(retired);
            state.lost.extend(head.lost);
            packs.extend(head.packs);
        }
        // A pack is only ever left out for a higher one, so no two can be left out for each other.
        let mut gone = HashSet::<Id>::from_iter(state.lost.iter().chain(&state.retired).copied());
        let mut kept_lineages: Vec<HashSet<Id>> = Vec::new();
        for pack in packs.into_iter().rev() {
            let lineage = if state.lost.contains(&pack.id) { None } else { self.of(visit, pack)? };
            let is_redundant =
                |it: &Lineage| kept_lineages.iter().any(|kept| it.beyond(kept).is_empty());
            match lineage {
                _ if gone.contains(&pack.id) => {}
                Some(lineage) if is_redundant(lineage) => {
                    // A head that comes late may name one that only this covers, once both have been pruned.
                    let is_covered = |id: &Id| kept_lineages.iter().any(|kept| kept.contains(id));
                    let mut only = Vec::from_iter(
                        lineage
                            .packs()
                            .filter(|it| !is_covered(&it.id) && !state.retired.contains(&it.id)),
                    );
                    only.sort();
                    state.retired.extend(only.iter().chain([&pack]).map(|pack| pack.id));
                }
                _ => {
                    state.packs.push(pack);
                    state.is_untidy |= pack.is_merged && lineage.is_none();
                    kept_lineages.extend(lineage.map(|it| it.ids().collect()));
                }
            }
            gone.extend(lineage.into_iter().flat_map(Lineage::ids));
        }
        state.packs.reverse();
        state.retired.drain(..state.retired.len().saturating_sub(Manifest::MAX_RETIRED));
        Ok(state)
    }
}
