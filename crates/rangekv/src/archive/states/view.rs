//! Finding an archive's heads, and adding one.
//!
//! A manifest's `sum` says which manifests its writer had seen. So one that is equal to that of the
//! listing shows that there is no other head, and no older manifest has to be read.

use std::collections::{BTreeSet, HashSet};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use super::merging::Lineages;
use super::{check_undamaged, damage_apart, foreign, read_beside_others, read_manifest};
use crate::archive::files::Visit;
use crate::archive::format::{
    HINT, Id, Link, MANIFESTS, MISSING, Manifest, changed, put_links, take_links,
};
use crate::error::{ArchiveError, DamagedFile, Result};
use crate::record::Version;

/// A later listing starts so many manifests back, so that it takes one request however long the history is.
const LISTED_AGAIN: usize = 64;
/// How often a writer rewrites the hint while others keep adding manifests. The last of them has the last word.
const HINT_TRIES: usize = 3;
/// How often the manifests are listed anew while a prune keeps removing them.
const LISTING_TRIES: usize = 8;

/// Stands for the ids of all manifests that have been merged.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::archive) struct Listing {
    pub sum: Id,
    /// The next listing starts after this manifest, and those up to it have this sum. Some servers go back
    /// to the start if they are given a name that they do not have.
    pub after: Option<Link>,
    pub sum_below: Id,
}

impl Listing {
    pub fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.sum.0.into_iter().chain(self.sum_below.0));
        put_links(out, self.after.as_slice());
    }

    pub fn take(input: &mut Input<'_>) -> Result<Self, Violation> {
        Ok(Self {
            sum: Id::take(input)?,
            sum_below: Id::take(input)?,
            after: take_links(input)?.pop(),
        })
    }
}

/// An archive as one look has shown it.
#[derive(Clone, Default)]
pub(in crate::archive) struct View {
    pub state: Manifest,
    /// They ascend.
    pub heads: Vec<Link>,
    pub listing: Listing,
    /// The manifests that may be heads too, and cannot be read.
    pub damage: Vec<DamagedFile>,
    /// What the hint names, if it can be read, and those of them that are missing.
    hint: Option<Vec<Link>>,
    awaited: Vec<Link>,
}

impl View {
    /// One that was remembered.
    pub fn of(state: Manifest, heads: Vec<Link>, listing: Listing) -> Self {
        Self { state, heads, listing, ..Self::default() }
    }

    /// If nothing has changed since the `known` one, it reads no manifest.
    pub fn look(visit: &Visit, lineages: &mut Lineages, known: Option<&Self>) -> Result<Self> {
        Self::look_from(visit, lineages, known, false)
    }

    /// It lists all manifests, and so finds one that has come late however old it is. It reads each head anew.
    pub fn look_through(
        visit: &Visit,
        lineages: &mut Lineages,
        known: Option<&Self>,
    ) -> Result<Self> {
        Self::look_from(visit, lineages, known, true)
    }

    /// Unless it `is_thorough`, it lists on from the `known` listing, or else from that of the hint's writer.
    fn look_from(
        visit: &Visit,
        lineages: &mut Lineages,
        known: Option<&Self>,
        is_thorough: bool,
    ) -> Result<Self> {
        let no_archive = || ArchiveError::Missing { address: visit.address() }.into();
        let hint = damage_apart(read_hint(visit))?;
        let earlier =
            known.map(|known| known.listing).or(hint.as_ref().ok().map(|(_, listing)| *listing));
        let earlier = earlier.filter(|_| !is_thorough).unwrap_or_default();
        let hint = hint.map(|(links, _)| links);
        let is_missing =
            hint.as_ref().is_err_and(|files| files.iter().all(|it| it.problem == MISSING));
        let known = known.filter(|known| !known.heads.is_empty());
        let trusted = known.filter(|known| !is_thorough && !known.state.is_untidy);
        if visit.is_static() {
            let heads = match hint {
                _ if is_missing => return Err(no_archive()),
                hint => hint.map_err(|files| ArchiveError::Damaged { files })?,
            };
            let state = match trusted.filter(|known| known.heads == heads) {
                Some(known) => known.state.clone(),
                None if heads.is_empty() => return Err(no_archive()),
                None => {
                    let manifests = heads.iter().map(|link| read_manifest(visit, *link));
                    lineages.merge(visit, manifests.collect::<Result<_>>()?)?
                }
            };
            return Ok(Self::of(state, heads, Listing::default()));
        }
        let mut search =
            Search { visit, known, hint: hint.as_ref().ok(), listed: Vec::new(), below: None };
        search.list(earlier)?;
        if let Some(known) =
            trusted.filter(|_| search.hint.into_iter().flatten().all(|link| search.has(link)))
            && let listing = search.listing(|id| known.state.lost.contains(&id))
            && listing.sum == known.listing.sum
        {
            return Ok(Self {
                hint: hint.ok(),
                ..Self::of(known.state.clone(), known.heads.clone(), listing)
            });
        }
        let mut view = search.run(lineages, true)?;
        for tries_left in (0..LISTING_TRIES).rev() {
            if view.is_none() {
                search.list(Listing::default())?;
                view = search.run(lineages, tries_left > 0)?;
            }
        }
        match (view, hint) {
            // With no head left, a store that knows the archive may still put one back.
            (Some(view), hint)
                if !view.heads.is_empty() || (known.is_some() && !view.damage.is_empty()) =>
            {
                Ok(Self { hint: hint.ok(), ..view })
            }
            (Some(view), _) if !view.damage.is_empty() => {
                check_undamaged(&view.damage).map(|()| view)
            }
            (_, Err(files)) if !is_missing => Err(ArchiveError::Damaged { files }.into()),
            _ => Err(no_archive()),
        }
    }

    /// A manifest that merges the heads at this `time`, and adds nothing yet.
    pub fn next_manifest(&self, time: Version) -> Result<Manifest> {
        let link = Link { generation: self.next_generation(), id: Id::random()?, time };
        let parents = self.heads.iter().map(|it| Link { time: it.time.min(time), ..*it }).collect();
        Ok(Manifest {
            link,
            parents,
            sum: self.listing.sum.xor(link.id),
            added: 0,
            is_new_state: false,
            ..self.state.clone()
        })
    }

    pub fn next_generation(&self) -> u64 {
        self.heads.last().map_or(0, |head| head.generation + 1)
    }

    /// Writes the [next manifest](Self::next_manifest), and becomes the view of that.
    pub fn publish(&mut self, visit: &Visit, manifest: Manifest) -> Result<()> {
        write_manifest(visit, &manifest)?;
        let is_lost = |id: Id| manifest.lost.contains(&id);
        self.damage.retain(|file| !Id::of_file(&file.name).is_some_and(is_lost));
        self.awaited.retain(|link| !is_lost(link.id));
        (self.heads, self.listing.sum) = (vec![manifest.link], manifest.sum);
        self.state = manifest;
        self.update_hint(visit)
    }

    /// Rewrites the hint if it is out of date. Another writer may do so at once, so each looks just before and
    /// just after.
    pub fn update_hint(&mut self, visit: &Visit) -> Result<()> {
        let mut latest = self.clone();
        for tries in 0..=HINT_TRIES {
            let links = latest.right_hint();
            if latest.hint.as_ref() == Some(&links) {
                break;
            } else if tries > 0 {
                let mut content = Vec::new();
                put_links(&mut content, &links);
                latest.listing.put(&mut content);
                visit.write(HINT, &visit.seal.close_file(HINT, &content)?)?;
            }
            latest = Self::look(visit, &mut Lineages::default(), Some(&latest))?;
        }
        // That is as right as this writer can make it.
        self.hint = Some(self.right_hint());
        Ok(())
    }

    /// It goes on naming a manifest that is missing, so that this does not pass in silence.
    fn right_hint(&self) -> Vec<Link> {
        Vec::from_iter(BTreeSet::from_iter(self.heads.iter().chain(&self.awaited).copied()))
    }
}

/// The heads that it names, and its writer's listing.
pub(in crate::archive) fn read_hint(visit: &Visit) -> Result<(Vec<Link>, Listing)> {
    let content = visit.seal.open_file(HINT, &visit.read(HINT, None)?.1)?;
    let input = &mut Input(&content);
    take_links(input).and_then(|links| Ok((links, Listing::take(input)?))).map_err(changed(HINT))
}

pub(in crate::archive) fn write_manifest(visit: &Visit, manifest: &Manifest) -> Result<()> {
    let (name, mut content) = (manifest.link.name(), Vec::new());
    manifest.put(&mut content);
    // One that is past a limit of the format would be a success that nobody can read.
    if let Err(problem) = Manifest::take(&mut Input(&content)) {
        return Err(ArchiveError::Io {
            action: "write",
            name,
            source: std::io::Error::other(problem),
        }
        .into());
    }
    visit.write(&name, &visit.seal.close_file(&name, &content)?)
}

/// Reads the listed manifests from the highest down, until the rest is known to have been merged.
struct Search<'a> {
    visit: &'a Visit,
    known: Option<&'a View>,
    hint: Option<&'a Vec<Link>>,
    /// They ascend.
    listed: Vec<Link>,
    /// What was not listed, if anything.
    below: Option<Listing>,
}

impl Search<'_> {
    fn list(&mut self, earlier: Listing) -> Result<()> {
        let after = earlier.after.map(|link| link.file_name()).unwrap_or_default();
        let files = self.visit.list(MANIFESTS, &after)?;
        self.listed = Vec::from_iter(BTreeSet::from_iter(
            files.iter().filter_map(|it| Link::parse_name(&it.name)),
        ));
        let is_whole = earlier.after.is_none_or(|after| self.listed.iter().any(|it| *it <= after));
        self.below = (!is_whole).then_some(earlier);
        Ok(())
    }

    fn has(&self, link: &Link) -> bool {
        self.listed.iter().any(|listed| listed.id == link.id)
    }

    /// `None` if the listing does not go back far enough, or a prune has outdated it and it `can_list_again`.
    fn run(&self, lineages: &mut Lineages, can_list_again: bool) -> Result<Option<View>> {
        let (mut heads, mut damage): (Vec<Manifest>, Vec<_>) = Default::default();
        // What the first head has merged, what any has, and the sum of what the first does not know.
        let (mut of_first, mut merged, mut unexplained) =
            (HashSet::new(), HashSet::new(), self.listing(|_| false).sum);
        for &link in self.listed.iter().rev() {
            let first = heads.first();
            if first.is_some() && unexplained == Id::default() {
                break;
            } else if first.is_some_and(|first| first.lost.contains(&link.id)) {
                continue;
            }
            let read =
                read_beside_others(self.visit, link, self.hint.is_some() || first.is_some())?;
            if !of_first.contains(&link.id) {
                unexplained = unexplained.xor(link.id);
            }
            let manifest = match read {
                Ok(manifest) => manifest,
                Err(files) => {
                    if can_list_again && files.iter().all(|file| file.problem == MISSING) {
                        return Ok(None);
                    }
                    damage.extend(files.into_iter().filter(|_| !merged.contains(&link.id)));
                    continue;
                }
            };
            if first.is_none() {
                let lost =
                    self.listed.iter().filter(|it| **it < link && manifest.lost.contains(&it.id));
                unexplained =
                    lost.map(|it| it.id).fold(unexplained.xor(manifest.sum).xor(link.id), Id::xor);
            }
            let parents = manifest.parents.iter().map(|parent| parent.id);
            if first.is_none() || of_first.contains(&link.id) {
                of_first.extend(parents.clone());
            }
            merged.extend(parents);
            if !merged.contains(&link.id) {
                heads.push(manifest);
            }
        }
        let is_listed = |link: &Link| merged.contains(&link.id) || self.has(link);
        let unlisted = Vec::from_iter(
            self.hint.into_iter().flatten().copied().filter(|link| !is_listed(link)),
        );
        if self.below.is_some()
            && (heads.is_empty() || unexplained != Id::default() || !unlisted.is_empty())
        {
            return Ok(None);
        }
        self.view(lineages, heads, damage, unlisted).map(Some)
    }

    /// Of these `heads`. The hint has also named manifests that are `unlisted`.
    fn view(
        &self,
        lineages: &mut Lineages,
        mut heads: Vec<Manifest>,
        mut damage: Vec<DamagedFile>,
        mut unlisted: Vec<Link>,
    ) -> Result<View> {
        let is_known =
            |head: &Manifest| self.known.is_some_and(|it| it.state.origin == head.origin);
        let is_hinted = |head: &Manifest| self.hint.is_some_and(|hint| hint.contains(&head.link));
        let rank =
            |head: &&Manifest| (!head.packs.is_empty(), is_known(head), is_hinted(head), head.link);
        let origin = heads
            .iter()
            .max_by_key(rank)
            .or(self.known.map(|it| &it.state))
            .map(|it| it.origin)
            .unwrap_or_default();
        // An archive that was made twice over is still one, as long as only one of them was written to.
        let others = heads.extract_if(.., |head| head.origin != origin && !head.packs.is_empty());
        damage.extend(others.map(|head| foreign(head.link)));
        let lost =
            HashSet::<Id>::from_iter(heads.iter().flat_map(|head| head.lost.iter().copied()));
        heads.retain(|head| !lost.contains(&head.link.id));
        let links = Vec::from_iter(heads.iter().rev().map(|head| head.link));
        let state = Manifest { origin, ..lineages.merge(self.visit, heads)? };
        let is_pruned =
            |link: &Link| state.history_from > Version::MIN && link.time <= state.history_from;
        unlisted.retain(|link| !is_pruned(link) && !lost.contains(&link.id));
        damage.extend(
            unlisted.iter().map(|link| DamagedFile { name: link.name(), problem: MISSING }),
        );
        damage.retain(|file| !Id::of_file(&file.name).is_some_and(|id| lost.contains(&id)));

        let is_unread = |id: Id| {
            lost.contains(&id) || damage.iter().any(|it| Id::of_file(&it.name) == Some(id))
        };
        let listing = self.listing(is_unread);
        Ok(View { damage, awaited: unlisted, ..View::of(state, links, listing) })
    }

    /// That of the manifests but those that are `left_out`.
    fn listing(&self, left_out: impl Fn(Id) -> bool) -> Listing {
        let merged = Vec::from_iter(self.listed.iter().filter(|link| !left_out(link.id)));
        let earlier = self.below.unwrap_or_default();
        let (older, later) = merged.split_at(merged.len().saturating_sub(LISTED_AGAIN));
        let add = |links: &[&Link], sum| links.iter().map(|link| link.id).fold(sum, Id::xor);
        let (after, sum_below) =
            (older.last().map(|it| **it).or(earlier.after), add(older, earlier.sum_below));
        Listing { sum: add(later, sum_below), after, sum_below }
    }
}
