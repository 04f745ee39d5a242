//! Making a store read as a backup does, by ordinary writes and deletes.
//!
//! It compares two snapshots: once to count the deletes, and again to write in batches. A key that
//! has been written since the snapshot is left alone, as if that write had come after the restore.

mod compare;
mod options;

use rangekv_tree::{Bytes, Snapshot, Tree};

use self::compare::{Comparison, Step};
pub use self::options::{RestoreChange, RestoreKind, RestoreOptions, RestoreReport};
use crate::error::{Error, Result};
use crate::record::{Policy, Version, entry};
use crate::store::delete_limit::Removals;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::scope::{Flow, Scopes};
use crate::store::view::View;
use crate::store::writer::Writer;

/// A commit has about this much, so that other writers do not wait long.
const BATCH_BYTES: usize = 4 << 20;

impl Store {
    /// Makes this store read as `from` does, which is usually a [backup](Self::backup). It writes and
    /// deletes what differs, with new versions, so the result reaches every replica. It works in
    /// batches between other writers, and can be interrupted and repeated.
    ///
    /// A key that `from` has no record of is deleted only if `from` could have had it. The rest is
    /// [kept](RestoreReport::kept). It refuses to delete more than a mirror would, before it writes
    /// anything. In a tree with a merge function it starts a new generation, so the restored value
    /// replaces the others and is not merged with them.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let directory = tempfile::tempdir()?;
    /// # let monday = directory.path().join("monday.rkv");
    /// let store = rangekv::Store::temporary()?;
    /// store.insert("apple", "red")?;
    /// store.backup(&monday)?;
    /// store.clear()?;
    /// let report = store.restore(&rangekv::Store::open(&monday)?, &Default::default())?;
    /// assert_eq!((report.written, store.len()?), (1, 1));
    /// # Ok(()) }
    /// ```
    pub fn restore(&self, from: &Store, options: &RestoreOptions) -> Result<RestoreReport> {
        self.restore_knowing(from, None, options)
    }

    /// Likewise, from a past state of something that could have had each key which it has `later`.
    pub(crate) fn restore_knowing(
        &self,
        from: &Store,
        later: Option<&crate::store::snapshot::Snapshot>,
        options: &RestoreOptions,
    ) -> Result<RestoreReport> {
        let _span =
            tracing::info_span!("restore", path = ?self.path(), from = ?from.path()).entered();
        if let Some(problem) = options.scope.problem() {
            return Err(Error::RestoreOptions { problem });
        }
        if !options.dry_run {
            // The last commit of a writer that was killed shows only once the next has had its turn.
            drop(self.shared.await_turn(&options.cancel)?);
        }
        let (ours, theirs) = (self.database().snapshot()?, from.database().snapshot()?);
        let scopes = Scopes::one(&options.scope, Flow::READ);
        let mut names = [scopes.tree_names(&ours)?, scopes.tree_names(&theirs)?].concat();
        names.sort();
        names.dedup();
        let later = later.map(|later| &later.commit);
        let compare =
            |name| Comparison::new([(self, &ours), (from, &theirs)], later, name, options);
        let (mut report, mut removals) = (
            RestoreReport::default(),
            Removals::new(options.limit).with_total(options.total_limit),
        );
        for name in &names {
            let comparison = compare(name)?;
            removals.note_live([(&name[..], comparison.live_here()?)].into_iter());
            if options.dry_run || !options.missing_only {
                comparison.run(&mut |step| {
                    removals.count(name, (step.kind == RestoreKind::Delete).into());
                    if options.dry_run {
                        // So as to fail on a damaged one, as the restore would.
                        value_for(&step, &theirs, name)?;
                        report.note(options, name, &step.key, step.kind);
                    }
                    Ok(())
                })?;
            }
        }
        removals.check()?;
        if options.dry_run {
            return Ok(report);
        }
        let (ours, from) = (&ours, &theirs);
        let mut batch = Batch { store: self, ours, from, options, report, steps: vec![], bytes: 0 };
        for name in &names {
            compare(name)?.run(&mut |step| batch.add(name, step))?;
        }
        batch.commit().map(|()| batch.report)
    }
}

struct Batch<'a> {
    store: &'a Store,
    ours: &'a Snapshot,
    from: &'a Snapshot,
    options: &'a RestoreOptions,
    report: RestoreReport,
    /// Each with its tree, and the value to write.
    steps: Vec<(&'a [u8], Step, Option<Bytes>)>,
    bytes: usize,
}

impl<'a> Batch<'a> {
    fn add(&mut self, tree: &'a [u8], step: Step) -> Result<()> {
        if step.kind == RestoreKind::Keep {
            self.report.note(self.options, tree, &step.key, step.kind);
            return Ok(());
        }
        let value = value_for(&step, self.from, tree)?;
        self.bytes += size_of::<Step>() + step.key.len() + value.as_ref().map_or(0, |it| it.len());
        // A copy, so as not to keep the whole page that it lies in.
        let copied =
            |value: Bytes| if value.len() < BATCH_BYTES { value[..].into() } else { value };
        self.steps.push((tree, step, value.map(copied)));
        if self.bytes >= BATCH_BYTES { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        if self.steps.is_empty() {
            return Ok(());
        }
        let (shared, mut steps) = (&self.store.shared, std::mem::take(&mut self.steps));
        let mut writer = Writer::over(shared.await_turn(&self.options.cancel)?, shared, b"")?;
        let latest = shared.latest_accepted().as_micros();
        for (tree, step, value) in &mut steps {
            if writer.select(tree)? && writer.committed().counts().all == 0 {
                // A tree that was dropped settles conflicts as it did.
                let Policy { merge, documents, .. } = Policy::decode(self.from.tree(tree)?.note());
                documents.then(|| writer.declare_documents()).transpose()?;
                merge.map_or(Ok(()), |name| writer.set_policy(Policy::merging(&name)))?;
            }
            let is_merging = writer.tree().policy.merge.is_some();
            // An update that is merged keeps its version.
            let value_in = |tree: &Tree| tree.get(&step.key).map(|it| it?.value);
            if writer.committed().stamp(&step.key)? != step.here
                || (writer.tree().policy.name().is_some()
                    && value_in(writer.committed())? != value_in(&self.ours.tree(tree)?)?)
            {
                step.kind = RestoreKind::Overtaken;
                continue;
            }
            write(&mut writer, step, value.as_deref())?;
            let is_future = step.here.is_some_and(|(stamp, _)| stamp > latest);
            self.report.postdated += u64::from(is_future && !is_merging);
        }
        writer.commit_with(Durability::Durable)?;
        steps
            .iter()
            .for_each(|(tree, it, _)| self.report.note(self.options, tree, &it.key, it.kind));
        self.bytes = 0;
        Ok(())
    }
}

fn value_for(step: &Step, from: &Snapshot, tree: &[u8]) -> Result<Option<Bytes>> {
    match step.kind {
        RestoreKind::Keep | RestoreKind::Delete => Ok(None),
        _ => View::new(from.tree(tree)?).get(&step.key),
    }
}

fn write(writer: &mut Writer, step: &Step, value: Option<&[u8]>) -> Result<()> {
    if writer.tree().policy.documents && step.kind == RestoreKind::Rewrite {
        // An assignment writes only what differs.
        writer.write(&step.key, None)?;
    }
    if writer.tree().policy.merge.is_none() || value.is_none() {
        return writer.write(&step.key, value);
    }
    let generation = step.here.map_or(0, |(stamp, _)| stamp).max(step.stamp_there);
    let next = Version::from_micros(generation).successor();
    writer.put(entry(&step.key, next.ok_or(Error::LastVersion { key: step.key.to_vec() })?, value))
}
