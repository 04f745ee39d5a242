//! Which damaged files a store may have an archive do without, by sending all that it has.
//!
//! It must be known to have every record of the file, or one that beats it. It is if it has written the file
//! itself, or has had all of the archive, and has forgotten nothing since. A store that merely has many
//! records proves nothing.

use std::collections::BTreeSet;

use super::bookmark::Bookmark;
use super::pass::Passed;
use super::survey::Survey;
use crate::archive::format::{Id, Sent};
use crate::archive::states::View;
use crate::error::{DamagedFile, Result};
use crate::record::Version;
use crate::store::Store;
use crate::store::replica::{Forest, Scopes};

/// Publishes again what the store remembers of heads that cannot be read, and gives how many they are. That needs
/// no proof: their packs are then part of the state again, and any that is missing is named like another.
pub(super) fn replace_heads(store: &Store, survey: &mut Survey, view: &mut View) -> Result<u64> {
    let remembers = |bookmark: &Bookmark, id: &Id| {
        bookmark.own.contains(id) || bookmark.view.heads.iter().any(|it| it.id == *id)
    };
    let Some(bookmark) =
        survey.bookmarks.iter_mut().find(|it| ids(&view.damage).any(|id| remembers(it, &id)))
    else {
        return Ok(0);
    };
    let lost = Vec::from_iter(ids(&view.damage).filter(|id| remembers(bookmark, id)));
    let (remembered, mut both) = (&bookmark.view, view.clone());
    both.state =
        survey.lineages.merge(&survey.visit, vec![view.state.clone(), remembered.state.clone()])?;
    both.heads =
        Vec::from_iter(BTreeSet::from_iter(view.heads.iter().chain(&remembered.heads).copied()));
    let mut manifest = both.next_manifest(store.now())?;
    manifest.do_without(lost.iter().copied());
    view.publish(&survey.visit, manifest)?;
    // Nothing that it has settled is lost with them.
    bookmark.view.state.lost.extend(&lost);
    Ok(lost.len() as u64)
}

/// Of the present state's packs, once the store has `passed` with nothing held back.
pub(super) fn replaceable_packs(
    (store, scopes): (&Store, &Scopes),
    survey: &Survey,
    view: &View,
    passed: &Passed,
) -> Result<Vec<Id>> {
    let mut damaged = Vec::from_iter(
        view.state.packs.iter().map(|pack| pack.id).filter(|id| survey.is_damaged(*id)),
    );
    if damaged.is_empty() {
        return Ok(damaged);
    }
    let (forest, ours) = Forest::open(store, scopes, true)?;
    let since = passed.bookmark.as_ref().map(|it| forest.locate(it.place)).transpose()?.flatten();
    let has_forgotten =
        since.map_or(Ok(ours.has_forgotten()), |since| forest.has_gaps(since, scopes))?;
    // A tombstone of its own pack that it has purged since can be made again only if it has all else.
    let has_own = passed.has_all || !(ours.has_purged() || ours.weak > Version::MIN);
    let is_own =
        |id: &Id| has_own && passed.bookmark.iter().any(|bookmark| bookmark.own.contains(id));
    damaged.retain(|id| !has_forgotten && ((passed.has_all && covers(scopes, view)) || is_own(id)));
    Ok(damaged)
}

/// The packs that cannot just be late, or have been pruned by someone whose new files are: the store has seen them
/// there, and no manifest has gone. A sync replaces only these without being asked to.
pub(super) fn seen_packs(survey: &Survey, view: &View) -> Vec<Id> {
    let is_explained = view.heads.len() == 1 && view.state.sum == view.listing.sum;
    let bookmarks = survey
        .bookmarks
        .iter()
        .filter(|it| !it.had_damage && (is_explained || it.view.listing.sum == view.listing.sum));
    bookmarks.flat_map(|bookmark| &bookmark.view.state.packs).map(|pack| pack.id).collect()
}

/// The damaged files that the state of `view` does not need. No store has the past states that do.
pub(super) fn past_damage(survey: &Survey, view: &View) -> Vec<Id> {
    let present = Vec::from_iter(ids(&survey.present_damage(view)));
    ids(&survey.damage)
        .filter(|id| !present.contains(id) && !view.state.lost.contains(id))
        .collect()
}

/// Whether `scopes` write every key that the archive has.
fn covers(scopes: &Scopes, view: &View) -> bool {
    view.state
        .sent
        .zip(scopes, |sent, flow| *sent == Sent::Nothing || flow.writes)
        .values()
        .all(|it| *it)
}

fn ids(files: &[DamagedFile]) -> impl Iterator<Item = Id> {
    files.iter().filter_map(|file| Id::of_file(&file.name))
}
