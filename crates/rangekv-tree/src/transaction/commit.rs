//! Ending a transaction: which of its writes go to the log and which to pages, and making them the
//! latest commit.

use std::rc::Rc;
use std::sync::Arc;

use super::limits::{self, MAX_LOGGED_TREES, MAX_UNSYNCED_PAGES};
use super::{State, Transaction, TreeId, checkpoint};
use crate::commit::{Commit, Format, Head, Header};
use crate::log::{Draft, Logged, Ring};
use crate::mutex::lock;
use crate::page::{Kind, Root};
use crate::write::{Finished, Pending};
use crate::{Catalog, Entry, Result};

impl Transaction {
    /// Makes the changes visible and, unless the database is [deferred](crate::Config::deferred),
    /// durable. After an error, the database holds either all of them or none.
    pub fn commit(self) -> Result<()> {
        let durable = !self.base.0.shared.config.deferred;
        self.commit_with(durable)
    }

    /// Commits durably or not, whatever the database's [setting](crate::Config::deferred).
    pub fn commit_with(mut self, durable: bool) -> Result<()> {
        let (turn, bytes) = (Rc::clone(&self.turn), self.loggable_bytes()?);
        self.finish(durable, false)?;
        if bytes > 0 {
            checkpoint::after_commit(turn, bytes as u64, durable);
        }
        Ok(())
    }

    /// Chooses the trees whose writes suit the largest log that the file may get, and gives their size.
    fn loggable_bytes(&mut self) -> Result<usize> {
        self.attempt(|txn| {
            let (shared, head) = (&txn.base.0.shared, &txn.base.0.head);
            let may_log =
                txn.may_log && head.commit.format == Format::Three && shared.pager.has_inverses;
            let ((mut writes_left, most), mut total) = (limits::small_commit(shared, head), 0);
            for open in txn.trees.iter_mut().filter(|open| may_log && open.committed.exists()) {
                let (writes, bytes) =
                    (open.pending.writes(), open.pending.bytes_to_log().unwrap_or(0));
                open.suits_log = (1..=writes_left).contains(&writes)
                    && (1..=most - total).contains(&bytes)
                    && !open.pending.is_dense(&open.committed)?;
                if open.suits_log {
                    (writes_left, total) = (writes_left - writes, total + bytes);
                }
            }
            Ok(total)
        })
    }

    /// With `always`, it writes a slot even if nothing changed.
    pub(crate) fn finish(mut self, durable: bool, always: bool) -> Result<()> {
        let base = Arc::clone(&self.base.0.head);
        // Only a mark that calls the upgrade durable keeps older releases from the commit before it.
        let upgrades = self.output.format == Format::Three && base.commit.format < Format::Three;
        let durable =
            durable || upgrades || (base.is_deferred() && self.base.0.shared.owes_a_flush());
        let span = tracing::debug_span!(
            "commit",
            number = self.output.number().0,
            durable,
            pages = tracing::field::Empty
        );
        let _entered = span.enter();
        self.output.will_sync = durable;
        let record = self.attempt(Self::draw_up_record)?;
        let has_new_note = self.note != self.base.note();
        if !(always || self.has_changed_pages()) {
            if !(record.has_steps() || has_new_note) {
                // The caller may have written nothing because of what a deferred commit holds.
                return if durable { self.base.0.shared.make_durable(&base) } else { Ok(()) };
            }
            let can_append = self.room_for_writes() >= record.cost();
            if let Some(ring) =
                base.commit.ring.filter(|_| can_append && !(durable && base.is_deferred()))
            {
                drop(base);
                span.record("pages", 0);
                return self.append(ring, record, durable);
            }
        }
        let written = self.write_slot(record, durable);
        span.record("pages", self.output.pages_written);
        written
    }

    fn each_tree(&self) -> impl Iterator<Item = (Catalog, &[u8], TreeId)> {
        let catalogs = Catalog::ALL.into_iter().zip(&self.ids);
        catalogs
            .flat_map(|(catalog, ids)| ids.iter().map(move |(name, id)| (catalog, &**name, *id)))
    }

    fn has_changed_pages(&self) -> bool {
        self.trees.iter().any(|open| open.has_changed() || open.dropped)
            || self.repacked.is_some()
            || self.empties_log
            || self.output.format > self.base.record().format
    }

    /// What this commit's record may cost, if it has writes or stands alone.
    fn room_for_writes(&self) -> u64 {
        let (shared, head) = (&self.base.0.shared, &self.base.0.head);
        // A handle's first commit begins an epoch, which only a slot can hold.
        let is_open = |ring: &Ring| {
            shared.may_extend_epoch(head) && head.log.writes() < limits::most_writes(*ring)
                // On a full disk, only pages tell whether there is room, and free any.
                && !lock(&shared.demand).is_cramped
        };
        head.commit
            .ring
            .filter(is_open)
            .map_or(0, |ring| head.room_for_writes(&shared.pager.file).min(ring.capacity() / 8))
    }

    /// Leaves no write pending: each is in the record or in pages.
    fn draw_up_record(&mut self) -> Result<Draft> {
        if self.empties_log {
            self.fold_everything()?;
        }
        let note = (self.note != self.base.note()).then_some(&self.note[..]);
        let (mut record, room) =
            (Draft::new(note, self.base.pager().file.block_bytes()), self.room_for_writes());
        let (log, mut logged) = (self.base.log(), smallvec::SmallVec::<[TreeId; 4]>::new());
        for (catalog, ids) in Catalog::ALL.into_iter().zip(&self.ids) {
            for (name, &id) in ids {
                let open = &mut self.trees[id.0];
                let suits = open.suits_log
                    && record.cost() + open.pending.memory_bytes() as u64 <= room
                    && (open.pending.logged() > 0
                        || log.trees.len() + logged.len() < MAX_LOGGED_TREES);
                let add = |record: &mut Draft| {
                    open.pending.add_to(record, &open.committed, &mut self.output)
                };
                if suits && record.tree((catalog, name), room, add)? {
                    logged.push(id);
                } else {
                    open.pending.apply(&mut self.output)?;
                }
            }
        }
        for (catalog, name, id) in self.each_tree() {
            if let folded @ [_, ..] = &self.trees[id.0].pending.folded[..] {
                record.tree((catalog, name), u64::MAX, |record| {
                    folded.iter().for_each(|(first, last)| record.folded(first, last));
                    Ok::<_, crate::Error>(true)
                })?;
            }
        }
        logged.iter().for_each(|id| self.trees[id.0].pending.forget());
        Ok(record)
    }

    fn fold_everything(&mut self) -> Result<()> {
        for tree in self.base.clone().log().trees.iter() {
            self.open_in(tree.catalog, &tree.name)?;
        }
        self.trees.iter_mut().try_for_each(|open| {
            open.pending.apply(&mut self.output)?;
            self.output.flush()?;
            open.pending.fold(0..open.pending.logged(), &mut self.output)
        })
    }

    /// Commits by the log alone.
    fn append(self, ring: Ring, mut draft: Draft, durable: bool) -> Result<()> {
        let (turn, head, writes) = (Rc::clone(&self.turn), &self.base.0.head, draft.writes);
        let (end, epoch, old) = (head.log.end, Some(head.commit.epoch()), head.marks);
        if !head.is_deferred() {
            draft.follow_a_durable_commit();
        }
        let record = draft.seal(self.output.number(), epoch, end.link, ring.seed(end.position));
        let new = turn.0.append(head, ring, record, durable)?;
        drop(self);
        turn.0.take_in(record, writes, [old, new], durable);
        Ok(())
    }

    /// Commits by a slot, which also vouches for the record.
    fn write_slot(&mut self, record: Draft, durable: bool) -> Result<()> {
        let (catalogs, (ring, log), finished) = self.attempt(|txn| {
            Ok((txn.write_catalogs()?, txn.write_log(record)?, txn.output.finish(txn.change)?))
        })?;
        let Finished { space, history, end, unsynced_pages, has_reserve } = finished;
        let presynced = unsynced_pages > MAX_UNSYNCED_PAGES;
        let head = match presynced {
            true => self.sync_pages()?,
            // An upgrade has flushed the commit before it.
            false if self.output.format > self.base.record().format => self.base.0.shared.head()?,
            false => Arc::clone(&self.base.0.head),
        };
        // Deferred commits hold on to the pages of the last durable one, which a full disk needs.
        let durable = durable || presynced || !has_reserve || self.base.0.shared.owes_a_flush();
        // Only a durable commit lets go of the records that the last durable one needs.
        let is_dispensable = head.can_lose_its_log();
        let durable = durable || (self.empties_log && !is_dispensable);
        let ring = ring.map(|ring| {
            let start = if durable || is_dispensable { log.start() } else { ring.start };
            Ring { start, is_dispensable, ..ring }
        });
        let (prior, prior_home) = head.durable();
        let commit = Commit {
            format: self.output.format,
            number: self.output.number(),
            prior,
            home: 1 - prior_home,
            presynced,
            end,
            catalogs,
            note: std::mem::take(&mut self.note),
            space,
            features: head.commit.features,
            history,
            ring,
        };
        self.state = State::Committing;
        self.base.0.shared.install(commit, log, head.marks, durable)?;
        self.output.committed(unsynced_pages);
        lock(&self.base.0.shared.demand).is_cramped = !has_reserve;
        Ok(())
    }

    /// Writes the record or the new ring, and returns the log as this commit leaves it.
    fn write_log(&mut self, mut draft: Draft) -> Result<(Option<Ring>, Logged)> {
        let (pager, number) = (self.base.pager(), self.output.number());
        let (mut ring, mut log) = (self.base.record().ring, self.base.log().clone());
        if let Some(ring) = ring.filter(|_| draft.has_steps()) {
            draft.drop_note();
            if draft.len() as u64 > self.base.0.head.room_in_log() {
                return Err(pager.file.corrupt("its log has no room to say what has left it"));
            }
            let record = draft.seal(number, None, log.end.link, ring.seed(log.end.position));
            ring.close_span(pager, log.span, log.end.position)?;
            ring.write(&pager.file, record.0, log.end.position)?;
            log.apply(record, pager.width)
                .ok_or_else(|| pager.file.corrupt("a record that fits no log"))?;
        }
        if let Some(pages) = self.new_ring {
            (ring, log) = (self.output.replace_ring(pages)?, Logged::default());
        }
        log.number = number;
        log.note.clone_from(&self.note);
        Ok((ring.map(|ring| Ring { end: log.end, ..ring }), log))
    }

    fn write_catalogs(&mut self) -> Result<Vec<Root>> {
        let (output, mut catalogs) = (&mut self.output, Vec::new());
        for (catalog, ids) in Catalog::ALL.into_iter().zip(&self.ids) {
            let repacked = self.repacked.take_if(|(which, _)| *which == catalog);
            let root = repacked.map_or_else(|| self.base.list(catalog).listing.root, |it| it.1);
            let mut list = Pending::new(root, None, catalog.tag());
            for (name, id) in ids {
                let open = &self.trees[id.0];
                if open.has_changed() {
                    let (stamp, listing) = (output.number().0, open.listing().encode());
                    list.put(Entry { key: name, stamp, value: Some(&listing) }, output)?;
                } else if open.dropped {
                    list.mark(name, Kind::Erase, output.pager().width);
                }
            }
            list.apply(output)?;
            if catalog != Catalog::Main && !list.root.is_empty() {
                output.format = output.format.max(Format::Two);
            }
            catalogs.push(list.root);
        }
        catalogs.truncate(output.format.catalogs());
        if output.format > self.base.record().format {
            // A deferred commit is synced only by way of its slot, as in `sync_pages`.
            self.base.0.shared.make_durable(&self.base.0.head)?;
            Header::upgrade(&output.pager().file, output.format)?;
        }
        Ok(catalogs)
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
