//! All manifests of an archive, in time. The state as of some time is the merge of those up to then.
//!
//! A manifest's time is its writer's wall clock. One that was slow counts as just after what it has merged,
//! and one that was fast counts with what has merged it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Duration;

use super::merging::Lineages;
use super::view::View;
use super::{check_undamaged, read_beside_others, read_manifest};
use crate::archive::files::Visit;
use crate::archive::format::{Id, Link, MANIFESTS, MISSING, Manifest, Pack};
use crate::error::{ArchiveError, DamagedFile, Result};
use crate::record::Version;

/// A clock that is ahead by more than this is taken to be wrong.
pub(in crate::archive) const MAX_SKEW: Duration = Duration::from_secs(60 * 60);

/// What is kept in memory of a manifest.
#[derive(Default)]
pub(in crate::archive) struct Node {
    pub link: Link,
    /// From when on it counts.
    pub time: Version,
    pub parents: Vec<Link>,
    pub added: u64,
    pub is_new_state: bool,
    pub history_from: Version,
    pub packs: Vec<Pack>,
    /// Why it cannot be read, if so.
    pub damage: Vec<DamagedFile>,
}

pub(in crate::archive) struct History {
    pub view: View,
    /// By generation and id, so that each comes after its parents.
    pub nodes: BTreeMap<(u64, Id), Node>,
    /// From when, and until when, a head is lost or has a lost pack.
    lost_spans: Vec<(Version, Option<Version>)>,
}

impl History {
    pub fn read(visit: &Visit, lineages: &mut Lineages, now: Version) -> Result<Self> {
        let view = View::look_through(visit, lineages, None)?;
        let files = if visit.is_static() { Vec::new() } else { visit.list(MANIFESTS, "")? };
        let listed = files.iter().filter_map(|file| Link::parse_name(&file.name));
        // Those that have come since the look, or that it could not merge, are no part of it.
        let is_odd = |link: &Link| view.damage.iter().any(|file| file.name == link.name());
        let is_left_out = |link: &Link| is_odd(link) || view.state.lost.contains(&link.id);
        let listed =
            listed.filter(|link| link.generation < view.next_generation() && !is_left_out(link));
        let mut wanted = BTreeMap::from_iter(listed.map(|link| (key(&link), None)));
        wanted.extend(view.heads.iter().map(|link| (key(link), Some(link.time))));
        let mut nodes = BTreeMap::new();
        // With each is the earliest time that the hint or a manifest has given for it.
        while let Some(((generation, id), named)) = wanted.pop_last() {
            let link = Link { generation, id, time: named.unwrap_or_default() };
            let node = match read_beside_others(visit, link, true)? {
                Ok(it) if it.origin != view.state.origin && !it.packs.is_empty() => continue,
                Ok(Manifest {
                    link, parents, added, is_new_state, history_from, packs, ..
                }) => {
                    // Its child is far earlier, and yet fits in with its parents, so that one's clock is the right one.
                    let fits =
                        |child| parents.iter().all(|it| it.time > Version::MIN && it.time <= child);
                    let present = named.filter(|child| fits(*child)).unwrap_or(now).min(now);
                    let is_ahead = link.time > present.saturating_add(MAX_SKEW);
                    let time = if is_ahead { named.unwrap_or(now).min(now) } else { link.time };
                    Node {
                        link,
                        time,
                        parents,
                        added,
                        is_new_state,
                        history_from,
                        packs,
                        damage: Vec::new(),
                    }
                }
                Err(damage) => {
                    let history_from = view.state.history_from;
                    let is_old = named.is_none()
                        || (history_from > Version::MIN && link.time <= history_from);
                    if is_old && damage.iter().all(|file| file.problem == MISSING) {
                        continue;
                    }
                    Node {
                        link,
                        time: link.time,
                        is_new_state: named.is_some(),
                        damage,
                        ..Node::default()
                    }
                }
            };
            for parent in &node.parents {
                let (known, time) =
                    (wanted.entry(key(parent)).or_default(), parent.time.min(node.time));
                *known = Some(known.map_or(time, |known: Version| known.min(time)));
            }
            nodes.insert((generation, id), node);
        }
        let mut history = Self { view, nodes, lost_spans: Vec::new() };
        history.put_in_order();
        history.find_lost_spans();
        Ok(history)
    }

    fn put_in_order(&mut self) {
        let floor = self.view.state.history_from;
        // A prune that was cut short may leave some from before the floor, whose parents are gone too.
        let bases = self.nodes.values().filter(|node| node.history_from == floor);
        let first_after = bases.map(|node| node.link.generation).min().unwrap_or_default();
        for key_of_node in Vec::from_iter(self.nodes.keys().copied()) {
            let node = &self.nodes[&key_of_node];
            let pruned = if node.link.generation < first_after { Version::MIN } else { floor };
            let times =
                node.parents.iter().map(|it| self.nodes.get(&key(it)).map_or(pruned, |it| it.time));
            let latest = times.max().unwrap_or_default();
            if let Some(node) = self.nodes.get_mut(&key_of_node).filter(|node| node.time < latest) {
                node.time = latest.saturating_add(Duration::from_micros(node.is_new_state.into()));
            }
        }
    }

    fn find_lost_spans(&mut self) {
        let (lost, mut merged_at) = (&self.view.state.lost, HashMap::new());
        let mut spans = Vec::new();
        for node in self.nodes.values().rev() {
            for parent in &node.parents {
                merged_at
                    .entry(parent.id)
                    .and_modify(|at| *at = node.time.min(*at))
                    .or_insert(node.time);
            }
            if !node.damage.is_empty() || node.packs.iter().any(|pack| lost.contains(&pack.id)) {
                spans.push((node.time, merged_at.get(&node.link.id).copied()));
            }
        }
        spans.sort();
        spans.dedup_by(|next, span| {
            let joins = span.1.is_none_or(|end| next.0 <= end);
            span.1 =
                if joins { span.1.zip(next.1).map(|(one, other)| one.max(other)) } else { span.1 };
            joins
        });
        self.lost_spans = spans;
    }

    /// The manifests up to `time` that no other of them has merged.
    pub fn heads_at(&self, time: Version) -> Vec<&Node> {
        let early = || self.nodes.values().filter(|node| node.time <= time);
        let merged =
            HashSet::<Id>::from_iter(early().flat_map(|node| &node.parents).map(|it| it.id));
        early().filter(|node| !merged.contains(&node.link.id)).collect()
    }

    /// The times of the states that can be had, each with the records that were added then.
    pub fn times(&self) -> BTreeMap<Version, u64> {
        let (floor, mut times) = (self.view.state.history_from, BTreeMap::<_, u64>::new());
        for node in self.nodes.values().filter(|node| node.is_new_state && node.time > floor) {
            let added = times.entry(node.time).or_default();
            *added = added.saturating_add(node.added);
        }
        times.extend((floor > Version::MIN).then_some((floor, 0)));
        times
    }

    /// Whether a pack or a manifest of the state at `time` is known to be gone.
    pub fn is_lost_at(&self, time: Version) -> bool {
        self.lost_spans.iter().any(|(from, to)| *from <= time && to.is_none_or(|to| time < to))
    }

    pub fn state_at(
        &self,
        visit: &Visit,
        lineages: &mut Lineages,
        time: Version,
    ) -> Result<Manifest> {
        let heads = self.heads_at(time);
        heads.iter().try_for_each(|head| check_undamaged(&head.damage))?;
        let problem = match self.times().first_key_value() {
            Some((first, _)) if *first <= time => {
                let manifests = heads.iter().map(|head| read_manifest(visit, head.link));
                return lineages.merge(visit, manifests.collect::<Result<_>>()?);
            }
            None => "has no records yet",
            Some(_) if self.view.state.history_from > Version::MIN => {
                "has been pruned past that time; `rangekv archive list` shows the times that are left"
            }
            Some(_) => "had no records yet at that time; `rangekv archive list` shows when it had",
        };
        Err(ArchiveError::NoState { problem }.into())
    }

    /// The manifests that cannot be read, and are not known to be lost.
    pub fn damage(&self) -> Vec<DamagedFile> {
        let unread = self.kept().filter(|node| !self.view.state.lost.contains(&node.link.id));
        unread.flat_map(|node| &node.damage).chain(&self.view.damage).cloned().collect()
    }

    /// The manifests that a state which has not been pruned is made of.
    pub fn kept(&self) -> impl Iterator<Item = &Node> {
        let floor = self.view.state.history_from;
        let at_floor =
            HashSet::<Id>::from_iter(self.heads_at(floor).iter().map(|node| node.link.id));
        self.nodes
            .values()
            .filter(move |node| node.time > floor || at_floor.contains(&node.link.id))
    }

    /// The packs of those states, and the ids of all packs that the oldest one's cover.
    pub fn needed(
        &self,
        visit: &Visit,
        lineages: &mut Lineages,
    ) -> Result<(BTreeSet<Pack>, HashSet<Id>)> {
        let (floor, mut covered) = (self.view.state.history_from, HashSet::new());
        for pack in self.heads_at(floor).into_iter().flat_map(|node| &node.packs) {
            covered.extend(lineages.of(visit, *pack)?.into_iter().flat_map(|it| it.ids()));
        }
        let past = self.kept().flat_map(|node| &node.packs);
        let past = past
            .filter(|pack| !covered.contains(&pack.id) && !self.view.state.lost.contains(&pack.id));
        Ok((past.chain(&self.view.state.packs).copied().collect(), covered))
    }
}

fn key(link: &Link) -> (u64, Id) {
    (link.generation, link.id)
}
