//! What one side of a sync says of its trees, and what follows from that for a record.
//!
//! All of it is clipped to the sync's scopes, as the bounds in a table are other clients' keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rangekv_tree::Snapshot;

use super::old;
use super::row::{Fill, Horizon, Lack, Row};
use super::spans::MAX_SPANS;
use super::table::{self, Counts, Table};
use crate::error::{Error, Result};
use crate::record::{DOCUMENTS, EvictionMark, Policy, Precedence, Rule, Version, Window};
use crate::report::Side;
use crate::store::Shared;
use crate::store::handle::Store;
use crate::store::scope::Scopes;
use crate::store::steps::{PerTree, Step, Steps};

/// What one side says of its store, within the scopes.
#[derive(Default)]
pub(crate) struct Inventory {
    pub records: u64,
    /// Whether the side keeps horizons by range, and so knows which of them are firm. Any other
    /// calls them all firm, unless it knows that it is partial.
    pub has_tables: bool,
    /// Whether the side may lack records that are in scope, and whether it has more outside it.
    pub may_lack: bool,
    pub has_more: bool,
    /// Whether syncs have shown it to be full in all of the scope.
    pub is_full: bool,
    /// The name of each merge function, and whether the side can apply it.
    pub merges: BTreeMap<Vec<u8>, (String, bool)>,
    /// The trees that hold documents, or that have no records and are agreed to hold them.
    pub documents: Arc<BTreeSet<Vec<u8>>>,
    pub horizons: PerTree<Horizon>,
    /// The side holds back nothing that is newer than this and than its horizon.
    pub weak: Version,
    pub lacks: PerTree<Lack>,
    /// The rest is known only of this side.
    pub(super) rows: PerTree<Row>,
    pub(super) counts: Counts,
    /// Of an older format's trees that have forgotten records.
    pub(super) marks: BTreeMap<Vec<u8>, EvictionMark>,
}

/// How a record of ours stands with a peer that lacks its key.
pub(crate) enum Lateness {
    InTime,
    /// The peer has purged past it, and accepts versions from this one on.
    Before(Version),
    /// The peer's horizon is ahead of our clock, so one of the two clocks is wrong. By such a horizon
    /// even our newest writes are late, and no version that we could honestly give them would do.
    Doubtful,
}

impl Inventory {
    /// That of this store, with no record counted and no merge function listed yet.
    pub(in crate::store) fn of(snapshot: &Snapshot, scopes: &Scopes) -> Result<Self> {
        let rows = table::read(snapshot, scopes)?;
        let weak = rows.values().filter(|row| row.weak > row.horizon.at).map(|row| row.weak).max();
        let mut inventory = Self {
            has_tables: snapshot.format() >= 3,
            is_full: rows
                .zip(scopes, |row, flow| row.fill == Fill::Full || !flow.is_any())
                .values()
                .all(|it| *it),
            horizons: rows.map(|row| row.horizon),
            weak: weak.unwrap_or_default(),
            lacks: rows.map(|row| row.fill.lack()),
            rows,
            counts: Counts::of(snapshot)?,
            ..Self::default()
        };
        if !inventory.has_tables {
            inventory.marks = old::marks(snapshot, inventory.evicted_trees().map(|it| it.0))?;
        }
        Ok(inventory)
    }

    /// That of a peer which keeps horizons by range, with nothing said yet.
    pub fn with_tables() -> Self {
        Self { has_tables: true, ..Self::default() }
    }

    pub(in crate::store) fn add_merge(&mut self, shared: &Shared, tree: &[u8], note: &[u8]) {
        let policy = Policy::decode(note);
        let able = shared.merge_function(tree, &policy).is_ok();
        if policy.documents {
            self.add_documents(tree);
        }
        self.merges.extend(policy.merge.map(|name| (tree.to_vec(), (name, able))));
    }

    pub fn add_documents(&mut self, tree: &[u8]) {
        Arc::make_mut(&mut self.documents).insert(tree.to_vec());
    }

    /// Notes what a peer that gets this store's records cannot otherwise know of them, once they
    /// are counted. An answerer has to tell a device that syncs all it has from a hub that fills it.
    pub(in crate::store) fn note_rest(
        &mut self,
        snapshot: &Snapshot,
        scopes: &Scopes,
        is_initiator: bool,
    ) -> Result<()> {
        if is_initiator && self.has_tables {
            self.doubt_joined_spans(snapshot)?;
        }
        let is_left_out = self.lacks.values().any(|lack| *lack == Lack::LeftOut);
        let matters = (is_initiator || self.records == 0) && !scopes.is_everything();
        let has_others = matters && has_outside(snapshot, scopes, 1)?;
        let is_whole = matters && !table::has_left_out(snapshot)?;
        self.has_more = is_initiator && has_others && (is_whole || self.has_tables);
        self.may_lack = is_left_out
            || (is_whole && self.records == 0 && !has_others)
            || (is_initiator && self.evicted_trees().next().is_some());
        Ok(())
    }

    /// A store that starts a sync, and that none has shown to be full, may be a device. It can vouch for
    /// the keys of its own tombstones, but not for those between them.
    fn doubt_joined_spans(&mut self, snapshot: &Snapshot) -> Result<()> {
        for (tree, rows) in &self.rows.named {
            // Spans are joined only when there are too many.
            if Table::of(snapshot, Some(tree))?.bounds() < MAX_SPANS as u64 {
                continue;
            }
            let mut horizons = Steps::default();
            for Step { from, to, value: row } in rows.iter() {
                let is_one_key = to.and_then(|to| to.strip_suffix(&[0])) == Some(from);
                let is_sure = is_one_key || row.fill != Fill::Assumed;
                let firm = if is_sure { row.horizon.firm } else { Version::MIN };
                horizons.push(from, Horizon { firm, ..row.horizon });
            }
            self.horizons.insert(tree, horizons);
        }
        Ok(())
    }

    /// Leaves no bound inside the `hidden` ranges, as bounds are made from keys.
    pub fn blur(&mut self, hidden: &PerTree<bool>) {
        let all = self.horizons.clone();
        (self.horizons, self.lacks) =
            (blurred(&all, hidden, Horizon::lowered), blurred(&self.lacks, hidden, Lack::max));
        let lost = all.zip(&self.horizons, |old, new| (old.at > new.at).then_some(old.at));
        self.weak = lost.values().flatten().copied().fold(self.weak, Version::max);
    }

    /// Whether it has nothing in scope, and nothing shows that it would have had what there is.
    pub(super) fn is_empty_part(&self) -> bool {
        self.records == 0 && self.may_lack
    }

    /// The trees that have forgotten records. With each is a version that none of those which it has
    /// lost to damage is above, or zero.
    pub fn evicted_trees(&self) -> impl Iterator<Item = (&[u8], Version)> {
        self.lacks.named.keys().filter_map(|tree| match self.worst_lack(tree) {
            Lack::Lost(newest) => Some((&tree[..], newest)),
            lack => (lack == Lack::Forgotten).then_some((&tree[..], Version::MIN)),
        })
    }

    pub(super) fn worst_lack(&self, tree: &[u8]) -> Lack {
        self.lacks.of(tree).values().copied().max().unwrap_or_default()
    }

    /// Fails if the side has no record in place of `ours`, or only an older one, and may have lost it.
    pub fn check_not_lost(
        &self,
        tree: &[u8],
        key: &[u8],
        ours: Precedence,
        theirs: Option<Version>,
    ) -> Result<()> {
        let is_missing = theirs.map_or(ours.live, |theirs| theirs < ours.version);
        match is_missing && *self.lacks.get(tree, key) >= Lack::Lost(ours.version) {
            true => Err(Error::LostAtSource { tree: tree.to_vec(), key: key.to_vec() }),
            false => Ok(()),
        }
    }

    /// Whether a peer that was told this may be shown the snapshot of a `later` one: the store has
    /// not lost anything since that this would vouch for.
    pub fn still_holds(&self, later: &Self) -> bool {
        // A range counts as left out while a sync fills it, and also once a mirror has thinned it.
        let is_filling = self.records == 0 || (later.records > self.records && !self.has_purged());
        let is_worse = |old: &Row, new: &Row| {
            new.horizon.at < old.horizon.at
                || new.horizon.firm < old.horizon.firm
                || (new.fill.lack() > old.fill.lack() && !is_filling)
        };
        (&self.merges, &self.marks, self.counts.forgettings, self.has_tables)
            == (&later.merges, &later.marks, later.counts.forgettings, later.has_tables)
            && later.documents.is_subset(&self.documents)
            && !self.rows.zip(&later.rows, is_worse).values().any(|it| *it)
    }

    pub fn has_forgotten(&self) -> bool {
        self.lacks.values().any(|lack| *lack >= Lack::Forgotten)
    }

    pub fn has_purged(&self) -> bool {
        !self.horizons.named.is_empty()
    }

    /// The side may hold back a live record that is older than this, if it lacks the key.
    pub fn late_before(&self, tree: &[u8], key: &[u8]) -> Version {
        self.horizons.get(tree, key).at.max(self.weak)
    }

    /// Whether a full replica would have had a record of `version`, and has deleted it if it lacks it.
    pub fn has_deleted(&self, tree: &[u8], key: &[u8], version: Version) -> bool {
        version < self.horizons.get(tree, key).firm
    }

    /// Of a record in `store`, with the peer that has this inventory.
    pub fn lateness(&self, store: &Store, tree: &[u8], key: &[u8], version: Version) -> Lateness {
        match self.late_before(tree, key) {
            horizon if version >= horizon => Lateness::InTime,
            horizon if horizon > store.now() => Lateness::Doubtful,
            horizon => Lateness::Before(horizon),
        }
    }

    /// The versions that a key of `store`, whose inventory this is, accepts from a peer.
    pub fn window(&self, store: &Store, tree: &[u8], key: &[u8], rule: Rule) -> Window {
        let (row, latest) = (self.rows.get(tree, key), store.shared.latest_accepted());
        let has_documents = self.documents.contains(tree);
        Window {
            rule,
            horizon: row.horizon.at,
            late_before: row.late_before(),
            latest,
            has_documents,
        }
    }

    /// The horizon that holds for all of a tree's keys in `scopes`, which is all that the older
    /// formats and protocols can take.
    pub fn whole_horizon(&self, tree: &[u8], scopes: &Scopes) -> Version {
        let horizons =
            self.horizons.of(tree).zip(scopes.of(tree), |it, flow| flow.is_any().then_some(it.at));
        horizons.values().flatten().copied().min().unwrap_or_default()
    }

    /// What this side tells a peer of an older protocol as each tree's horizon.
    pub fn whole_horizons(&self, scopes: &Scopes) -> BTreeMap<Vec<u8>, Version> {
        let horizon = |tree: &[u8]| match self.has_tables {
            true => self.whole_horizon(tree, scopes),
            false => self.rows.of(tree).values().map(Row::late_before).max().unwrap_or_default(),
        };
        let all = self.rows.named.keys().map(|tree| (tree.clone(), horizon(tree)));
        all.filter(|(_, horizon)| *horizon != Version::MIN).collect()
    }

    /// Fails if a tree has a merge function, so that none of its records may be forgotten.
    pub fn check_evictable(&self) -> Result<()> {
        self.merges
            .keys()
            .next()
            .map_or(Ok(()), |tree| Err(Error::MergeEvict { tree: tree.clone() }))
    }

    /// The name of the tree's merge function, and whether the side has the function.
    pub fn merge(&self, tree: &[u8]) -> Option<(&str, bool)> {
        self.merges.get(tree).map(|(name, able)| (&name[..], *able))
    }

    /// If no records of `tree` can pass between this side and the peer: the name of its merge
    /// function, and a side that lacks that.
    pub fn lacks_merge<'a>(&'a self, theirs: &'a Self, tree: &[u8]) -> Option<(&'a str, Side)> {
        match (self.merge(tree), theirs.merge(tree)) {
            (None, None) => match [self, theirs].map(|side| side.documents.contains(tree)) {
                [true, false] => Some((DOCUMENTS, Side::There)),
                [false, true] => Some((DOCUMENTS, Side::Here)),
                _ => None,
            },
            (Some((name, false)), _) | (None, Some((name, _))) => Some((name, Side::Here)),
            (Some((name, true)), theirs) => {
                (theirs != Some((name, true))).then_some((name, Side::There))
            }
        }
    }

    /// Whether `policy` names the merge function that the tree had, or like it none.
    pub(in crate::store) fn has_merge(&self, tree: &[u8], policy: &Policy) -> bool {
        self.merge(tree).map(|(name, _)| name) == policy.merge.as_deref()
            && self.documents.contains(tree) == policy.documents
    }

    /// Whether a later `snapshot` of the store has the horizons that it had. In an older format it
    /// is enough to look at the `written` trees.
    pub(in crate::store) fn has_horizons_of(
        &self,
        snapshot: &Snapshot,
        scopes: &Scopes,
        written: &[Vec<u8>],
    ) -> Result<bool> {
        if snapshot.format() >= 3 {
            return Ok(self.has_tables
                && (Counts::of(snapshot)?.horizon_changes == self.counts.horizon_changes
                    || table::read(snapshot, scopes)?.map(|row| row.horizon)
                        == self.rows.map(|row| row.horizon)));
        }
        for tree in written {
            let had = self.rows.of(tree).values().map(Row::late_before).max();
            if Some(Policy::decode(snapshot.tree(tree)?.note()).horizon) != had {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// `table` with one value for each of the `hidden` ranges.
fn blurred<T: Copy + Default + PartialEq>(
    table: &PerTree<T>,
    hidden: &PerTree<bool>,
    join: impl Fn(T, T) -> T,
) -> PerTree<T> {
    let blur = |steps: &Steps<T>, hidden: &Steps<bool>| {
        let mut joined = Steps::default();
        for Step { from, to, .. } in hidden.set() {
            joined.append(from, to, steps.within(from, to).map(|it| *it.value).reduce(&join));
        }
        steps.zip(&joined, |own, joined| joined.unwrap_or(*own))
    };
    let mut blurred = PerTree::new(blur(&table.others, &hidden.others));
    for tree in table.named.keys().chain(hidden.named.keys()) {
        blurred.insert(tree, blur(table.of(tree), hidden.of(tree)));
    }
    blurred
}

/// Whether the store has at least so many `records` outside `scopes`.
pub(super) fn has_outside(snapshot: &Snapshot, scopes: &Scopes, records: u64) -> Result<bool> {
    if scopes.is_everything() {
        return Ok(false);
    }
    let mut outside = 0;
    for name in snapshot.tree_names()? {
        let tree = snapshot.tree(&name)?;
        outside += tree.counts().all;
        for range in scopes.of(&name).set() {
            outside -= tree.range_summary(range.from, range.to)?.count;
        }
        if outside >= records {
            return Ok(true);
        }
    }
    Ok(false)
}
