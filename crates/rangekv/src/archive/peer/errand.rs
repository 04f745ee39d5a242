//! One call with an archive as the peer, over all its passes and attempts.
//!
//! Damage stops a pass where it needs the file, so that nothing is taken which that might have beaten. The
//! store still sends what it has. If it is known to have all that the file had, it replaces the file.

use std::time::Instant;

use super::healing::{past_damage, replace_heads, replaceable_packs, seen_packs};
use super::pass::{Aim, Done, Pass, Passed};
use super::survey::{MAX_ROUNDS, Survey};
use crate::archive::Archive;
use crate::archive::care::verify;
use crate::archive::claims::Span;
use crate::archive::format::Id;
use crate::archive::packs::{Rules, due_for_merging, merge};
use crate::archive::states::{View, check_undamaged, damage_apart};
use crate::error::{ArchiveError, DamagedFile, Error, Result, SyncError};
use crate::report::{DiffReport, Progress, Report, Side};
use crate::store::Store;
use crate::sync::{Direction, Solo, SyncOptions};

pub(crate) struct Errand {
    options: SyncOptions,
    follows: bool,
    survey: Survey,
    started: Instant,
    /// What the passes so far have done, and what the last one has found.
    done: Done,
}

/// What comes after a round.
enum Next {
    /// The call may have to fail all the same.
    End(Option<Error>),
    /// It is to read these ranges in full.
    Again(Vec<Span>),
}

impl Errand {
    pub fn new(archive: &Archive, options: &SyncOptions) -> Self {
        let mut visit = archive.visit(options.timeout, &options.cancel);
        (visit.bandwidth_limit, visit.seal.is_uncompressed) =
            (options.bandwidth_limit, !options.compress);
        let (survey, started) = (Survey::new(visit), Instant::now());
        Self {
            options: options.with_tally(),
            follows: false,
            survey,
            started,
            done: Done::default(),
        }
    }

    /// For a follower, which may just have synced.
    pub fn following(mut self, is_poll: bool) -> Self {
        (self.follows, self.survey.is_poll) = (true, is_poll);
        self
    }

    /// Fails for options that the archive cannot serve.
    pub fn check(&self) -> Result<()> {
        Solo::check(&self.options)?;
        match self.options.overall_direction() {
            Direction::Push => self.survey.visit.check_writable(),
            _ => Ok(()),
        }
    }

    /// The description of the last writer's scheme, which is empty if there was none.
    pub fn scheme(&mut self) -> Result<Vec<u8>> {
        self.check()?;
        Ok(View::look(&self.survey.visit, &mut self.survey.lineages, None)?.state.scheme)
    }

    /// Whether another attempt would give the application's callback no key twice.
    pub fn can_be_repeated(&self) -> bool {
        self.options.on_difference.is_none() || self.done.differences.total() == 0
    }

    /// One attempt at a diff.
    pub fn diff(&mut self, store: &Store) -> Result<DiffReport> {
        let _span = tracing::info_span!("diff", path = ?store.path()).entered();
        self.check()?;
        self.survey.begin(store);
        let view = self.look(store)?;
        self.compare(store, view)?;
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.survey.visit.progress();
        let (elapsed, found) = (self.started.elapsed(), self.done.differences.clone());
        Ok(DiffReport { bytes_sent, bytes_received, round_trips, elapsed, ..found })
    }

    /// One attempt at a sync.
    pub fn sync(&mut self, store: &Store) -> Result<Report> {
        let _span = tracing::info_span!("sync", path = ?store.path()).entered();
        self.check()?;
        self.survey.begin(store);
        let mut doubted = Vec::new();
        if self.options.heal {
            let check = verify(&self.survey.visit, store.now())?;
            doubted.extend(check.is_latest_whole.then(Span::everything));
            self.survey.damage = check.damaged;
        }
        let mut view = self.look(store)?;
        if Solo::needs_dry_run(store, &self.options)? {
            self.options.on_difference = None;
            view = match self.compare(store, view) {
                // The other trees are mirrored all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { .. })) => self.look(store)?,
                compared => compared?,
            };
        }
        let error = self.rounds(store, view, doubted)?;
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.survey.visit.progress();
        let (elapsed, done) = (self.started.elapsed(), self.done.report.clone());
        let report = Report { bytes_sent, bytes_received, round_trips, elapsed, ..done };
        match error {
            Some(Error::Sync(SyncError::Merge { tree, name, side, .. })) => {
                Err(SyncError::Merge { tree, name, side, report: Box::new(report) }.into())
            }
            Some(error) => Err(error),
            None if report.unsent > 0 && self.options.wanted().flow().writes && !self.writes() => {
                Err(SyncError::ReadOnly { side: Side::There }.into())
            }
            None => Ok(report),
        }
    }

    /// Fills a scratch store with one state, and gives how many records that has held back.
    pub(super) fn fill(&mut self, scratch: &Store, view: &mut View) -> Result<u64> {
        self.pass(scratch, view, Aim::Sync, &[], &[])?
            .error
            .map_or(Ok(self.done.report.held_back), Err)
    }

    fn look(&mut self, store: &Store) -> Result<View> {
        self.survey.look(store, &self.options)
    }

    fn writes(&self) -> bool {
        self.options.wanted().flow().writes && !self.survey.visit.is_static()
    }

    /// After a pass has met these damaged `files`: whether one over the state that is there now may do without them.
    fn can_go_round(
        &mut self,
        store: &Store,
        view: &mut View,
        files: &[DamagedFile],
    ) -> Result<bool> {
        let (is_new, heads) = (self.survey.learn(files), std::mem::take(&mut view.heads));
        *view = self.look(store)?;
        let is_needed = self.survey.present_damage(view).iter().any(|file| files.contains(file));
        Ok(is_new && (!is_needed || view.heads != heads))
    }

    /// Gives the state that it has compared.
    fn compare(&mut self, store: &Store, mut view: View) -> Result<View> {
        let mut rounds = 0..MAX_ROUNDS;
        loop {
            check_undamaged(&view.damage)?;
            let files = match damage_apart(self.pass(store, &mut view, Aim::Diff, &[], &[]))? {
                Ok(passed) => return passed.error.map_or(Ok(view), Err),
                Err(files) => files,
            };
            if !self.can_be_repeated()
                || rounds.next().is_none()
                || !self.can_go_round(store, &mut view, &files)?
            {
                return Err(ArchiveError::Damaged { files }.into());
            }
        }
    }

    /// Gives why the call is to fail although it has run to its end, if anything.
    fn rounds(
        &mut self,
        store: &Store,
        mut view: View,
        mut doubted: Vec<Span>,
    ) -> Result<Option<Error>> {
        let mut rounds = 0..MAX_ROUNDS;
        let error = loop {
            let is_last = rounds.next().is_none();
            match damage_apart(self.round(store, &mut view, &doubted))? {
                Ok(Next::End(error)) => break error,
                Ok(Next::Again(_)) if is_last => break None,
                Ok(Next::Again(spans)) => (doubted, view) = (spans, self.look(store)?),
                Err(files) if self.can_go_round(store, &mut view, &files)? && !is_last => {}
                Err(files) => {
                    let takes = self.options.heal;
                    if (takes || self.writes())
                        && self.options.overall_direction() != Direction::Mirror
                    {
                        self.pass(store, &mut view, Aim::Salvage { takes }, &[], &[])?;
                    }
                    break Some(ArchiveError::Damaged { files }.into());
                }
            }
        };
        check_undamaged(&self.survey.present_damage(&view)).map(|()| error)
    }

    fn round(&mut self, store: &Store, view: &mut View, doubted: &[Span]) -> Result<Next> {
        if self.options.overall_direction() == Direction::Mirror {
            check_undamaged(&view.damage)?;
        }
        let (scopes, generation, kept) =
            (self.options.wanted(), view.next_generation(), self.done.report.late_kept);
        if self.writes()
            && let heads @ 1.. = replace_heads(store, &mut self.survey, view)?
        {
            self.done.report.healed += heads;
            return Ok(Next::Again(doubted.to_vec()));
        }
        let (mut lost, seen) = (Vec::new(), seen_packs(&self.survey, view));
        if self.options.heal && self.writes() && self.survey.present_damage(view).is_empty() {
            lost = past_damage(&self.survey, view);
        }
        let mut passed = self.pass(store, view, Aim::Sync, doubted, &lost)?;
        // A late record that was kept has a new version, which the archive has yet to get.
        if !passed.doubted.is_empty() || (self.done.report.late_kept > kept && self.writes()) {
            return Ok(Next::Again(passed.doubted));
        } else if !self.writes() {
            return Ok(Next::End(passed.error));
        }
        view.update_hint(&self.survey.visit)?;
        if view.next_generation() > generation && self.survey.present_damage(view).is_empty() {
            self.compact(store, view, &mut passed)?;
        }
        // What the archive holds back as late would get in with what it has lost.
        if passed.error.is_none() && self.done.report.held_back == 0 {
            let mut lost = replaceable_packs((store, &scopes), &self.survey, view, &passed)?;
            lost.retain(|id| self.options.heal || seen.contains(id));
            if !lost.is_empty() {
                lost.extend(
                    past_damage(&self.survey, view).into_iter().filter(|_| self.options.heal),
                );
                self.pass(store, view, Aim::Heal { had_all: passed.has_all }, &[], &lost)?;
            }
        }
        Ok(Next::End(passed.error))
    }

    fn pass(
        &mut self,
        store: &Store,
        view: &mut View,
        aim: Aim,
        doubted: &[Span],
        lost: &[Id],
    ) -> Result<Passed> {
        let (options, follows, mut done) = (&self.options, self.follows, Done::default());
        let passed =
            Pass { store, options, follows, survey: &mut self.survey, view, aim, doubted, lost }
                .run(&mut done);
        // The findings are those of the last pass that has looked for them.
        match aim {
            Aim::Sync => std::mem::swap(&mut self.done.report, &mut done.report),
            _ => self.done.differences = done.differences,
        }
        self.done.report.add_counts(&done.report);
        let passed = passed?;
        if let Some(bookmark) = passed.bookmark.as_ref().filter(|_| passed.is_news) {
            self.survey.remember(store, bookmark.clone())?;
        }
        Ok(passed)
    }

    /// Merges packs if that is due. The sync is done, so a host's failure only puts this off.
    fn compact(&mut self, store: &Store, view: &mut View, passed: &mut Passed) -> Result<()> {
        let (due, visit) =
            (due_for_merging(&view.state.packs, self.options.metered), &self.survey.visit);
        if due.is_empty() {
            return Ok(());
        }
        let mut rules = Rules::new(visit, &view.state, store.latest_accepted());
        rules.functions = store.merge_functions(&rules.trees);
        let mut manifest = view.next_manifest(store.now())?;
        let published = merge(&rules, &due, &[], manifest.link.generation).and_then(|merged| {
            manifest.replace(&due, merged);
            view.publish(visit, manifest).map(|()| merged)
        });
        match (published, &mut passed.bookmark) {
            (Ok(merged), Some(bookmark)) => {
                bookmark.follow_merge(&due, merged, view);
                self.survey.remember(store, bookmark.clone())?;
            }
            (Ok(_), None) => {}
            (Err(Error::Archive(ArchiveError::Damaged { files })), _) => {
                // If they were pruned, that is no damage.
                let later = self.look(store)?;
                let is_needed = |file: &DamagedFile| {
                    later.state.packs.iter().any(|it| Id::of_file(&file.name) == Some(it.id))
                };
                self.survey.damage.extend(files);
                self.survey.damage.retain(is_needed);
            }
            (Err(error @ Error::Archive(_)), _) => {
                tracing::warn!(%error, "could not merge the archive's packs")
            }
            (Err(error), _) => return Err(error),
        }
        Ok(())
    }
}
