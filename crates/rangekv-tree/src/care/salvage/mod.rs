//! Copying what is intact in a damaged file to a new one.
//!
//! The new file gets only entries that were committed, in the trees that they belong to, so that it
//! is safe to sync. What is intact but less certain goes to a second file, for a person to judge.

mod log;
mod rescue;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use log::Remains;
use rescue::Rescue;

use super::{Damage, detail_of};
use crate::commit::{Commit, Format, Front, Header};
use crate::database::{MonoidFor, open_file, pager_for};
use crate::file::{Pager, StoreFile};
use crate::{Catalog, CommitNo, Config, Database, Entry, Error, Monoid, Result, Transaction};

/// Where the trees are to be found.
#[derive(Clone, Copy)]
enum Start<'a> {
    At(&'a Commit),
    /// The latest slot is lost, and an older one's pages may have been reused. So the file is
    /// searched for catalog leaves, whose entries are stamped with the commit that wrote them.
    Search {
        up_to: CommitNo,
        note: &'a [u8],
    },
}

impl Database {
    /// Copies every intact entry of `source` to a new database at `dest`, and lists the key ranges
    /// that may be incomplete. `source` is only read.
    ///
    /// Entries that may be outdated or uncommitted, or whose tree has lost its name, go to a second
    /// database whose path is `dest` with `.doubtful` appended. The list then says so.
    ///
    /// Notes may be lost or outdated too, so `amend` may change each copy before it gets its name.
    pub fn salvage(
        source: &Path,
        dest: &Path,
        config: &Config,
        monoid_for: MonoidFor<'_>,
        amend: &dyn Fn(&Database, &[Damage]) -> Result<()>,
    ) -> Result<Vec<Damage>> {
        let mut reading = Config { read_only: true, ..config.clone() };
        let copy = |pager: &Pager, start: Start<'_>, log: Remains, found: Vec<Damage>| {
            let format = format_of(&pager.file, &start)?.number();
            let writing = Config { read_only: false, deferred: false, format, ..config.clone() };
            let sure = Self::draft(dest, &writing, Arc::clone(&pager.monoid))?;
            let mut doubtful = Doubtful::beside(dest, &writing, &pager.monoid);
            let txn = sure.write()?;
            let mut found = Rescue::new(pager, start, txn, &mut doubtful, found)?.run(&log)?;
            let doubtful = doubtful.commit(&mut found)?;
            for copy in doubtful.iter().chain([&sure]) {
                amend(copy, &found)?;
                copy.publish()?;
            }
            Ok(found)
        };
        let detail = match Self::open(source, &reading, monoid_for).and_then(|open| open.snapshot())
        {
            Ok(snapshot) => {
                let log = Remains { log: snapshot.log().clone(), ..Remains::default() };
                return copy(snapshot.pager(), Start::At(snapshot.record()), log, vec![]);
            }
            Err(error @ (Error::Corrupt { .. } | Error::Io { .. })) => detail_of(error),
            Err(error) => return Err(error),
        };
        // The file does not open. Take whichever header and slot are left.
        let file = open_file(source, &mut reading)?;
        let header = header_of(&file)?;
        let pager = pager_for(file, &header, &reading, monoid_for)?;
        let front = Front::read_remains(&pager);
        let start = start_from(&front);
        copy(
            &pager,
            start,
            Remains::of(&pager, start, front.marks.settled()),
            vec![Damage::in_file(detail)],
        )
    }
}

fn header_of(file: &StoreFile) -> Result<Header> {
    Header::read(file).or_else(|error| Header::read_copy(file).map_err(|_| error))
}

/// The header's, unless it is ahead because an upgrade to format 3 was cut short.
fn format_of(file: &StoreFile, start: &Start<'_>) -> Result<Format> {
    let format = header_of(file)?.format;
    Ok(match start {
        Start::At(commit) => commit.format.max(format.min(Format::Two)),
        Start::Search { .. } => format,
    })
}

fn start_from(front: &Front) -> Start<'_> {
    let (latest, settled) = (front.slots.first().map(|slot| &*slot.commit), front.marks.settled());
    let note = latest.map_or(&[][..], |commit| &commit.note);
    let is_marked = front.published().is_some_and(|(slot, _)| Some(&*slot.commit) == latest);
    match latest {
        _ if front.has_lost_a_slot_and_its_mark() => {
            Start::Search { up_to: CommitNo(u64::MAX), note }
        }
        Some(commit) if commit.number >= settled || is_marked => Start::At(commit),
        _ => Start::Search { up_to: settled, note },
    }
}

/// The second copy, which is made only if something goes into it.
struct Doubtful {
    path: PathBuf,
    config: Config,
    monoid: Arc<dyn Monoid>,
    open: Option<(Transaction, Database)>,
    entries: u64,
}

impl Doubtful {
    fn beside(dest: &Path, config: &Config, monoid: &Arc<dyn Monoid>) -> Self {
        let path = dest.with_added_extension("doubtful");
        Self { path, config: config.clone(), monoid: Arc::clone(monoid), open: None, entries: 0 }
    }

    /// Old pages hold old entries of the same keys. The one with the highest stamp is kept.
    fn put(&mut self, catalog: Catalog, tree: &[u8], entry: Entry<'_>) -> Result<()> {
        let (txn, _) = match &mut self.open {
            Some(open) => open,
            None => {
                let database = Database::draft(&self.path, &self.config, Arc::clone(&self.monoid))?;
                self.open.insert((database.write()?, database))
            }
        };
        let tree = txn.open_in(catalog, tree)?;
        match txn.get(tree, entry.key)? {
            Some(kept) if kept.stamp >= entry.stamp => return Ok(()),
            Some(_) => {}
            None => self.entries += 1,
        }
        txn.put(tree, entry)
    }

    fn commit(self, found: &mut Vec<Damage>) -> Result<Option<Database>> {
        let Some((txn, database)) = self.open else { return Ok(None) };
        txn.commit()?;
        found.push(Damage::in_file(format!(
            "more records ({}) are intact, but may be outdated, never committed, or from a tree \
             whose name is lost; they are in the store {}",
            self.entries,
            self.path.display()
        )));
        Ok(Some(database))
    }
}
