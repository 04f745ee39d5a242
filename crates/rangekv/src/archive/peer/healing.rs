//! Which damaged files a store may have an archive do without, by sending all that it has.
//!
//! It must be known to have every record of the file, or one that beats it. It is if it has written the file
//! itself, or has had all of the archive, and has forgotten nothing since. A store that merely has many
//! records proves nothing.

use super::bookmark::Ranges;
use super::pass::Passed;
use super::survey::Survey;
use crate::archive::format::{Id, Sent};
use crate::archive::states::View;
use crate::error::{DamagedFile, Result};
use crate::record::Version;
use crate::store::Store;
use crate::store::replica::{Forest, Scopes};

/// Of the manifests that may be heads and cannot be read.
pub(super) fn replaceable_heads(
    store: &Store,
    scopes: &Scopes,
    survey: &Survey,
    view: &View,
) -> Result<Vec<Id>> {
    let mut replaceable = Vec::new();
    if view.damage.is_empty() {
        return Ok(replaceable);
    }
    let ((forest, _), ranges) =
        (Forest::open(store, scopes, true)?, Ranges::of(scopes, &Default::default()));
    for bookmark in survey.bookmarks.iter().filter(|it| it.ranges.keys == ranges.keys) {
        let Some(since) = forest.locate(bookmark.place)? else { continue };
        let had_all = bookmark.leftovers.has_all() && covers(scopes, &bookmark.view);
        let is_had = |id: &Id| {
            (bookmark.own.contains(id) && bookmark.ranges == ranges)
                || (had_all && bookmark.view.heads.iter().any(|head| head.id == *id))
        };
        if !forest.has_gaps(since, scopes)? {
            replaceable.extend(ids(&view.damage).filter(is_had));
        }
    }
    Ok(replaceable)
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
