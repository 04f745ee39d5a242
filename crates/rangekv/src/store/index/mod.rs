//! Secondary indexes. Each replica derives its own from its records, and none is ever synced.
//!
//! A stored index names the commit as of which it is right. A handle that has its function updates
//! it as it commits. Any other writer leaves it behind, and every read catches up first: in the file
//! if the writer's turn is free, and else in memory.

mod catch_up;
mod definition;
mod iter;
mod layout;
mod save;
mod state;

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rangekv_tree::{Catalog, CommitNo, MAX_TREE_NAME_BYTES};

use self::definition::Definition;
pub(super) use self::definition::{IndexFn, OpenIndexes};
pub use self::iter::IndexIter;
use self::layout::{INDEXED, TreeNames};
use self::state::{State, Unsaved};
use super::Shared;
use super::range::{KeyRange, Prefix};
use super::snapshot::Snapshot;
use super::tree::Tree;
use crate::error::{Error, Result, quoted};
use crate::mutex::lock;

/// The records of a [`Tree`], found by *index keys* that a function of the application's gives
/// them. It comes from [`Tree::open_index`].
///
/// Each call sees the latest commit, whoever made it: this handle, a sync, or a program that lacks
/// the function. Clones share one index, and may be used from any thread.
///
/// Index keys sort as bytes, and may have any length. Where an index key and its record's key have
/// over 500 bytes together, the order may follow only the first 500.
#[derive(Clone)]
pub struct Index {
    shared: Arc<Shared>,
    definition: Arc<Definition>,
    reads: Arc<Reads>,
}

enum Reads {
    /// With what the stored index lacked at the commit that was read last.
    Latest(Mutex<Option<(CommitNo, Unsaved)>>),
    At(Box<State>),
}

impl Tree {
    /// Opens the index called `name`, and builds it if it is new. `function(key, value)` gives a
    /// record's index keys: none, one or many. It must depend on nothing else, must not use the
    /// store, and must not panic on any bytes that a peer may send.
    ///
    /// The store remembers `function_name`. Change it whenever the function changes, and the index
    /// is built anew. Both names have up to 255 bytes.
    ///
    /// The first index makes the file format 2, which rangekv 0.1 cannot open. That fails while a
    /// program with 0.1 has the file open for writing.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// let by_colour = store.open_index("by colour", "v1", |_key, value| [value.to_vec()])?;
    /// store.insert("apple", "red")?;
    /// store.insert("banana", "yellow")?;
    /// let (key, _value) = by_colour.get("red").next().unwrap()?;
    /// assert_eq!(*key, *b"apple");
    /// # Ok(()) }
    /// ```
    pub fn open_index<I: IntoIterator<Item: AsRef<[u8]>>>(
        &self,
        name: impl AsRef<[u8]>,
        function_name: &str,
        function: impl Fn(&[u8], &[u8]) -> I + Send + Sync + 'static,
    ) -> Result<Index> {
        let function: IndexFn = Box::new(move |key, value, heads| {
            function(key, value).into_iter().for_each(|index_key| heads.push(index_key.as_ref()));
        });
        self.open_index_of(name.as_ref(), function_name, function)
    }

    pub(crate) fn open_index_of(
        &self,
        name: &[u8],
        function_name: &str,
        function: IndexFn,
    ) -> Result<Index> {
        check_name(function_name.as_bytes())?;
        let definition = Arc::new(Definition {
            catalog: self.catalog,
            tree: self.name().to_vec(),
            name: name.to_vec(),
            stored_as: self.index_tree_names(name)?,
            function_name: function_name.to_owned(),
            function,
            unsaved_writes: 0.into(),
        });
        let reads = Arc::new(Reads::Latest(Mutex::default()));
        let index = Index { shared: self.shared.clone(), definition, reads };
        let (_, state) = index.stored()?;
        let is_whole = match &state.saved {
            Some(saved) => !state.is_behind() && !saved.has_skipped()?,
            None => false,
        };
        drop(state);
        if !is_whole && !self.shared.database.is_read_only() {
            index.save(self.shared.options.config.lock_timeout)?;
        }
        self.shared.indexes.add(&index.definition);
        Ok(index)
    }

    /// Removes the index called `name`, and says whether there was one. An [`Index`] that is still
    /// open builds it again when it is next read.
    pub fn drop_index(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        let names = self.index_tree_names(name.as_ref())?;
        self.commit(|writer| {
            self.shared.indexes.remove(&names);
            save::drop_internal(&mut writer.txn, &names.entries)?;
            save::drop_internal(&mut writer.txn, &names.keys)
        })
    }

    /// The names of this tree's indexes, in ascending order.
    pub fn index_names(&self) -> Result<Vec<Vec<u8>>> {
        let prefix = self.index_tree_names(b"")?.keys;
        let names = self.shared.database.snapshot()?.tree_names_in(Catalog::Internal, &prefix)?;
        Ok(names.into_iter().map(|name| name[prefix.len()..].to_vec()).collect())
    }

    fn index_tree_names(&self, name: &[u8]) -> Result<TreeNames> {
        check_name(name).map(|()| TreeNames::of(self.catalog, self.name(), name))
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    (name.len() <= MAX_TREE_NAME_BYTES).then_some(()).ok_or(Error::IndexName { bytes: name.len() })
}

impl Index {
    /// Scans the records that have `index_key`.
    pub fn get(&self, index_key: impl AsRef<[u8]>) -> IndexIter {
        self.range(&index_key..=&index_key)
    }

    /// Scans all records that have an index key.
    pub fn iter(&self) -> IndexIter {
        self.range(..)
    }

    /// Scans the records by their index keys in `range`. A record comes once for each that it has.
    pub fn range(&self, range: impl KeyRange) -> IndexIter {
        let (span, mut entries) = (range.span(), Vec::new()..Vec::new());
        layout::put_bound(&mut entries.start, &span.from);
        match &span.to {
            Some(to) => layout::put_bound(&mut entries.end, to),
            None => entries.end.push(INDEXED + 1),
        }
        self.scan(entries)
    }

    /// Scans the records by their index keys that start with `prefix`.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> IndexIter {
        self.range(Prefix(prefix))
    }

    /// The index as of `snapshot`, for reads that agree with each other and with the snapshot.
    ///
    /// What the stored index lacked then is worked out in memory, as for a read-only handle. If that
    /// takes more than a quarter of the cache's size, it fails with [`Error::IndexBehind`].
    pub fn at(&self, snapshot: &Snapshot) -> Result<Self> {
        let state = self.catch_up(State::stored(&snapshot.commit, &self.definition)?)?;
        Ok(Self { reads: Arc::new(Reads::At(Box::new(state))), ..self.clone() })
    }

    /// Scans the records that the function could not read.
    #[cfg(feature = "serde")]
    pub(crate) fn skipped(&self) -> IndexIter {
        self.scan(vec![layout::SKIPPED]..vec![INDEXED])
    }

    fn scan(&self, entries: Range<Vec<u8>>) -> IndexIter {
        let state = match &*self.reads {
            Reads::Latest(last) => self.latest(last),
            Reads::At(state) => Ok(State::clone(state)),
        };
        state.map_or_else(IndexIter::failed, |it| IndexIter::new(&self.definition, it, entries))
    }

    fn latest(&self, last: &Mutex<Option<(CommitNo, Unsaved)>>) -> Result<State> {
        let last = || lock(last);
        let (mut commit, mut state) = self.stored()?;
        if let Some((_, unsaved)) = last().as_ref().filter(|(seen, _)| *seen == commit) {
            return Ok(State { unsaved: unsaved.clone(), ..state });
        }
        let writable = !self.shared.database.is_read_only();
        // A read fails for no busy writer and no full disk while memory can make up for it.
        if writable && state.is_behind() && self.save(Duration::ZERO).is_ok() {
            (commit, state) = self.stored()?;
        }
        let state = match self.catch_up(state) {
            Err(Error::IndexBehind { .. }) if writable => {
                self.save(self.shared.options.config.lock_timeout)?;
                (commit, state) = self.stored()?;
                self.catch_up(state)?
            }
            caught_up => caught_up?,
        };
        *last() = Some((commit, state.unsaved.clone()));
        Ok(state)
    }

    fn stored(&self) -> Result<(CommitNo, State)> {
        let snapshot = self.shared.database.snapshot()?;
        Ok((snapshot.commit(), State::stored(&snapshot, &self.definition)?))
    }

    fn catch_up(&self, state: State) -> Result<State> {
        state.catch_up(&self.definition, self.shared.options.config.cache_bytes / 4)
    }

    /// Catches up in the file. A power cut that takes this commit costs only the work.
    fn save(&self, timeout: Duration) -> Result<()> {
        let mut txn = self.shared.database.write_within(timeout)?;
        save::save(&mut txn, &self.definition, true)?;
        Ok(txn.commit_with(false)?)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} of {})", quoted(&self.definition.name), quoted(&self.definition.tree))
    }
}
