//! The log: small commits append their writes to a ring of pages in the file, and leave the trees'
//! pages as they are.
//!
//! Each process replays the ring into an [`Overlay`] for each tree, which reads lay over the pages.
//! A logged write stays there until a commit that writes pages *folds* it in or replaces it, and
//! says so in the log.

mod filter;
mod overlay;
mod record;
mod ring;
mod skim;
mod write;

use std::sync::Arc;

use smallvec::SmallVec;

pub(crate) use self::overlay::{Overlay, Tally};
use self::record::Step;
pub(crate) use self::record::{Draft, Place, Record};
pub(crate) use self::ring::{FILLER, Ring, Stream};
pub(crate) use self::skim::Skim;
pub(crate) use self::write::{Write, WriteRef};
use crate::{Bytes, Catalog, CommitNo};

/// What the log holds as of one commit. Clones share most of their memory.
#[derive(Clone, Default)]
pub(crate) struct Logged {
    /// That commit.
    pub number: CommitNo,
    /// Its note.
    pub note: Vec<u8>,
    /// Where the next record goes.
    pub end: Place,
    /// Where the [span](skim) of the last record starts, as far as it was replayed.
    pub span: u64,
    /// By catalog and name. None is empty.
    pub trees: SmallVec<[LoggedTree; 2]>,
}

#[derive(Clone)]
pub(crate) struct LoggedTree {
    pub catalog: Catalog,
    pub name: Bytes,
    pub overlay: Arc<Overlay>,
}

impl Logged {
    #[inline]
    fn search(&self, catalog: Catalog, name: &[u8]) -> Result<usize, usize> {
        // `memcmp` is very slow on the dangling pointer of an empty name on some processors.
        self.trees.binary_search_by(|tree| {
            tree.catalog.cmp(&catalog).then_with(|| tree.name.iter().cmp(name))
        })
    }

    #[inline]
    pub fn tree(&self, catalog: Catalog, name: &[u8]) -> Option<&Arc<Overlay>> {
        self.search(catalog, name).ok().map(|index| &self.trees[index].overlay)
    }

    /// How many writes it holds.
    pub fn writes(&self) -> usize {
        self.trees.iter().map(|tree| tree.overlay.len()).sum()
    }

    /// About how much room its writes will free in the pages.
    pub fn hidden_bytes(&self) -> u64 {
        self.trees.iter().map(|tree| tree.overlay.hidden_bytes()).sum()
    }

    /// The most that records can take to say that its writes have left it, even one at a time.
    pub fn bytes_to_leave(&self, block_bytes: usize) -> u64 {
        let of = |LoggedTree { name, overlay, .. }: &LoggedTree| {
            overlay.len() * Record::fold_bytes(name, block_bytes) + overlay.key_bytes()
        };
        self.trees.iter().map(of).sum::<usize>() as u64
    }

    /// The write that has waited longest.
    pub fn oldest(&self) -> Option<&Write> {
        self.trees.iter().filter_map(|tree| tree.overlay.oldest()).min_by_key(|it| it.commit())
    }

    /// Where a replay must start to find all of its writes.
    pub fn start(&self) -> u64 {
        self.oldest().map_or(self.end.position, Write::position)
    }

    /// Whether taking in so many more writes is sure to be quick.
    pub fn has_room_for(&self, writes: usize) -> bool {
        self.trees.iter().all(|tree| tree.overlay.has_room_for(writes))
    }

    /// Takes in the record that lies at its end. `None` if that is malformed.
    pub fn apply(&mut self, record: Record<'_>, width: usize) -> Option<()> {
        let (note, mut steps) = record.contents(width)?;
        let mut selected = None;
        while let Some(step) = steps.next()? {
            match step {
                Step::Tree(catalog, name) => selected = Some(self.open(catalog, name)),
                Step::Write(write) => Arc::make_mut(&mut self.trees[selected?].overlay)
                    .insert(Write::new(write, record.number(), self.end.position)),
                Step::Folded(first, last) => {
                    Arc::make_mut(&mut self.trees[selected?].overlay).remove(first, last)
                }
            }
        }
        self.trees.retain(|tree| tree.overlay.len() > 0);
        if let Some(note) = note {
            note.clone_into(&mut self.note);
        }
        if !skim::is_one_span(self.span, self.end.position) {
            self.span = self.end.position;
        }
        (self.number, self.end) = (record.number(), record.end_from(self.end.position));
        Some(())
    }

    fn open(&mut self, catalog: Catalog, name: &[u8]) -> usize {
        self.search(catalog, name).unwrap_or_else(|index| {
            let tree = LoggedTree { catalog, name: name.into(), overlay: Arc::default() };
            self.trees.insert(index, tree);
            index
        })
    }
}
