//! One call with an archive as the peer, over all its passes and attempts.
//!
//! Damage stops a pass where it needs the file, so that nothing is taken which that might have beaten. The
//! store still sends what it has. If it is known to have all that the file had, it replaces the file.

use std::time::Instant;

use super::bookmark::{Bookmark, Ranges, Sequel, short_hash};
use super::pass::{Aim, Pass, Passed};
use crate::archive::Archive;
use crate::archive::care::{absent_files, verify};
use crate::archive::claims::Span;
use crate::archive::files::Visit;
use crate::archive::format::{Id, Sent};
use crate::archive::packs::{Rules, due_for_merging, merge};
use crate::archive::states::{Lineages, View, check_undamaged, damage_apart};
use crate::error::{ArchiveError, DamagedFile, Error, Result, SyncError};
use crate::report::{DiffReport, Progress, Report, Side};
use crate::store::Store;
use crate::store::replica::{Arrivals, Forest};
use crate::sync::{Direction, Solo, SyncOptions};

/// Far more than any call needs, unless prunes keep removing what it reads.
const MAX_ROUNDS: usize = 32;
/// A bucket lists so many files in one request.
const FILES_PER_REQUEST: usize = 1000;

pub(crate) struct Errand {
    options: SyncOptions,
    visit: Visit,
    lineages: Lineages,
    /// Tells the archive's bookmarks from those of others.
    address: [u8; 8],
    started: Instant,
    /// Whether it is a follower's, and whether that has just synced, so that it need not look for damage.
    follows: bool,
    is_poll: bool,
    /// The latest first.
    bookmarks: Vec<Bookmark>,
    /// Whether the archive was found to have gone back, so that they are of no more use.
    starts_anew: bool,
    has_many_files: bool,
    /// All that was found in this attempt. Some of it may be of files that are no longer needed.
    damage: Vec<DamagedFile>,
    /// What the passes so far have done, and what the last one has found.
    report: Report,
    differences: DiffReport,
}

/// What comes after a pass.
enum Next {
    Done(Option<Error>),
    Again(Vec<Span>),
}

impl Errand {
    pub fn new(archive: &Archive, options: &SyncOptions) -> Self {
        let mut visit = archive.visit(options.timeout, &options.cancel);
        (visit.bandwidth_limit, visit.seal.is_uncompressed) =
            (options.bandwidth_limit, !options.compress);
        Self {
            options: options.with_tally(),
            address: short_hash(visit.address().as_bytes()),
            visit,
            lineages: Lineages::default(),
            started: Instant::now(),
            follows: false,
            is_poll: false,
            bookmarks: Vec::new(),
            starts_anew: false,
            has_many_files: false,
            damage: Vec::new(),
            report: Report::default(),
            differences: DiffReport::default(),
        }
    }

    pub fn following(self, is_poll: bool) -> Self {
        Self { follows: true, is_poll, ..self }
    }

    /// Fails for options that the archive cannot serve.
    pub fn check(&self) -> Result<()> {
        if self.visit.is_static() && self.options.overall_direction() == Direction::Push {
            return Err(ArchiveError::Static.into());
        }
        Solo::check(&self.options)
    }

    /// The description of the last writer's scheme, which is empty if there was none.
    pub fn scheme(&mut self) -> Result<Vec<u8>> {
        self.check()?;
        Ok(View::look(&self.visit, &mut self.lineages, None)?.state.scheme)
    }

    /// Whether another attempt would give the application's callback no key twice.
    pub fn can_be_repeated(&self) -> bool {
        self.options.on_difference.is_none() || self.differences.total() == 0
    }

    /// One attempt at a diff.
    pub fn diff(&mut self, store: &Store) -> Result<DiffReport> {
        self.begin(store)?;
        self.compare(store, &self.options.clone())?;
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.visit.progress();
        let elapsed = self.started.elapsed();
        Ok(DiffReport {
            bytes_sent,
            bytes_received,
            round_trips,
            elapsed,
            ..self.differences.clone()
        })
    }

    /// One attempt at a sync.
    pub fn sync(&mut self, store: &Store) -> Result<Report> {
        let _span = tracing::info_span!("sync", path = ?store.path()).entered();
        self.begin(store)?;
        let mut doubted = Vec::new();
        if self.options.heal {
            let check = verify(&self.visit, store.now())?;
            doubted.extend(check.is_latest_whole.then(Span::everything));
            self.damage = check.damaged;
        }
        let mut view = self.look(store)?;
        if Solo::needs_dry_run(store, &self.options)? {
            let mut counting = self.options.clone();
            counting.on_difference = None;
            view = match self.compare_from(store, &counting, view) {
                // The other trees are mirrored all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { .. })) => self.look(store)?,
                compared => compared?,
            };
        }
        let mut rounds = 0..MAX_ROUNDS;
        let error = loop {
            let (heads, is_last) = (view.heads.clone(), rounds.next().is_none());
            match damage_apart(self.round(store, &mut view, &doubted))? {
                Ok(Next::Done(error)) => break error,
                Ok(Next::Again(_)) if is_last => break None,
                Ok(Next::Again(spans)) => (doubted, view) = (spans, self.look(store)?),
                Err(files) => {
                    let is_new = self.learn(&files);
                    view = self.look(store)?;
                    let is_needed =
                        view.heads == heads && self.present_damage(&view).contains(&files[0]);
                    if is_last || is_needed || !is_new {
                        return Err(self.salvage(store, &mut view, files));
                    }
                }
            }
        };
        check_undamaged(&self.present_damage(&view))?;
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.visit.progress();
        let elapsed = self.started.elapsed();
        let report =
            Report { bytes_sent, bytes_received, round_trips, elapsed, ..self.report.clone() };
        match error {
            Some(Error::Sync(SyncError::Merge { tree, name, side, .. })) => {
                Err(SyncError::Merge { tree, name, side, report: Box::new(report) }.into())
            }
            Some(error) => Err(error),
            None if self.visit.is_static()
                && report.unsent > 0
                && self.options.wanted().flow().writes =>
            {
                Err(SyncError::ReadOnly { side: Side::There }.into())
            }
            None => Ok(report),
        }
    }

    /// Fills a scratch store with one state.
    pub(super) fn fill(&mut self, scratch: &Store, view: &mut View) -> Result<()> {
        let passed = self.pass(scratch, &self.options.clone(), view, Aim::Sync, (&[], &[]))?;
        passed.error.map_or(Ok(()), Err)
    }

    fn begin(&mut self, store: &Store) -> Result<()> {
        self.check()?;
        let notes = store.archive_notes(self.address);
        self.bookmarks = notes.iter().filter_map(|note| Bookmark::decode(note).ok()).collect();
        (self.damage, self.lineages) = Default::default();
        Ok(())
    }

    fn compare(&mut self, store: &Store, options: &SyncOptions) -> Result<View> {
        let view = self.look(store)?;
        self.compare_from(store, options, view)
    }

    fn compare_from(
        &mut self,
        store: &Store,
        options: &SyncOptions,
        mut view: View,
    ) -> Result<View> {
        for _ in 0..MAX_ROUNDS {
            check_undamaged(&view.damage)?;
            match damage_apart(self.pass(store, options, &mut view, Aim::Diff, (&[], &[])))? {
                Ok(passed) => return passed.error.map_or(Ok(view), Err),
                Err(files) => {
                    let is_new = self.learn(&files)
                        && (options.on_difference.is_none() || self.can_be_repeated());
                    view = self.look(store)?;
                    if !is_new || self.present_damage(&view).contains(&files[0]) {
                        return Err(ArchiveError::Damaged { files }.into());
                    }
                }
            }
        }
        Err(ArchiveError::Damaged { files: self.damage.clone() }.into())
    }

    /// Finds the present state, and what is amiss with it as far as listings tell.
    fn look(&mut self, store: &Store) -> Result<View> {
        for round in 1.. {
            let latest = self.bookmarks.iter().max_by_key(|it| it.view.state.link.generation);
            let view = match damage_apart(View::look(
                &self.visit,
                &mut self.lineages,
                latest.map(|it| &it.view),
            ))? {
                Ok(view) => view,
                // A static host's hint may have named manifests that were pruned a moment later.
                Err(files) if round < MAX_ROUNDS && self.learn(&files) => continue,
                Err(files) => return Err(ArchiveError::Damaged { files }.into()),
            };
            if let Some(latest) = latest.filter(|_| view.damage.is_empty())
                && latest.sequel(&self.visit, &mut self.lineages, &view.state)? == Sequel::GoneBack
            {
                let is_wary = self.visit.seal.has_secret()
                    || self.options.overall_direction() == Direction::Mirror;
                if is_wary && !self.options.heal {
                    return Err(ArchiveError::GoneBack.into());
                }
                tracing::warn!(
                    "the archive has gone back to an older state, and is compared in full"
                );
                (self.bookmarks, self.starts_anew) = (Vec::new(), true);
            }
            if self.should_list_packs(store, &view)? {
                let (files, count) = absent_files(&self.visit, &view.state.packs)?;
                self.has_many_files = count >= FILES_PER_REQUEST;
                // They may have been pruned since the look.
                if self.learn(&files) && round < MAX_ROUNDS {
                    continue;
                }
            }
            return Ok(view);
        }
        Err(SyncError::Over.into())
    }

    /// An idle sync does so only if that takes one request.
    fn should_list_packs(&mut self, store: &Store, view: &View) -> Result<bool> {
        let latest = self.bookmarks.first();
        self.has_many_files |= latest.is_some_and(|it| it.has_many_files);
        if self.visit.is_static() || self.is_poll || view.state.packs.is_empty() {
            return Ok(false);
        }
        let Some(latest) = latest.filter(|it| it.has_many_files && it.view.heads == view.heads)
        else {
            return Ok(true);
        };
        let (forest, _) = Forest::open(store, &self.options.wanted(), true)?;
        let since = forest.locate(latest.place)?;
        since.map_or(Ok(true), |since| Ok(Arrivals::since(since).next(&forest)?.is_some()))
    }

    /// Says whether any of these files was not known to be damaged.
    fn learn(&mut self, files: &[DamagedFile]) -> bool {
        let known = self.damage.len();
        let new = Vec::from_iter(
            files.iter().filter(|it| self.damage.iter().all(|old| old.name != it.name)).cloned(),
        );
        self.damage.extend(new);
        self.damage.len() > known
    }

    /// That which the state of `view` suffers from.
    fn present_damage(&self, view: &View) -> Vec<DamagedFile> {
        let is_present = |file: &&DamagedFile| {
            view.state.packs.iter().any(|it| Id::of_file(&file.name) == Some(it.id))
        };
        view.damage.iter().chain(self.damage.iter().filter(is_present)).cloned().collect()
    }

    fn round(&mut self, store: &Store, view: &mut View, doubted: &[Span]) -> Result<Next> {
        if self.options.overall_direction() == Direction::Mirror {
            check_undamaged(&view.damage)?;
        }
        let (options, generation, kept) =
            (self.options.clone(), view.next_generation(), self.report.late_kept);
        let writes = options.wanted().flow().writes && !self.visit.is_static();
        let lost = if writes { self.replaceable_without_packs(store, view)? } else { Vec::new() };
        let mut passed = self.pass(store, &options, view, Aim::Sync, (doubted, &lost))?;
        self.remember(store, &mut passed)?;
        if !passed.doubted.is_empty() || (self.report.late_kept > kept && writes) {
            return Ok(Next::Again(passed.doubted));
        } else if !writes {
            return Ok(Next::Done(passed.error));
        }
        view.update_hint(&self.visit)?;
        if view.next_generation() > generation && self.present_damage(view).is_empty() {
            self.compact(store, view, &mut passed)?;
        }
        self.heal(store, view, &passed)?;
        Ok(Next::Done(passed.error))
    }

    /// `ranges` are those to read in full, and the files to do without.
    fn pass(
        &mut self,
        store: &Store,
        options: &SyncOptions,
        view: &mut View,
        aim: Aim,
        (doubted, lost): (&[Span], &[Id]),
    ) -> Result<Passed> {
        let damaged = Vec::from_iter(self.damage.iter().filter_map(|file| Id::of_file(&file.name)));
        let must_publish = view.heads.iter().any(|head| damaged.contains(&head.id));
        let (mut report, Self { visit, lineages, bookmarks, differences, follows, .. }) =
            (Report::default(), &mut *self);
        let follows = *follows;
        let pass = Pass {
            store,
            options,
            visit,
            lineages,
            view,
            aim,
            follows,
            bookmarks,
            doubted,
            damaged: &damaged,
            lost,
            must_publish,
            report: &mut report,
            differences,
        };
        let passed = pass.run();
        // The findings are those of the last pass that could take records.
        if aim == Aim::Sync {
            std::mem::swap(&mut self.report, &mut report);
        }
        self.report.add_counts(&report);
        passed
    }

    fn remember(&mut self, store: &Store, passed: &mut Passed) -> Result<()> {
        let Some(bookmark) = passed.bookmark.as_mut().filter(|_| passed.is_news) else {
            return Ok(());
        };
        bookmark.has_many_files = self.has_many_files;
        let is_alone = std::mem::take(&mut self.starts_anew);
        store.keep_archive_note(
            [self.address, bookmark.ranges.flows],
            &bookmark.encode(),
            is_alone,
        )?;
        self.bookmarks.retain(|old| old.ranges != bookmark.ranges);
        self.bookmarks.insert(0, bookmark.clone());
        Ok(())
    }

    /// Merges packs if that is due. The sync is done, so a host's failure only puts this off.
    fn compact(&mut self, store: &Store, view: &mut View, passed: &mut Passed) -> Result<()> {
        let due = due_for_merging(&view.state.packs, self.options.metered);
        if due.is_empty() {
            return Ok(());
        }
        let mut rules = Rules::new(&self.visit, &view.state, store.latest_accepted());
        rules.functions = store.merge_functions(&rules.trees);
        let mut manifest = view.next_manifest(store.now())?;
        let published = merge(&rules, &due, &[], manifest.link.generation).and_then(|merged| {
            manifest.packs.retain(|pack| !due.contains(pack));
            manifest.packs.push(merged);
            view.publish(&self.visit, manifest).map(|()| merged)
        });
        let merged = match published {
            Ok(merged) => merged,
            Err(Error::Archive(ArchiveError::Damaged { files })) => {
                self.learn(&files);
                return self.look(store).map(|later| {
                    // They were pruned, which is no damage.
                    let present = self.present_damage(&later);
                    self.damage.retain(|file| present.contains(file));
                });
            }
            Err(error @ Error::Archive(_)) => {
                return Ok(tracing::warn!(%error, "could not merge the archive's packs"));
            }
            Err(error) => return Err(error),
        };
        if let Some(bookmark) = &mut passed.bookmark {
            for ids in [&mut bookmark.settled, &mut bookmark.own] {
                if due.iter().all(|pack| ids.contains(&pack.id)) {
                    ids.retain(|id| due.iter().all(|pack| pack.id != *id));
                    ids.push(merged.id);
                }
            }
            bookmark.own.push(view.state.link.id);
            (bookmark.view, passed.is_news) = (view.clone(), true);
        }
        self.remember(store, passed)
    }

    /// Whether the sync writes every key that the archive has.
    fn covers(&self, view: &View) -> bool {
        let scopes = self.options.wanted();
        view.state
            .sent
            .zip(&scopes, |sent, flow| *sent == Sent::Nothing || flow.writes)
            .values()
            .all(|it| *it)
    }

    /// The unreadable manifests of which a pass in full makes up for all, and in a healing sync the damaged
    /// files that only past states need.
    fn replaceable_without_packs(&self, store: &Store, view: &View) -> Result<Vec<Id>> {
        let ids = |files: &[DamagedFile]| {
            Vec::from_iter(files.iter().filter_map(|file| Id::of_file(&file.name)))
        };
        let (present, mut replaceable) = (ids(&self.present_damage(view)), Vec::new());
        if self.options.heal && present.is_empty() {
            replaceable = self.past_damage(view);
        }
        if view.damage.is_empty() {
            return Ok(replaceable);
        }
        let scopes = self.options.wanted();
        let ((forest, _), keys) =
            (Forest::open(store, &scopes, true)?, Ranges::of(&scopes, &Default::default()).keys);
        for bookmark in self.bookmarks.iter().filter(|it| it.ranges.keys == keys) {
            let Some(since) = forest.locate(bookmark.place)? else { continue };
            let had_all = bookmark.leftovers.has_all() && self.covers(&bookmark.view);
            let is_had = |id: &Id| {
                (bookmark.own.contains(id)
                    && bookmark.ranges == Ranges::of(&scopes, &Default::default()))
                    || (had_all && bookmark.view.heads.iter().any(|head| head.id == *id))
            };
            if !forest.has_gaps(since, &scopes)? {
                replaceable.extend(ids(&view.damage).into_iter().filter(is_had));
            }
        }
        Ok(replaceable)
    }

    /// Replaces the damaged packs of which the store is known to have every record, after it has `passed`.
    fn heal(&mut self, store: &Store, view: &mut View, passed: &Passed) -> Result<()> {
        let had_all = passed.has_all && passed.error.is_none();
        let mut lost = Vec::from_iter(
            self.present_damage(view).iter().filter_map(|file| Id::of_file(&file.name)),
        );
        lost.retain(|id| view.state.packs.iter().any(|pack| pack.id == *id));
        if lost.is_empty() {
            return Ok(());
        }
        let scopes = self.options.wanted();
        let (forest, ours) = Forest::open(store, &scopes, true)?;
        let since =
            passed.bookmark.as_ref().map(|it| forest.locate(it.place)).transpose()?.flatten();
        let has_kept_all =
            !since.map_or(Ok(ours.has_forgotten()), |since| forest.has_gaps(since, &scopes))?;
        // A tombstone of its own pack that it has purged since can be made again only if it has all else.
        let has_own = had_all || !(ours.has_purged() || ours.weak > Default::default());
        lost.retain(|id| {
            has_kept_all && ((had_all && self.covers(view)) || (has_own && passed.own.contains(id)))
        });
        if lost.is_empty() {
            return Ok(());
        }
        tracing::warn!(packs = lost.len(), "replacing damaged packs of the archive");
        if self.options.heal {
            lost.extend(self.past_damage(view));
        }
        let mut healed =
            self.pass(store, &self.options.clone(), view, Aim::Heal { had_all }, (&[], &lost))?;
        self.remember(store, &mut healed)
    }

    /// The damaged files that only past states need.
    fn past_damage(&self, view: &View) -> Vec<Id> {
        let present = self.present_damage(view);
        let past = self
            .damage
            .iter()
            .filter(|file| !present.contains(file))
            .filter_map(|file| Id::of_file(&file.name));
        past.filter(|id| {
            view.heads.iter().all(|head| head.id != *id) && !view.state.lost.contains(id)
        })
        .collect()
    }

    /// Does what can be done without the damaged `files`, and gives the error that names them.
    fn salvage(&mut self, store: &Store, view: &mut View, files: Vec<DamagedFile>) -> Error {
        let (options, takes) = (self.options.clone(), self.options.heal);
        let writes = options.wanted().flow().writes && !self.visit.is_static();
        if (takes || writes)
            && options.overall_direction() != Direction::Mirror
            && let Err(error) = self.pass(store, &options, view, Aim::Salvage { takes }, (&[], &[]))
        {
            return error;
        }
        let present = self.present_damage(view);
        ArchiveError::Damaged { files: if present.is_empty() { files } else { present } }.into()
    }
}
