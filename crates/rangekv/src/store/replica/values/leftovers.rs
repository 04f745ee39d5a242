//! What has come of large values that are not yet whole, kept so that a cut transfer can go on.
//!
//! Each leftover is an internal tree of pieces, which only grows until it is dropped. Its empty key
//! has the item, and the version of the last piece's record. It is a hint: any writer may drop it, and
//! losing it costs only bytes.

use std::cmp::Reverse;
use std::time::Duration;

use rangekv_tree::{Catalog, Entry, Snapshot, Transaction, Tree};

use super::gathered::{Source, piece_key};
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::Version;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::scope::split_item;
use crate::store::writer::Writer;

const PREFIX: &[u8] = b"leftover/";
/// The length of the part of a name that stands for the tree and the key.
const ITEM_BYTES: usize = PREFIX.len() + 16;

/// A leftover that has not grown for this long is dropped.
const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// The newest are kept, within both of these.
const MAX_LEFTOVERS: usize = 64;
const MAX_BYTES: usize = 1 << 30;
/// One that has grown this lately is on its way, and is not dropped to make room.
const IN_USE: Duration = Duration::from_secs(60);
/// One that has grown this lately keeps other links from fetching its record.
const CLAIM_TIME: Duration = Duration::from_secs(3);

/// Names the leftover of a key, or of just one of its records.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct LeftoverName(Vec<u8>);

impl LeftoverName {
    /// Without a `tag`, it has pieces of any of the item's records.
    pub fn new(item: &[u8], tag: Option<[u8; 16]>) -> Self {
        let item = blake3::derive_key("rangekv 3 leftover of an item", item);
        Self([PREFIX, &item[..ITEM_BYTES - PREFIX.len()], tag.as_slice().as_flattened()].concat())
    }

    fn item(&self) -> &[u8] {
        &self.0[..ITEM_BYTES]
    }
}

pub(crate) struct Leftover {
    pub name: LeftoverName,
    pub bytes: usize,
    grown_at: Version,
    tree: Tree,
}

impl Leftover {
    /// Its note has its length, and the time of its last piece.
    fn read(snapshot: &Snapshot, name: Vec<u8>) -> Result<Self> {
        let tree = snapshot.tree_in(Catalog::Internal, &name)?;
        let word = |at| tree.note().as_chunks().0.get(at).copied().map_or(0, u64::from_le_bytes);
        let (bytes, grown_at) =
            (word(0).min(MAX_BYTES as u64) as usize, Version::from_micros(word(1)));
        Ok(Self { name: LeftoverName(name), bytes, grown_at, tree })
    }

    /// Whether `snapshot` has its record, or a later one of that key.
    fn is_outdated(&self, snapshot: &Snapshot) -> Option<bool> {
        let record = self.tree.get(b"").ok()??;
        let (tree, key) = split_item(record.value.as_deref()?).ok()?;
        Some(snapshot.tree(tree).ok()?.stamp(key).ok()??.0 >= record.stamp)
    }

    fn age(&self, now: Version) -> Duration {
        Duration::from_micros(now.as_micros().abs_diff(self.grown_at.as_micros()))
    }

    pub fn open(&self) -> Source {
        Source::of_pieces(self.tree.clone())
    }
}

/// The newest first.
fn list(snapshot: &Snapshot, prefix: &[u8]) -> Result<Vec<Leftover>> {
    let names = snapshot.tree_names_in(Catalog::Internal, prefix)?.into_iter();
    let mut all = names.map(|name| Leftover::read(snapshot, name)).collect::<Result<Vec<_>>>()?;
    all.sort_by_key(|leftover| Reverse(leftover.grown_at));
    Ok(all)
}

/// Those that are past a limit.
fn surplus(snapshot: &Snapshot, now: Version) -> Result<Vec<Leftover>> {
    let (mut all, mut count, mut bytes) = (list(snapshot, PREFIX)?, 0, 0_usize);
    all.retain(|leftover| {
        (count, bytes) = (count + 1, bytes.saturating_add(leftover.bytes));
        let age = leftover.age(now);
        age > MAX_AGE || (age > IN_USE && (count > MAX_LEFTOVERS || bytes > MAX_BYTES))
    });
    Ok(all)
}

/// Those, and the ones that are of no further use.
fn needless(snapshot: &Snapshot, now: Version) -> Result<Vec<Leftover>> {
    let (mut all, surplus) = (list(snapshot, PREFIX)?, surplus(snapshot, now)?);
    all.retain(|it| {
        surplus.iter().any(|other| other.name == it.name) || it.is_outdated(snapshot) == Some(true)
    });
    Ok(all)
}

fn drop_all(txn: &mut Transaction, leftovers: Vec<Leftover>) -> Result<()> {
    for leftover in leftovers {
        let tree = txn.open_in(Catalog::Internal, &leftover.name.0)?;
        txn.drop_tree(tree)?;
    }
    Ok(())
}

/// Drops the leftovers of all records of a key, in the commit that settles it.
pub(in crate::store::replica) fn drop_of_item(
    txn: &mut Transaction,
    name: &LeftoverName,
) -> Result<()> {
    drop_all(txn, list(txn.base(), name.item())?)
}

/// How long to wait for the writer's turn.
#[derive(Clone, Copy)]
pub(crate) enum Wait<'a> {
    Until(&'a Cancel),
    For(Duration),
}

/// Where a store's leftovers lie.
#[derive(Clone)]
pub(crate) struct Leftovers {
    store: Store,
    /// A file of format 1 has no place for them, so there they last only as long as this does.
    pub are_apart: bool,
}

impl Leftovers {
    pub fn of(store: &Store) -> Result<Self> {
        let are_apart = store.format()? < 2;
        Ok(Self { store: if are_apart { Store::temporary()? } else { store.clone() }, are_apart })
    }

    /// Those of all records of the key that `name` is for, the newest first.
    pub fn of_item(&self, name: &LeftoverName) -> Result<Vec<Leftover>> {
        list(&self.store.database().snapshot()?, name.item())
    }

    pub fn get(&self, name: &LeftoverName) -> Result<Leftover> {
        Leftover::read(&self.store.database().snapshot()?, name.0.clone())
    }

    /// Adds a piece to a leftover of `offset` bytes. Says no if it has another length, as it does
    /// when another sync brings the same record.
    pub fn append(
        &self,
        name: &LeftoverName,
        record: (&[u8], Version),
        offset: usize,
        piece: &[u8],
        wait: Wait<'_>,
    ) -> Result<bool> {
        let writer = self.writer(wait)?;
        if Leftover::read(writer.txn.base(), name.0.clone())?.bytes != offset {
            return Ok(false);
        }
        self.grow(writer, name, record, offset, piece).map(|()| true)
    }

    /// Shows other links that this one is about to fetch a value. If one of them is at that already,
    /// it gives how many bytes that one has got.
    pub fn claim(
        &self,
        name: &LeftoverName,
        record: (&[u8], Version),
        wait: Wait<'_>,
    ) -> Result<Option<usize>> {
        let writer = self.writer(wait)?;
        let leftover = Leftover::read(writer.txn.base(), name.0.clone())?;
        if leftover.age(self.store.now()) < CLAIM_TIME {
            return Ok(Some(leftover.bytes));
        }
        self.grow(writer, name, record, leftover.bytes, &[]).map(|()| None)
    }

    fn grow(
        &self,
        mut writer: Writer,
        name: &LeftoverName,
        (item, version): (&[u8], Version),
        offset: usize,
        piece: &[u8],
    ) -> Result<()> {
        let (txn, now) = (&mut writer.txn, self.store.now());
        let mut others = surplus(txn.base(), now)?;
        others.retain(|other| other.name != *name);
        drop_all(txn, others)?;
        let tree = txn.open_in(Catalog::Internal, &name.0)?;
        txn.put(tree, Entry { key: b"", stamp: version.as_micros(), value: Some(item) })?;
        txn.put(tree, Entry { key: &piece_key(offset), stamp: 0, value: Some(piece) })?;
        let note = [(offset + piece.len()) as u64, now.as_micros()].map(u64::to_le_bytes);
        txn.set_tree_note(tree, note.as_flattened())?;
        writer.commit_with(Durability::Durable)
    }

    /// Drops those of all records of the key that `name` is for.
    pub fn discard(&self, name: &LeftoverName, wait: Wait<'_>) -> Result<()> {
        let mut writer = self.writer(wait)?;
        drop_of_item(&mut writer.txn, name)?;
        writer.commit_with(Durability::Durable)
    }

    fn writer(&self, wait: Wait<'_>) -> Result<Writer> {
        let txn = match wait {
            Wait::Until(cancel) => self.store.shared.await_turn(cancel)?,
            Wait::For(patience) => self.store.database().write_within(patience)?,
        };
        Writer::over(txn, &self.store.shared, b"")
    }
}

impl Store {
    /// Drops the leftovers that are outdated, too old or too many, if the writer's turn is free.
    pub(crate) fn sweep_leftovers(&self) {
        if self.try_to_sweep().is_err() {
            tracing::debug!("could not drop old leftovers");
        }
    }

    fn try_to_sweep(&self) -> Result<()> {
        if needless(&self.database().snapshot()?, self.now())?.is_empty() {
            return Ok(());
        }
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        let needless = needless(writer.txn.base(), self.now())?;
        drop_all(&mut writer.txn, needless)?;
        writer.commit()
    }

    pub(in crate::store) fn drop_leftovers(&self) -> Result<()> {
        if list(&self.database().snapshot()?, PREFIX)?.is_empty() {
            return Ok(());
        }
        let mut writer = Writer::begin(&self.shared, b"")?;
        let all = list(writer.txn.base(), PREFIX)?;
        drop_all(&mut writer.txn, all)?;
        writer.commit()
    }

    /// How much cut syncs have left of large values, for the next to go on from.
    #[doc(hidden)]
    pub fn leftover_bytes(&self) -> Result<u64> {
        Ok(list(&self.database().snapshot()?, PREFIX)?.iter().map(|it| it.bytes as u64).sum())
    }
}
