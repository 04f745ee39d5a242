//! Going back to a past state of an archive.
//!
//! The state is put into a scratch store, from which the restore is an ordinary one. The store first takes
//! the archive's present state, so that what it then writes beats all of that, and outlasts the next sync.

use super::errand::Errand;
use crate::archive::Archive;
use crate::archive::states::{History, Lineages, View, check_undamaged, damage_apart};
use crate::error::{ArchiveError, Error, Result, SyncError};
use crate::record::Version;
use crate::store::Store;
use crate::store::replica::{Flow, Forest, RestoreOptions, RestoreReport, Scopes};
use crate::sync::{Direction, SyncOptions};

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
        let pull =
            SyncOptions::new().cancel(options.cancel.clone()).plain_pull(options.scope.clone());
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

    /// The description of the scheme that a new store should have.
    pub fn scheme(&self) -> &[u8] {
        &self.now.state.scheme
    }

    pub fn restore(self, store: &Store, pull: Pull) -> Result<RestoreReport> {
        let _span = tracing::info_span!("restore", path = ?store.path()).entered();
        self.check_trees(store)?;
        self.run(store, pull).map_err(|error| match error {
            Error::Sync(SyncError::Merge { tree, name, .. }) => {
                ArchiveError::Merge { tree, name }.into()
            }
            error => error,
        })
    }

    fn check_trees(&self, store: &Store) -> Result<()> {
        let known = store.tree_names()?;
        let is_known = |tree: &Vec<u8>| {
            tree.is_empty() || known.contains(tree) || self.now.state.trees.contains_key(tree)
        };
        match self.options.scope.trees.iter().flatten().all(is_known) {
            true => Ok(()),
            false => Err(Error::RestoreOptions {
                problem: "it names a tree that neither the store nor the archive has",
            }),
        }
    }

    fn run(&self, store: &Store, pull: Pull) -> Result<RestoreReport> {
        let (mut options, is_latest) = (self.options.clone(), self.then.heads == self.now.heads);
        let scopes = Scopes::one(&options.scope, Flow::READ);
        let is_new = Forest::open(store, &scopes, true)?.0.len() == 0 && !options.dry_run;
        let errand = || Errand::new(self.archive, &self.pull);
        let live = || {
            Ok::<_, Error>(
                Forest::open(store, &scopes, true)?.0.live_counts().map(|(_, live)| live).sum(),
            )
        };
        if is_new && is_latest && !options.rewrite && errand().sync(store)?.held_back == 0 {
            return Ok(RestoreReport { written: live()?, ..RestoreReport::default() });
        }
        let past = self.past_image(store)?;
        if is_new && options.limit.0.or(options.total_limit).is_none() {
            options = options.max_delete(u64::MAX);
        }
        let caught_up = damage_apart(match is_new {
            true => errand().sync(store).map(|_| None),
            false => self.preview(store, is_latest.then_some(&past), pull),
        })?;
        let report = match caught_up {
            Ok(None) => store.restore_knowing(&past, Some(&store.snapshot()?), &options)?,
            Ok(Some(preview)) => {
                // Its records from the archive are still apart from ours.
                let later = preview.snapshot()?;
                pull(&preview, store, &self.pull)?;
                let mut counting = options.clone().dry_run(true);
                counting.on_change = counting.on_change.filter(|_| options.dry_run);
                let report = preview.restore_knowing(&past, Some(&later), &counting)?;
                if options.dry_run {
                    return Ok(report);
                }
                errand().sync(store)?;
                store.restore_knowing(&past, Some(&later), &options)?
            }
            Err(_) => {
                let report = store.restore(&past, &options.rewrite(true))?;
                RestoreReport { missed_latest: true, ..report }
            }
        };
        Ok(if is_new { RestoreReport { written: live()?, ..report } } else { report })
    }

    /// The past state. A prune may take its packs meanwhile, and leave others in their place.
    fn past_image(&self, store: &Store) -> Result<Store> {
        match damage_apart(self.image(store, self.then.clone()))? {
            Ok(image) => Ok(image),
            Err(files) => {
                match Past::find(self.archive, self.at, self.options, store.now())?.then {
                    again if again.state.packs != self.then.state.packs => self.image(store, again),
                    _ => Err(ArchiveError::Damaged { files }.into()),
                }
            }
        }
    }

    fn image(&self, store: &Store, mut view: View) -> Result<Store> {
        let (image, mirror) = (store.scratch()?, self.pull.clone().direction(Direction::Mirror));
        Errand::new(self.archive, &mirror).fill(&image, &mut view).map(|()| image)
    }

    /// The present state, unless the store is equal to it. There may be an `image` of it already.
    fn preview(&self, store: &Store, image: Option<&Store>, pull: Pull) -> Result<Option<Store>> {
        if Errand::new(self.archive, &self.pull).diff(store)?.total() == 0 {
            return Ok(None);
        }
        let present = store.scratch()?;
        match image {
            Some(image) => pull(&present, image, &self.pull)?,
            None => drop(Errand::new(self.archive, &self.pull).sync(&present)?),
        }
        Ok(Some(present))
    }
}
