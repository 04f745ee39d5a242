//! The end of a transaction: its last pages, the catalogs, and the slot.

use std::sync::Arc;

use super::{State, Transaction};
use crate::file::{Commit, Head, Header};
use crate::page::{Kind, Root};
use crate::write::{Finished, Pending};
use crate::{Catalog, Entry, Result};

/// The most pages that recovery may have to check. A commit that would leave more syncs them
/// before its slot, and is durable even if the database is deferred.
const MAX_UNSYNCED_PAGES: u64 = 4096;

impl Transaction {
    /// Makes the changes visible and, unless the database is [deferred](crate::Config::deferred),
    /// durable. After an error, the database holds either all of them or none.
    pub fn commit(self) -> Result<()> {
        let durable = !self.base.0.shared.config.deferred;
        self.finish(durable, false)
    }

    /// Commits durably or not, whatever the database's [setting](crate::Config::deferred).
    pub fn commit_with(self, durable: bool) -> Result<()> {
        self.finish(durable, false)
    }

    /// With `always`, it commits even if nothing changed.
    pub(crate) fn finish(mut self, durable: bool, always: bool) -> Result<()> {
        let span = tracing::debug_span!(
            "commit",
            number = self.output.number().0,
            durable,
            pages = tracing::field::Empty
        );
        let _entered = span.enter();
        self.output.will_sync = durable;
        let Some((catalogs, finished)) = self.attempt(|txn| txn.write_pages(always))? else {
            // The caller may have written nothing because of what a deferred commit holds.
            return if durable {
                self.base.0.shared.make_durable(&self.base.0.head)
            } else {
                Ok(())
            };
        };
        span.record("pages", self.output.pages_written);
        let Finished { space, end, unsynced_pages, has_reserve } = finished;
        let presynced = unsynced_pages > MAX_UNSYNCED_PAGES;
        let head = if presynced { self.sync_pages()? } else { Arc::clone(&self.base.0.head) };
        let (prior, prior_home) = head.durable();
        let commit = Commit {
            number: self.output.number(),
            prior,
            home: 1 - prior_home,
            presynced,
            end,
            catalogs,
            note: std::mem::take(&mut self.note),
            space,
        };
        self.state = State::Committing;
        // Deferred commits hold on to the pages of the last durable one, which a full disk needs.
        self.base.0.shared.install(commit, head.marks, durable || presynced || !has_reserve)?;
        self.output.committed(unsynced_pages);
        Ok(())
    }

    /// Writes all but the slot, and returns the catalogs. `None` if there is nothing to commit.
    fn write_pages(&mut self, always: bool) -> Result<Option<(Vec<Root>, Finished)>> {
        let (output, mut catalogs) = (&mut self.output, Vec::new());
        let mut changed = always || self.note != self.base.note();
        for (catalog, ids) in Catalog::ALL.into_iter().zip(&self.ids) {
            let repacked = self.repacked.take_if(|(which, _)| *which == catalog);
            let root = repacked.map_or_else(|| self.base.list(catalog).listing.root, |it| it.1);
            let mut list = Pending::new(root, catalog.tag());
            for (name, id) in ids {
                let open = &mut self.trees[id.0];
                open.pending.apply(output)?;
                if open.has_changed() {
                    let (stamp, listing) = (output.number().0, open.listing().encode());
                    list.put(Entry { key: name, stamp, value: Some(&listing) }, output)?;
                } else if open.dropped {
                    list.mark(name, Kind::Erase, output.pager().width);
                }
            }
            changed |= !list.is_applied();
            list.apply(output)?;
            self.format_2 |= catalog != Catalog::Main && !list.root.is_empty();
            catalogs.push(list.root);
        }
        if !self.format_2 {
            catalogs.truncate(1);
        } else if !self.base.is_format_2() {
            Header::upgrade(&output.pager().file, &*output.pager().monoid)?;
            changed = true;
        }
        changed.then(|| Ok((catalogs, output.finish(self.change)?))).transpose()
    }

    /// Syncs the pages, and returns the commit before this one, which is then durable.
    fn sync_pages(&self) -> Result<Arc<Head>> {
        let (shared, head) = (&self.base.0.shared, &self.base.0.head);
        if !head.is_deferred() {
            return shared.pager.file.sync().map(|()| Arc::clone(head));
        }
        // By way of its slot, so that recovery mends whatever a failed sync drops of its pages.
        shared.make_durable(head)?;
        shared.head()
    }
}
