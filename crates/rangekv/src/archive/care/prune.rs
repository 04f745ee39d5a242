//! Freeing the states before a time, which becomes the *floor*.
//!
//! A prune first adds: a base of the state at the floor, and a manifest of that time which has only the base.
//! To everyone else that is just one more writer. Every later state merges that manifest, and so does
//! without the packs that the base covers. Only then does it remove, so it can stop at any point.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, SystemTime};

use crate::archive::files::Visit;
use crate::archive::format::{DRAFT, Id, Link, MANIFESTS, Manifest, PACKS, Pack};
use crate::archive::packs::{Rules, merge};
use crate::archive::states::{
    History, Lineages, View, check_undamaged, damage_apart, write_manifest,
};
use crate::error::Result;
use crate::record::Version;

/// A file that nothing names may be of a writer that is still at work, or whose manifest is on its way.
const GRACE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// How often it starts again because another prune has removed what it was reading.
const TRIES: usize = 4;

/// What a [prune](crate::Archive::prune) did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PruneReport {
    /// The files that it removed.
    pub removed_files: u64,
    /// Their size.
    pub removed_bytes: u64,
    /// The size of what it wrote in their place.
    pub written_bytes: u64,
    /// The time of the oldest state that is left, if there is any state.
    pub oldest: Option<Version>,
}

pub(in crate::archive) fn prune(
    visit: &Visit,
    before: Version,
    now: Version,
) -> Result<PruneReport> {
    visit.check_writable()?;
    let mut damage = Vec::new();
    for _ in 0..TRIES {
        match damage_apart(raise_floor(visit, before, now))? {
            Ok(state) => return remove_unneeded(visit, state, now),
            Err(files) if files == damage => break,
            Err(files) => damage = files,
        }
    }
    check_undamaged(&damage).map(|()| PruneReport::default())
}

/// Gives the state that it has found, whose content is still the archive's unless someone else has written.
fn raise_floor(visit: &Visit, before: Version, now: Version) -> Result<View> {
    let lineages = &mut Lineages::default();
    let history = History::read(visit, lineages, now)?;
    check_undamaged(&history.view.damage)?;
    let mut times = history.times().into_keys().rev();
    let Some(floor) = times.find(|&time| time <= before && !history.is_lost_at(time)) else {
        return Ok(history.view);
    };
    let heads = history.heads_at(floor);
    if matches!(heads[..], [only] if only.history_from == floor && only.packs.len() < 2) {
        return Ok(history.view);
    }
    let state = history.state_at(visit, lineages, floor)?;
    let past = View::of(state, heads.iter().map(|head| head.link).collect(), Default::default());
    let mut manifest = Manifest { history_from: floor, ..past.next_manifest(floor)? };
    // A later manifest may name what only one of these covers, and they are about to go.
    let early = history.nodes.values().filter(|node| node.time <= floor);
    let mut redundant = BTreeSet::from_iter(
        early.flat_map(|node| &node.packs).filter(|pack| pack.is_merged).copied(),
    );
    for pack in &manifest.packs {
        let covered = HashSet::<Id>::from_iter(
            lineages.of(visit, *pack)?.into_iter().flat_map(|it| it.ids()),
        );
        redundant.retain(|other| {
            other != pack && !covered.contains(&other.id) && !manifest.lost.contains(&other.id)
        });
    }
    if manifest.packs.len() + redundant.len() > 1 {
        let rules = Rules::new(visit, &manifest, now);
        manifest.packs = vec![merge(
            &rules,
            &manifest.packs,
            &Vec::from_iter(redundant),
            manifest.link.generation,
        )?];
    }
    write_manifest(visit, &manifest)?;
    Ok(history.view)
}

fn remove_unneeded(visit: &Visit, earlier: View, now: Version) -> Result<PruneReport> {
    let lineages = &mut Lineages::default();
    // Whatever is written after these listings is left alone.
    let files =
        [MANIFESTS, PACKS].map(|folder| visit.list(folder, "").map(|files| (folder, files)));
    let mut history = History::read(visit, lineages, now)?;
    check_undamaged(&history.view.damage)?;
    // A static host's readers must know of the base before anything goes.
    history.view.update_hint(visit)?;
    let (needed, covered) = history.needed(visit, lineages)?;
    let kept =
        history.kept().map(|node| node.link.id).chain(history.view.heads.iter().map(|it| it.id));
    let lost = &history.view.state.lost;
    // A lost pack may have been put back, and its states can then be restored after all.
    let wanted = history.kept().flat_map(|node| &node.packs).filter(|pack| lost.contains(&pack.id));
    let kept =
        HashSet::<Id>::from_iter(kept.chain(needed.iter().chain(wanted).map(|pack| pack.id)));
    // What a manifest that cannot be read has named is not known, and it may yet be put back.
    let is_all_known =
        history.kept().all(|node| node.damage.is_empty() || lost.contains(&node.link.id));
    let named = history
        .nodes
        .values()
        .flat_map(|it| it.packs.iter().map(|pack| pack.id).chain([it.link.id]));
    let named = HashSet::<Id>::from_iter(named.chain(covered));

    let (mut report, mut has_removed_manifests) = (PruneReport::default(), false);
    for listing in files {
        let (folder, mut files) = listing?;
        files.sort_by(|one, other| one.name.cmp(&other.name));
        for file in files {
            let is_old = file
                .modified
                .is_some_and(|at: SystemTime| Version::from(at).saturating_add(GRACE) < now);
            let is_due = match folder {
                _ if file.name.starts_with(DRAFT) => is_old,
                MANIFESTS => Link::parse_name(&file.name).is_some_and(|it| {
                    !kept.contains(&it.id) && (named.contains(&it.id) || lost.contains(&it.id))
                }),
                _ => Pack::parse_name(&file.name).is_some_and(|(id, _)| {
                    !kept.contains(&id) && (named.contains(&id) || (is_old && is_all_known))
                }),
            };
            if is_due {
                visit.remove(&format!("{folder}/{}", file.name))?;
                has_removed_manifests |= folder == MANIFESTS;
                (report.removed_files, report.removed_bytes) =
                    (report.removed_files + 1, report.removed_bytes.saturating_add(file.bytes));
            }
        }
    }
    if has_removed_manifests {
        close(visit, &history, earlier)?;
    }
    report.oldest = history.times().into_keys().find(|time| !history.is_lost_at(*time));
    Ok(PruneReport { written_bytes: visit.progress().bytes_sent, ..report })
}

/// Adds a manifest with the sum of those that are left, which spares readers a search of them all.
fn close(visit: &Visit, history: &History, earlier: View) -> Result<()> {
    let mut view = View::look_through(visit, &mut Lineages::default(), None)?;
    if matches!(view.heads[..], [_]) && view.state.sum == view.listing.sum {
        return Ok(());
    }
    let time = history.nodes.values().map(|node| node.time).max().unwrap_or_default();
    let mut manifest = view.next_manifest(time)?;
    let adds_nothing = |head: &Link| {
        history.nodes.get(&(head.generation, head.id)).is_some_and(|it| {
            !it.is_new_state && it.time == manifest.history_from && it.history_from == it.time
        })
    };
    if view.heads.iter().all(|head| earlier.heads.contains(head) || adds_nothing(head))
        && earlier.state.horizons == manifest.horizons
    {
        (manifest.scheme, manifest.claims) = (earlier.state.scheme, earlier.state.claims);
    }
    view.publish(visit, manifest)
}
