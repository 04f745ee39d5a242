//! What one call knows of an archive: what the store has seen there before, and which files are damaged.

use std::collections::HashSet;

use super::bookmark::{Bookmark, Sequel, short_hash};
use crate::archive::care::absent_files;
use crate::archive::files::Visit;
use crate::archive::format::Id;
use crate::archive::states::{Lineages, View, damage_apart};
use crate::error::{ArchiveError, DamagedFile, Result};
use crate::store::Store;
use crate::store::replica::{Arrivals, Forest};
use crate::sync::{Direction, SyncOptions};

/// Far more than any call needs, unless prunes keep removing what it reads.
pub(super) const MAX_ROUNDS: usize = 32;
/// A bucket lists a thousand files in one request, and a sync may triple their number.
const MANY_FILES: u64 = 300;

pub(super) struct Survey {
    pub visit: Visit,
    pub lineages: Lineages,
    /// The latest first.
    pub bookmarks: Vec<Bookmark>,
    /// All that was found. Some of it may be of files that are no longer needed.
    pub damage: Vec<DamagedFile>,
    /// Whether a follower has just synced, and so need not look for damage again.
    pub is_poll: bool,
    /// Whether the archive was found to lack what the store has seen there.
    has_gone_back: bool,
    /// How many files of packs were listed, if any.
    pack_files: Option<u64>,
}

impl Survey {
    pub fn new(visit: Visit) -> Self {
        let (lineages, bookmarks, damage, is_poll, has_gone_back, pack_files) = Default::default();
        Self { visit, lineages, bookmarks, damage, is_poll, has_gone_back, pack_files }
    }

    /// Forgets what an earlier attempt has found.
    pub fn begin(&mut self, store: &Store) {
        if self.visit.seal.has_secret() && store.format().is_ok_and(|format| format < 3) {
            store.warn_of_old_format(
                "cannot notice a host that shows it an older state of an archive",
            );
        }
        let notes = store.archive_notes(self.address());
        let bookmarks = notes.iter().filter_map(|note| Bookmark::decode(note).ok()).collect();
        *self = Self { bookmarks, is_poll: self.is_poll, ..Self::new(self.visit.clone()) };
    }

    /// Finds the present state, and what is amiss with it as far as listings tell.
    pub fn look(&mut self, store: &Store, options: &SyncOptions) -> Result<View> {
        let mut rounds = 0..MAX_ROUNDS;
        loop {
            let known = self.bookmarks.first().map(|latest| &latest.view);
            let found = damage_apart(match options.heal {
                true => View::look_through(&self.visit, &mut self.lineages, known),
                false => View::look(&self.visit, &mut self.lineages, known),
            })?;
            let absent = match &found {
                Ok(view) => self
                    .check_sequel(view, options)
                    .and_then(|()| self.list_packs(store, view, options))?,
                Err(files) => files.clone(),
            };
            // They may have been pruned a moment ago, and then the state is another by now.
            if !self.learn(&absent) || rounds.next().is_none() {
                return Ok(found.map_err(|files| ArchiveError::Damaged { files })?);
            }
        }
    }

    /// An archive that has gone back is only filled again. But a mirror would follow it, and whoever has given
    /// it a secret does not trust its host.
    fn check_sequel(&mut self, view: &View, options: &SyncOptions) -> Result<()> {
        let sequel = self
            .bookmarks
            .first()
            .map(|it| it.sequel(&self.visit, &mut self.lineages, &view.state));
        if sequel.transpose()? != Some(Sequel::GoneBack) {
            return Ok(());
        }
        self.has_gone_back = true;
        // The files that cannot be read explain it, and the call fails with their names.
        if !view.damage.is_empty() {
            return Ok(());
        }
        let is_wary =
            self.visit.seal.has_secret() || options.overall_direction() == Direction::Mirror;
        if is_wary && !options.heal {
            return Err(ArchiveError::GoneBack.into());
        }
        tracing::warn!("the archive has gone back to an older state, and is compared in full");
        self.bookmarks.clear();
        Ok(())
    }

    /// The files of the state's packs that are not there. If that takes several requests, only a sync
    /// that has something to send looks.
    fn list_packs(
        &mut self,
        store: &Store,
        view: &View,
        options: &SyncOptions,
    ) -> Result<Vec<DamagedFile>> {
        let mut is_due = !self.visit.is_static() && !self.is_poll && !view.state.packs.is_empty();
        let latest = self.bookmarks.first();
        if is_due && latest.map_or(view.listing.after.is_some(), |latest| latest.has_many_files) {
            let (forest, _) = Forest::open(store, &options.wanted(), true)?;
            is_due = match latest.map(|latest| forest.locate(latest.place)).transpose()?.flatten() {
                Some(since) => Arrivals::since(since).next(&forest)?.is_some(),
                None => forest.len() > 0,
            };
        }
        if !is_due {
            return Ok(Vec::new());
        }
        let (files, count) = absent_files(&self.visit, &view.state.packs)?;
        self.pack_files = Some(count as u64);
        Ok(files)
    }

    /// Says whether any of these files was not known to be damaged.
    pub fn learn(&mut self, files: &[DamagedFile]) -> bool {
        let known = HashSet::<&str>::from_iter(self.damage.iter().map(|file| &file.name[..]));
        let new =
            Vec::from_iter(files.iter().filter(|file| !known.contains(&file.name[..])).cloned());
        self.damage.extend_from_slice(&new);
        !new.is_empty()
    }

    pub fn is_damaged(&self, id: Id) -> bool {
        self.damage.iter().any(|file| Id::of_file(&file.name) == Some(id))
    }

    /// That which the state of `view` suffers from.
    pub fn present_damage(&self, view: &View) -> Vec<DamagedFile> {
        let packs = HashSet::<Id>::from_iter(view.state.packs.iter().map(|pack| pack.id));
        let is_present =
            |file: &&DamagedFile| Id::of_file(&file.name).is_some_and(|id| packs.contains(&id));
        view.damage.iter().chain(self.damage.iter().filter(is_present)).cloned().collect()
    }

    pub fn remember(&mut self, store: &Store, mut bookmark: Bookmark) -> Result<()> {
        // Or a host could have a store forget a later state by damaging a file for a while.
        if self.has_gone_back && !bookmark.view.damage.is_empty() {
            return Ok(());
        }
        let needed = bookmark.view.state.packs.iter().map(|pack| pack.parts().count() as u64).sum();
        let had_many = self
            .bookmarks
            .first()
            .map_or(bookmark.view.listing.after.is_some(), |it| it.has_many_files);
        bookmark.has_many_files =
            self.pack_files.map_or(had_many, |listed| listed >= MANY_FILES) || MANY_FILES <= needed;
        let is_alone = std::mem::take(&mut self.has_gone_back);
        store.keep_archive_note(
            [self.address(), bookmark.ranges.flows],
            &bookmark.encode(),
            is_alone,
        )?;
        self.bookmarks.retain(|old| old.ranges != bookmark.ranges && !is_alone);
        self.bookmarks.insert(0, bookmark);
        Ok(())
    }

    /// Tells the archive's bookmarks from those of others.
    fn address(&self) -> [u8; 8] {
        short_hash(self.visit.address().as_bytes())
    }
}
