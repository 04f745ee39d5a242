//! Going back to a past state of an archive.
//!
//! The state is put into a scratch store, from which the restore is an ordinary one. The store also takes
//! the archive's present state and restores what that changes, so that the result outlasts the next sync.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::errand::Errand;
use crate::archive::Archive;
use crate::archive::care::absent_files;
use crate::archive::states::{History, Lineages, View, check_undamaged, damage_apart};
use crate::error::{ArchiveError, Error, Result, SyncError};
use crate::mutex::lock;
use crate::record::{HoldReason, Version};
use crate::store::Store;
use crate::store::replica::{
    Flow, Forest, Removals, RestoreKind, RestoreOptions, RestoreReport, Scope, Scopes,
};
use crate::sync::{Direction, Late, SyncOptions};

/// One state of an archive, and its present one.
pub(crate) struct Past<'a> {
    archive: &'a Archive,
    at: Option<Version>,
    options: &'a RestoreOptions,
    pull: SyncOptions,
    then: View,
    now: View,
}

/// Pulls from the second store into the first.
type Pull = fn(&Store, &Store, &SyncOptions) -> Result<()>;

impl<'a> Past<'a> {
    pub fn find(
        archive: &'a Archive,
        at: Option<Version>,
        options: &'a RestoreOptions,
        now: Version,
    ) -> Result<Self> {
        if let Some(problem) = options.scope.problem() {
            return Err(Error::RestoreOptions { problem });
        }
        let pull = SyncOptions::new()
            .cancel(options.cancel.clone())
            .plain_pull(options.scope.clone())
            .late(Late::Keep);
        let (visit, lineages) =
            (archive.visit(pull.timeout, &pull.cancel), &mut Lineages::default());
        let (then, now) = match at {
            None => View::look(&visit, lineages, None).map(|view| (view.clone(), view))?,
            Some(at) => {
                let history = History::read(&visit, lineages, now)?;
                let heads = history.heads_at(at).iter().map(|head| head.link).collect();
                let mut then =
                    View::of(history.state_at(&visit, lineages, at)?, heads, Default::default());
                // A head that cannot be read may be from before that time, unless a later state shows otherwise.
                if history.times().last_key_value().is_none_or(|(last, _)| *last <= at) {
                    then.damage = history.view.damage.clone();
                }
                (then, history.view)
            }
        };
        check_undamaged(&then.damage)?;
        if then.state.packs.is_empty() {
            return Err(ArchiveError::NoState { problem: "has no records yet" }.into());
        }
        Ok(Self { archive, at, options, pull, then, now })
    }

    /// The description of the scheme that a new store should have, unless it is plain that none can be filled.
    pub fn scheme(&self) -> Result<&[u8]> {
        self.check_trees(&[])?;
        let visit = self.archive.visit(self.pull.timeout, &self.pull.cancel);
        // A prune may have put other packs in their place.
        let is_pruned = || {
            Ok::<_, Error>(
                View::look(&visit, &mut Lineages::default(), None)?.heads != self.now.heads,
            )
        };
        let absent = if self.options.scope == Scope::default() {
            absent_files(&visit, &self.then.state.packs)?.0
        } else {
            Vec::new()
        };
        if !absent.is_empty() && !is_pruned()? {
            check_undamaged(&absent)?;
        }
        Ok(&self.now.state.scheme)
    }

    pub fn restore(self, store: &Store, pull: Pull) -> Result<RestoreReport> {
        let _span = tracing::info_span!("restore", path = ?store.path()).entered();
        self.check_trees(&store.tree_names()?)?;
        self.run(store, pull).map_err(|error| match error {
            Error::Sync(SyncError::Merge { tree, name, .. }) => {
                ArchiveError::Merge { tree, name }.into()
            }
            error => error,
        })
    }

    fn check_trees(&self, own: &[Vec<u8>]) -> Result<()> {
        let is_known = |tree: &Vec<u8>| {
            tree.is_empty() || own.contains(tree) || self.now.state.trees.contains_key(tree)
        };
        let unknown = self.options.scope.trees.iter().flatten().find(|tree| !is_known(tree));
        unknown.map_or(Ok(()), |tree| Err(ArchiveError::NoTree { tree: tree.clone() }.into()))
    }

    fn run(&self, store: &Store, pull: Pull) -> Result<RestoreReport> {
        let (options, is_latest) = (self.options, self.then.heads == self.now.heads);
        let is_new = self.forest(store)?.len() == 0 && !options.dry_run;
        let live = || Ok::<_, Error>(self.forest(store)?.live_counts().map(|(_, live)| live).sum());
        if is_new && is_latest && !options.rewrite {
            self.catch_up(store)?;
            return Ok(RestoreReport { written: live()?, ..RestoreReport::default() });
        }
        let (past, held_back) = self.past_image(store)?;
        let present = match is_new && held_back == 0 {
            true => self.catch_up(store).map(|()| None),
            false => self.present_image(store, (&past, held_back), is_latest),
        };
        let report = match damage_apart(present)? {
            Ok(None) if is_new => {
                store.restore_knowing(&past, Some(&store.snapshot()?), &unlimited(options))?
            }
            Ok(None) => store.restore_knowing(&past, Some(&store.snapshot()?), options)?,
            // It writes again what the archive has deleted since, and so needs no pull, which would delete others.
            Ok(Some(present)) if options.missing_only => {
                store.restore_knowing(&past, Some(&present.snapshot()?), options)?
            }
            Ok(Some(present)) => match self.rehearse(store, [&past, &present], pull, is_new)? {
                rehearsed if options.dry_run => rehearsed,
                _ => twice(store, [&past, &present], &unlimited(options), || self.catch_up(store))?,
            },
            Err(_) if held_back > 0 => {
                return Err(ArchiveError::Future { records: held_back }.into());
            }
            Err(_) => RestoreReport {
                missed_latest: true,
                ..store.restore(&past, &options.clone().rewrite(true))?
            },
        };
        Ok(if is_new { RestoreReport { written: live()?, ..report } } else { report })
    }

    fn forest(&self, store: &Store) -> Result<Forest> {
        Forest::open(store, &Scopes::one(&self.options.scope, Flow::READ), true)
            .map(|(forest, _)| forest)
    }

    /// Pulls the present state. It takes late records too, as the restore then decides on them.
    fn catch_up(&self, store: &Store) -> Result<()> {
        let report = Errand::new(self.archive, &self.pull).sync(store)?;
        // Nothing that is written now would beat those, and to leave them out is no state that the archive has had.
        match report.held.iter().any(|held| held.reason == HoldReason::Future) {
            true => Err(ArchiveError::Future { records: report.held_back }.into()),
            false => Ok(()),
        }
    }

    /// The past state, and how many of its records are in the future. A prune may take its packs meanwhile, and
    /// leave others in their place.
    fn past_image(&self, store: &Store) -> Result<(Store, u64)> {
        let image = |mut view: View| {
            let (image, mirror) =
                (store.scratch()?, self.pull.clone().direction(Direction::Mirror));
            Errand::new(self.archive, &mirror)
                .fill(&image, &mut view)
                .map(|held_back| (image, held_back))
        };
        match damage_apart(image(self.then.clone()))? {
            Ok(image) => Ok(image),
            Err(files) => {
                match Past::find(self.archive, self.at, self.options, store.now())?.then {
                    again if again.state.packs != self.then.state.packs => image(again),
                    _ => Err(ArchiveError::Damaged { files }.into()),
                }
            }
        }
    }

    /// The present state, unless the store is equal to it. If that has none of the records that the past state has
    /// `held_back`, they have been dropped as a wrong clock's.
    fn present_image(
        &self,
        store: &Store,
        (past, held_back): (&Store, u64),
        is_latest: bool,
    ) -> Result<Option<Store>> {
        if held_back == 0 && Errand::new(self.archive, &self.pull).diff(store)?.total() == 0 {
            return Ok(None);
        } else if held_back == 0 && is_latest {
            return Ok(Some(past.clone()));
        }
        let present = store.scratch()?;
        self.catch_up(&present).map(|()| Some(present))
    }

    /// Does it all on a copy of the store, and fails if that deletes too much. A dry run is shown this.
    fn rehearse(
        &self,
        store: &Store,
        images: [&Store; 2],
        pull: Pull,
        is_new: bool,
    ) -> Result<RestoreReport> {
        let RestoreOptions { limit, total_limit, dry_run, .. } = *self.options;
        let (copy, mut live) = (store.scratch()?, BTreeMap::<Vec<u8>, u64>::new());
        pull(&copy, store, &self.pull)?;
        for side in [store, images[1]] {
            for (tree, keys) in self.forest(side)?.live_counts() {
                live.entry(tree.to_vec())
                    .and_modify(|most| *most = keys.max(*most))
                    .or_insert(keys);
            }
        }
        let mut removals = Removals::new(limit).with_total(total_limit);
        removals.note_live(live.iter().map(|(tree, keys)| (&tree[..], *keys)));
        let (removals, shown) =
            (Arc::new(Mutex::new(removals)), self.options.on_change.clone().filter(|_| dry_run));
        let counted = Arc::clone(&removals);
        let counting = self
            .options
            .clone()
            .dry_run(false)
            .max_delete(u64::MAX)
            .max_delete_total(u64::MAX)
            .on_change(move |change| {
                lock(&counted).count(change.tree, (change.kind == RestoreKind::Delete).into());
                shown.iter().for_each(|callback| callback(change));
            });
        let report = twice(&copy, images, &counting, || pull(&copy, images[1], &self.pull))?;
        if !is_new || limit.0.or(total_limit).is_some() {
            lock(&removals).check()?;
        }
        Ok(report)
    }
}

/// With no limit on deletes but those that the caller has given.
fn unlimited(options: &RestoreOptions) -> RestoreOptions {
    match options.limit.0.or(options.total_limit) {
        None => options.clone().max_delete(u64::MAX),
        Some(_) => options.clone(),
    }
}

/// Restores `store`, has it `catch_up` with the present, and restores what that has changed. In this order every
/// key that the store loses is counted.
fn twice(
    store: &Store,
    [past, present]: [&Store; 2],
    options: &RestoreOptions,
    catch_up: impl FnOnce() -> Result<()>,
) -> Result<RestoreReport> {
    let (later, shown) = (present.snapshot()?, options.on_change.clone());
    // A key that is kept is kept both times.
    let first = options.clone().on_change(move |change| {
        shown
            .iter()
            .filter(|_| change.kind != RestoreKind::Keep)
            .for_each(|callback| callback(change));
    });
    let first = store.restore_knowing(past, Some(&later), &first)?;
    catch_up()?;
    let mut report = store.restore_knowing(past, Some(&later), &options.clone().rewrite(false))?;
    report.written += first.written;
    report.deleted += first.deleted;
    report.postdated += first.postdated;
    Ok(report)
}
