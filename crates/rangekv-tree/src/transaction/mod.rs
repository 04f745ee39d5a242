//! A write transaction: any changes to any trees, visible and durable all at once or not at all.

mod checkpoint;
mod commit;
mod limits;

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use self::checkpoint::{empty_log, empty_log_on_closing};
use crate::commit::{Format, Header, Listing};
use crate::error::check_size;
use crate::handle::Turn;
use crate::log::{Overlay, Write};
use crate::mutex::lock;
use crate::page::{Body, Kind, Pointer, Root};
use crate::read::{find, get};
use crate::write::{
    Change, Output, Pending, Repack, Scan, ValueSource, copy_tree, cut_out, free_tree,
};
use crate::{
    Catalog, Entry, Error, MAX_KEY_BYTES, MAX_NOTE_BYTES, MAX_VALUE_BYTES, Result, Snapshot,
    Stored, Tree,
};

/// A tree within the [`Transaction`] that [opened](Transaction::open) it.
/// Using it with another one is a bug, and may panic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeId(usize);

/// The one writer's changes. Dropping it rolls them back.
///
/// Its memory is bounded: writes that do not fit go to free pages of the file. It stays on the
/// thread that began it.
pub struct Transaction {
    base: Snapshot,
    pub(crate) output: Output,
    trees: Vec<OpenTree>,
    /// By catalog and name.
    ids: [BTreeMap<Vec<u8>, TreeId>; Catalog::ALL.len()],
    note: Vec<u8>,
    /// The catalog that a step of compaction has rewritten.
    repacked: Option<(Catalog, Root)>,
    /// Whether its writes may go to the log.
    may_log: bool,
    /// Whether it leaves the log with no write, and the pages of a ring to replace that log's.
    pub(crate) empties_log: bool,
    new_ring: Option<u64>,
    change: Change,
    buffered_bytes: usize,
    state: State,
    /// Last, so that it is given up last.
    turn: Rc<Turn>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// A step failed half way.
    Aborted,
    /// The slot may have been written, so the pages must be left alone.
    Committing,
}

/// How far a pass of a compaction has come. It goes through each catalog's trees, and then
/// the catalog itself.
#[derive(Clone, Default)]
pub(crate) struct Position {
    catalog: Catalog,
    past_trees: bool,
    tree: Vec<u8>,
    key: Vec<u8>,
}

struct OpenTree {
    committed: Tree,
    pending: Pending,
    note: Vec<u8>,
    noted: bool,
    /// Whether its committed listing must go. `committed` is then empty.
    dropped: bool,
    /// Whether its writes go to the log if there is room. It is known once the commit begins.
    suits_log: bool,
}

impl OpenTree {
    fn new(committed: Tree, tag: u64, dropped: bool) -> Self {
        let pending = Pending::new(committed.listing.root.clone(), committed.log.clone(), tag);
        Self {
            note: committed.note().to_vec(),
            committed,
            pending,
            noted: false,
            dropped,
            suits_log: false,
        }
    }

    fn listing(&self) -> Listing {
        Listing { root: self.pending.root.clone(), note: self.note.clone() }
    }

    fn has_changed(&self) -> bool {
        let old = &self.committed;
        self.pending.root != old.listing.root
            || (old.exists() && !self.pending.folded.is_empty())
            || (self.noted && (self.note != old.note() || !old.exists()))
    }
}

impl Transaction {
    pub(crate) fn begin(turn: Rc<Turn>) -> Result<Self> {
        let base = Snapshot(Arc::new(turn.pin_latest()?));
        if base.is_format_2() {
            base.pager().file.stay_present();
        }
        Ok(Self {
            note: base.note().to_vec(),
            output: Output::new(Arc::clone(&base.0.shared), Arc::clone(&base.0.head)),
            base,
            trees: Vec::new(),
            ids: Default::default(),
            repacked: None,
            may_log: true,
            empties_log: false,
            new_ring: None,
            change: Change::Shrinks,
            buffered_bytes: 0,
            state: State::Open,
            turn,
        })
    }

    /// The commit that this transaction builds on.
    pub fn base(&self) -> &Snapshot {
        &self.base
    }

    /// The tree of this name. It comes to exist when it gets an entry or a note.
    pub fn open(&mut self, name: &[u8]) -> Result<TreeId> {
        self.open_in(Catalog::Main, name)
    }

    /// [`open`](Self::open), in any catalog.
    pub fn open_in(&mut self, catalog: Catalog, name: &[u8]) -> Result<TreeId> {
        let ids = &mut self.ids[catalog as usize];
        if let Some(&id) = ids.get(name) {
            return Ok(id);
        }
        let (id, committed) = (TreeId(self.trees.len()), self.base.tree_in(catalog, name)?);
        self.trees.push(OpenTree::new(committed, catalog.tree_tag(name), false));
        ids.insert(name.to_vec(), id);
        Ok(id)
    }

    /// Removes a tree with its entries and its note, and says whether it existed. For the rest of
    /// the transaction it is as if it had never been [committed](Self::committed).
    pub fn drop_tree(&mut self, tree: TreeId) -> Result<bool> {
        let existed = self.view(tree)?.exists();
        self.attempt(|txn| {
            let open = &mut txn.trees[tree.0];
            free_tree(txn.base.pager(), &open.pending.root, &mut txn.output)?;
            let empty = Tree::new(txn.base.clone(), Listing::empty(txn.base.pager()), false);
            open.pending.unlog(0..open.pending.logged());
            let folded = std::mem::take(&mut open.pending.folded);
            *open = OpenTree::new(empty, open.pending.tag, open.dropped || open.committed.exists());
            open.pending.folded = folded;
            Ok(existed)
        })
    }

    /// Makes the file format 2 with this commit, so that releases that know only format 1 refuse
    /// it. This call, and the commit, fail with [`Error::UpgradeRefused`] while the file has format
    /// 1 and a handle of release 0.1 has it open for writing.
    pub fn require_format_2(&mut self) -> Result<()> {
        self.require(Format::Two)
    }

    /// Makes the file format 3 with this commit, which is then durable. This call, and the commit,
    /// fail with [`Error::UpgradeRefused`] while the file has an older format and a handle of
    /// release 0.1 or 0.2 has it open for writing, or holds a snapshot.
    #[doc(hidden)]
    pub fn require_format_3(&mut self) -> Result<()> {
        self.require(Format::Three)
    }

    fn require(&mut self, format: Format) -> Result<()> {
        if self.output.format < format {
            Header::check_upgrade(&self.base.pager().file, format)?;
            self.output.format = format;
        }
        Ok(())
    }

    /// Makes its writes go to pages, so that what they remove comes free with this very commit.
    #[doc(hidden)]
    pub fn bypass_log(&mut self) {
        self.may_log = false;
    }

    /// The tree without this transaction's writes.
    #[inline]
    pub fn committed(&self, tree: TreeId) -> &Tree {
        &self.trees[tree.0].committed
    }

    /// The entry with this key, with this transaction's writes.
    pub fn get(&mut self, tree: TreeId, key: &[u8]) -> Result<Option<Stored>> {
        self.attempt(|txn| txn.output.flush())?;
        let (pending, pager) = (&mut self.trees[tree.0].pending, self.base.pager());
        let read = |body: Body<'_>| Ok(Stored { stamp: body.stamp(), value: pager.value(body)? });
        match pending.find(pager, key, read)? {
            Some(found) => Ok(found),
            None => get(pager, &pending.root, pending.log.as_deref(), key),
        }
    }

    /// The stamp of the entry with this key, with this transaction's writes, and whether the entry
    /// is live. Reads no value.
    pub fn stamp(&mut self, tree: TreeId, key: &[u8]) -> Result<Option<(u64, bool)>> {
        self.attempt(|_| Ok(()))?;
        let (pending, pager) = (&mut self.trees[tree.0].pending, self.base.pager());
        let read = |body: Body<'_>| (body.stamp(), body.kind.is_live());
        match pending.find(pager, key, |body| Ok(read(body)))? {
            Some(found) => Ok(found),
            None => find(pager, &pending.root, pending.log.as_deref(), key, |entry| {
                read(entry.cell.body)
            }),
        }
    }

    /// Whether some writes to the tree are not yet in its pages. If so, a [`scan`](Self::scan)
    /// costs less than a [`view`](Self::view).
    pub fn has_pending(&self, tree: TreeId) -> bool {
        !self.trees[tree.0].pending.is_applied()
    }

    /// Whether the transaction has put an entry with a value, which a full disk may refuse where it
    /// allows all else.
    pub fn has_added(&self) -> bool {
        self.change == Change::Adds
    }

    /// The live entries from `from`, included, to `to`, excluded, with this transaction's writes.
    pub fn scan(&mut self, tree: TreeId, from: &[u8], to: Option<&[u8]>) -> Result<Scan<'_>> {
        self.attempt(|txn| txn.output.flush())?;
        let pages = self.pages_of(tree);
        let pending = &mut self.trees[tree.0].pending;
        self.buffered_bytes += pending.prepare_scan();
        Ok(Scan::new(pending, pages, from, to))
    }

    /// The tree with this transaction's writes. After the next write to it, or a rollback, reading
    /// it may fail with [`Error::Corrupt`](crate::Error::Corrupt).
    ///
    /// It merges the pending writes into pages, which stay in memory as far as they fit.
    pub fn view(&mut self, tree: TreeId) -> Result<Tree> {
        self.output.holds_back = true;
        let applied = self.apply(tree);
        self.output.holds_back = false;
        applied.map(|()| self.pages_of(tree))
    }

    /// The tree without the writes that are pending.
    fn pages_of(&self, tree: TreeId) -> Tree {
        let open = &self.trees[tree.0];
        Tree::new(self.base.clone(), open.listing(), open.committed.exists() || open.has_changed())
            .under(open.pending.log.clone())
    }

    /// Adds an entry, or replaces the one with its key.
    pub fn put(&mut self, tree: TreeId, entry: Entry<'_>) -> Result<()> {
        self.put_as(entry.value.map_or(Change::Voids, |_| Change::Adds), tree, entry)
    }

    /// A [`put`](Self::put) of the caller's own bookkeeping, which a full disk allows as it allows a
    /// [`delete`](Self::delete).
    #[doc(hidden)]
    pub fn put_in_reserve(&mut self, tree: TreeId, entry: Entry<'_>) -> Result<()> {
        self.put_as(Change::Shrinks, tree, entry)
    }

    #[inline]
    fn put_as(&mut self, change: Change, tree: TreeId, entry: Entry<'_>) -> Result<()> {
        check_size("key", entry.key.len(), MAX_KEY_BYTES)?;
        check_size("value", entry.value.map_or(0, <[u8]>::len), MAX_VALUE_BYTES)?;
        self.change = self.change.max(change);
        self.buffer(tree, |pending, output| pending.put(entry, output))
    }

    /// A [`put`](Self::put) whose value comes in parts. Says whether the source has vouched for it;
    /// if not, nothing is put.
    #[doc(hidden)]
    pub fn put_from(
        &mut self,
        tree: TreeId,
        (key, stamp): (&[u8], u64),
        source: &mut dyn ValueSource,
    ) -> Result<bool> {
        check_size("key", key.len(), MAX_KEY_BYTES)?;
        check_size("value", source.bytes(), MAX_VALUE_BYTES)?;
        self.change = self.change.max(Change::Adds);
        let mut is_put = false;
        self.buffer(tree, |pending, output| {
            pending.put_from((key, stamp), source, output).map(|put| is_put = put)
        })?;
        Ok(is_put)
    }

    /// Removes the entry with this key, if there is one, and leaves nothing in its place.
    pub fn delete(&mut self, tree: TreeId, key: &[u8]) -> Result<()> {
        self.mark(tree, key, Kind::Erase)
    }

    /// Leaves this key as it is committed, undoing any write to it in this transaction. It counts
    /// as a write for [`overwrites`](Self::overwrites), but by itself changes no page.
    pub fn revert(&mut self, tree: TreeId, key: &[u8]) -> Result<()> {
        let OpenTree { committed, pending, .. } = &self.trees[tree.0];
        let is_logged =
            |log: &Option<Arc<Overlay>>| log.as_ref().and_then(|it| it.find(key)).is_some();
        if is_logged(&committed.log) == is_logged(&pending.log)
            && !pending.has_merged(self.base.pager(), key)?
        {
            return self.mark(tree, key, Kind::Keep);
        }
        match self.committed(tree).get(key)? {
            Some(Stored { stamp, value }) => {
                self.put(tree, Entry { key, stamp, value: value.as_deref() })
            }
            None => self.delete(tree, key),
        }
    }

    fn mark(&mut self, tree: TreeId, key: &[u8], kind: Kind) -> Result<()> {
        check_size("key", key.len(), MAX_KEY_BYTES)?;
        self.buffer(tree, |pending, output| {
            pending.mark(key, kind, output.pager().width);
            Ok(())
        })
    }

    /// How many writes so far were replaced by a later one to the same key.
    /// It merges the pending writes, so it is cheapest just before the commit.
    pub fn overwrites(&mut self) -> Result<u64> {
        (0..self.trees.len()).try_for_each(|tree| self.apply(TreeId(tree)))?;
        Ok(self.trees.iter().map(|open| open.pending.replaced).sum())
    }

    /// The tree's note, with this transaction's change to it.
    pub fn tree_note(&self, tree: TreeId) -> &[u8] {
        &self.trees[tree.0].note
    }

    /// Stores a few bytes of the caller's with the tree.
    pub fn set_tree_note(&mut self, tree: TreeId, note: &[u8]) -> Result<()> {
        check_size("note", note.len(), MAX_NOTE_BYTES)?;
        let open = &mut self.trees[tree.0];
        (open.note, open.noted) = (note.to_vec(), true);
        // The caller's own bookkeeping may be what lets it remove entries.
        if !open.committed.exists() && Catalog::of_tag(open.pending.tag) != Catalog::Internal {
            self.change = self.change.max(Change::Voids);
        }
        Ok(())
    }

    /// Stores a few bytes of the caller's with the commit. Later commits inherit them.
    pub fn set_note(&mut self, note: &[u8]) -> Result<()> {
        check_size("note", note.len(), MAX_NOTE_BYTES)?;
        note.clone_into(&mut self.note);
        Ok(())
    }

    /// Fills a new tree with a tightly packed copy of `source`, which is in another file.
    pub(crate) fn copy_from(&mut self, tree: TreeId, source: &Tree) -> Result<()> {
        self.set_tree_note(tree, source.note())?;
        self.attempt(|txn| {
            let pending = &mut txn.trees[tree.0].pending;
            let tree = (&source.listing.root, source.log.as_deref());
            pending.root = copy_tree(source.pager(), tree, pending.tag, &mut txn.output)?;
            Ok(())
        })
    }

    /// Cuts the `lost` subtrees out of a tree that has not been written yet, and says whether it had
    /// them all. Each is given by a key in its range, in ascending order, and its pointer.
    pub(crate) fn cut_out(&mut self, tree: TreeId, lost: &[(&[u8], Pointer)]) -> Result<bool> {
        self.attempt(|txn| {
            let pending = &mut txn.trees[tree.0].pending;
            let (root, cut) = cut_out(&pending.root, pending.tag, lost, &mut txn.output)?;
            pending.root = root;
            txn.output.flush().map(|()| cut == lost.len())
        })
    }

    /// Makes a write that the log of another file has.
    pub(crate) fn redo(&mut self, tree: TreeId, write: &Write) -> Result<()> {
        let (key, stored) = (write.key(), Stored::logged(write));
        match stored {
            Some(Stored { stamp, value }) => {
                self.put(tree, Entry { key, stamp, value: value.as_deref() })
            }
            None => self.delete(tree, key),
        }
    }

    /// Drops a tree's logged writes from `from` to `to`.
    pub(crate) fn unlog(&mut self, tree: TreeId, from: &[u8], to: Option<&[u8]>) {
        let pending = &mut self.trees[tree.0].pending;
        let writes = pending.log.as_ref().map(|log| log.between(from, to));
        pending.unlog(writes.unwrap_or(0..0));
    }

    /// Does one step of a pass, as this transaction's only change. Returns where the next starts.
    pub(crate) fn repack(
        &mut self,
        step: &mut Repack,
        from: &Position,
    ) -> Result<Option<Position>> {
        let (catalog, list) = (from.catalog, self.base.list(from.catalog));
        let start = Position { catalog, ..Position::default() };
        if from.past_trees {
            let (_, root) = self.repacked.insert((catalog, list.listing.root));
            if let Some(key) = step.tree(root, catalog.tag(), &from.key, &mut self.output)? {
                return Ok(Some(Position { key, ..from.clone() }));
            }
            let next = self.base.record().catalogs().nth(catalog as usize + 1);
            return Ok(next.map(|(catalog, _)| Position { catalog, ..start }));
        }
        let mut names = list.cursor();
        names.seek(&from.tree)?;
        while let Some(name) = names.next()?.map(|entry| entry.key().to_vec()) {
            let key = if name == from.tree { &from.key[..] } else { &[] };
            let tree = self.open_in(catalog, &name)?;
            let pending = &mut self.trees[tree.0].pending;
            if let Some(key) = step.tree(&mut pending.root, pending.tag, key, &mut self.output)? {
                return Ok(Some(Position { tree: name, key, ..start }));
            }
        }
        Ok(Some(Position { past_trees: true, ..start }))
    }

    #[inline]
    fn buffer(
        &mut self,
        tree: TreeId,
        write: impl FnOnce(&mut Pending, &mut Output) -> Result<()>,
    ) -> Result<()> {
        self.attempt(|txn| {
            let pending = &mut txn.trees[tree.0].pending;
            let before = pending.memory_bytes();
            write(pending, &mut txn.output)?;
            txn.buffered_bytes += pending.memory_bytes() - before;
            if pending.has_appended(txn.base.pager())? {
                txn.buffered_bytes -= pending.memory_bytes();
                pending.spill(&mut txn.output)?;
            }
            if txn.buffered_bytes > txn.output.buffer_bytes { txn.make_room(tree) } else { Ok(()) }
        })
    }

    #[cold]
    fn make_room(&mut self, busiest: TreeId) -> Result<()> {
        let output = &mut self.output;
        self.trees.iter_mut().try_for_each(|open| open.pending.sweep(output))?;
        let left: usize = self.trees.iter().map(|open| open.pending.memory_bytes()).sum();
        if left <= output.buffer_bytes / 2 {
            self.trees.iter_mut().for_each(|open| open.pending.squeeze(output.pager().width));
            self.buffered_bytes = left;
            return Ok(());
        }
        for (index, open) in self.trees.iter_mut().enumerate() {
            open.pending.spill(output)?;
            if index != busiest.0 {
                open.pending.shrink();
            }
        }
        self.buffered_bytes = 0;
        Ok(())
    }

    fn apply(&mut self, tree: TreeId) -> Result<()> {
        self.attempt(|txn| {
            let pending = &mut txn.trees[tree.0].pending;
            txn.buffered_bytes -= pending.memory_bytes();
            pending.apply(&mut txn.output)?;
            pending.shrink();
            txn.output.flush()
        })
    }

    /// Runs a step that cannot be undone half way. Should it fail or panic, all later ones fail.
    #[inline]
    fn attempt<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.base.pager().file.check_process()?;
        if std::mem::replace(&mut self.state, State::Aborted) != State::Open {
            return Err(Error::Aborted { path: self.base.pager().file.path.clone() });
        }
        let value = step(self).inspect_err(|error| {
            lock(&self.base.0.shared.demand).is_cramped |= error.is_disk_full();
        })?;
        self.state = State::Open;
        Ok(value)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.state != State::Committing {
            self.output.abandon();
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("base", &self.base).finish_non_exhaustive()
    }
}
