//! What an archive would say of itself if it were a store, and what it takes over of a store's word.

use super::meeting::Meeting;
use crate::archive::format::{Manifest, Sent};
use crate::archive::packs::Rules;
use crate::record::{DOCUMENTS, Version};
use crate::store::Store;
use crate::store::replica::{Horizon, Inventory, Lack, PerTree, Scopes};
use crate::sync::Solo;

/// A tree that has no records in the archive settles conflicts there as it does in the store.
pub(super) fn add_own_trees(rules: &mut Rules, store: &Store, ours: &Inventory) {
    let merges = ours.merges.iter().map(|(tree, (name, _))| (tree, &name[..]));
    for (tree, name) in merges.chain(ours.documents.iter().map(|tree| (tree, DOCUMENTS))) {
        rules.trees.entry(tree.clone()).or_insert_with(|| Some(name.to_owned()));
    }
    rules.functions = store.merge_functions(&rules.trees);
}

pub(super) fn inventory(state: &Manifest, rules: &Rules, scopes: &Scopes) -> Inventory {
    let mut theirs = Inventory::with_tables();
    for (tree, policy) in rules.trees.iter().filter(|(tree, _)| scopes.has_tree(tree)) {
        match policy {
            Some(name) if name == DOCUMENTS => theirs.add_documents(tree),
            Some(name) => drop(theirs.merges.insert(tree.clone(), (name.clone(), true))),
            None => {}
        }
    }
    let lacks =
        state.sent.map(|sent| if *sent == Sent::All { Lack::Nothing } else { Lack::LeftOut });
    (theirs.horizons, theirs.lacks) = (clipped(&state.horizons, scopes), clipped(&lacks, scopes));
    theirs
}

/// Notes in `manifest` where the records that it adds come from.
pub(super) fn note_sent(manifest: &mut Manifest, meeting: &Meeting<'_>) {
    for tree in &meeting.findings.trees {
        manifest.trees.insert(tree.clone(), meeting.rules.policy(tree).map(str::to_owned));
    }
    let share =
        written(&meeting.solo).zip(&meeting.solo.ours().lacks, |is_written, lack| match lack {
            _ if !is_written => Sent::Nothing,
            Lack::LeftOut => Sent::Part,
            _ => Sent::All,
        });
    manifest.sent = manifest.sent.zip(&share, |one, other| *one.max(other));
}

/// Has `manifest` adopt the store's horizons. As in a store, one is firm only once no record is held back or
/// stranded between the two. Unlike a store, the archive drops no tombstone.
pub(super) fn adopt_horizons(manifest: &mut Manifest, meeting: &Meeting<'_>) {
    let Meeting { store, solo, rules, findings, .. } = meeting;
    let (ours, now) = (solo.ours(), store.now());
    let is_firm = ours.has_tables && findings.leftovers.has_all() && findings.held == [0; 2];
    let mut told = ours.horizons.zip(&written(solo), |horizon, is_written| {
        match *is_written && horizon.at <= now {
            true => Horizon { firm: if is_firm { horizon.firm } else { Version::MIN }, ..*horizon },
            false => Horizon::default(),
        }
    });
    told.named.retain(|tree, _| rules.policy(tree).is_none_or(|name| name == DOCUMENTS));
    manifest.horizons = rules.horizons.zip(&told, Horizon::raised);
}

/// Whether a store that has all records of a state, and no others, has just the tombstones that count there.
pub(super) fn is_alike(ours: &Inventory, solo: &Solo, state: &Manifest) -> bool {
    let at =
        |horizons: &PerTree<Horizon>| clipped(horizons, solo.scopes()).map(|horizon| horizon.at);
    ours.weak == Version::MIN
        && solo.left_out().is_empty()
        && at(&ours.horizons) == at(&state.horizons)
}

fn written(solo: &Solo) -> PerTree<bool> {
    let mut written = solo.scopes().map(|flow| flow.writes);
    solo.left_out().iter().for_each(|tree| written.insert(tree, Default::default()));
    written
}

fn clipped<T: Copy + Default + PartialEq>(table: &PerTree<T>, scopes: &Scopes) -> PerTree<T> {
    table.zip(scopes, |value, flow| if flow.is_any() { *value } else { T::default() })
}
