//! What a caller asks of a restore, and what it is told.

use std::fmt;
use std::sync::Arc;

use crate::cancel::Cancel;
use crate::store::delete_limit::DeleteLimit;
use crate::store::range::{KeyRange, Prefix};
use crate::store::scope::Scope;

type Callback = Arc<dyn Fn(&RestoreChange<'_>) + Send + Sync>;

/// The settings of a [restore](crate::Store::restore). By default it covers every key of every tree
/// that syncs.
#[derive(Clone, Default)]
#[must_use]
pub struct RestoreOptions {
    pub(crate) scope: Scope,
    pub(crate) missing_only: bool,
    pub(crate) rewrite: bool,
    pub(super) assume_whole: bool,
    pub(crate) dry_run: bool,
    pub(crate) limit: DeleteLimit,
    pub(crate) total_limit: Option<u64>,
    pub(crate) cancel: Cancel,
    pub(crate) on_change: Option<Callback>,
}

impl RestoreOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Covers only these keys, in each tree.
    pub fn range(mut self, range: impl KeyRange) -> Self {
        self.scope.set_keys(&range.span());
        self
    }

    /// Covers only the keys that start with `prefix`, in place of any other [`range`](Self::range).
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.range(Prefix(prefix))
    }

    /// Covers only these trees. The default tree's name is empty.
    pub fn trees(mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.scope.trees = Some(names.into_iter().map(|name| name.as_ref().to_vec()).collect());
        self
    }

    /// Only brings back the keys that have no value here. It changes no value, and deletes nothing.
    pub fn missing_only(mut self, missing_only: bool) -> Self {
        self.missing_only = missing_only;
        self
    }

    /// Also writes the values that are equal here, so that they beat a delete that has been made on
    /// another replica and has not arrived yet.
    pub fn rewrite(mut self, rewrite: bool) -> Self {
        self.rewrite = rewrite;
        self
    }

    /// Takes the caller's word that the backup had every key in scope, so that none is
    /// [kept](RestoreReport::kept).
    pub fn assume_whole(mut self, assume_whole: bool) -> Self {
        self.assume_whole = assume_whole;
        self
    }

    /// Reports what would change, and writes nothing. It fails where the restore would.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// The most live keys that it may delete from each tree. By default it has the limits of a
    /// [mirror](crate::SyncOptions::max_delete).
    pub fn max_delete(mut self, keys: u64) -> Self {
        self.limit = DeleteLimit(Some(keys));
        self
    }

    /// The most live keys that it may delete from all trees together. Either limit replaces both defaults.
    pub fn max_delete_total(mut self, keys: u64) -> Self {
        self.total_limit = Some(keys);
        self
    }

    /// Stops the restore once `cancel` is triggered. What it has committed stays.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Calls `callback` for each key that is counted in the report, once that is committed.
    pub fn on_change(
        mut self,
        callback: impl Fn(&RestoreChange<'_>) + Send + Sync + 'static,
    ) -> Self {
        self.on_change = Some(Arc::new(callback));
        self
    }
}

impl fmt::Debug for RestoreOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RestoreOptions")
            .field("missing_only", &self.missing_only)
            .field("rewrite", &self.rewrite)
            .field("dry_run", &self.dry_run)
            .finish_non_exhaustive()
    }
}

/// What a restore does with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestoreKind {
    /// It has no value here, and gets the backup's.
    Add,
    /// It has another value here, and gets the backup's.
    Replace,
    /// It has the backup's value, which is [written again](RestoreOptions::rewrite).
    Rewrite,
    /// It has no value in the backup, and is deleted.
    Delete,
    /// The backup lacks it, but may never have had it. It stays.
    Keep,
    /// Someone else has written it while the restore ran. It stays.
    Overtaken,
}

/// One key in which a restore has found a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreChange<'a> {
    /// The tree's name.
    pub tree: &'a [u8],
    /// The key.
    pub key: &'a [u8],
    /// What becomes of it.
    pub kind: RestoreKind,
}

/// What a [restore](crate::Store::restore) did, or in a dry run would do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreReport {
    /// The keys that got the backup's value.
    pub written: u64,
    /// The keys that were deleted.
    pub deleted: u64,
    /// The keys that the backup lacks and that stay, because it is partial there, or has evicted or
    /// lost records.
    pub kept: u64,
    /// The keys that stay because someone else wrote them while the restore ran.
    pub overtaken: u64,
    /// The written or deleted keys whose records were dated too far ahead. To beat those, so are the
    /// new ones, and peers hold them back until [`repair_clock`](crate::Store::repair_clock) has run.
    /// A dry run does not count them.
    pub postdated: u64,
    /// Whether it has gone back to a past state of an archive whose latest one is damaged. It has then
    /// written every value anew, but keys that only the archive has may still come with a later sync.
    pub missed_latest: bool,
}

impl RestoreReport {
    pub(super) fn note(
        &mut self,
        options: &RestoreOptions,
        tree: &[u8],
        key: &[u8],
        kind: RestoreKind,
    ) {
        *match kind {
            RestoreKind::Add | RestoreKind::Replace | RestoreKind::Rewrite => &mut self.written,
            RestoreKind::Delete => &mut self.deleted,
            RestoreKind::Keep => &mut self.kept,
            RestoreKind::Overtaken => &mut self.overtaken,
        } += 1;
        options.on_change.iter().for_each(|callback| callback(&RestoreChange { tree, key, kind }));
    }
}
