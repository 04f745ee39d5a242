//! What a tree has forgotten and not yet got back, in a fixed space.
//!
//! A pull may come from a peer that never had the records, so it proves nothing by itself. The hash
//! of each forgotten key is added to a sum, and that of each key that may be one coming back is
//! taken from it. The sum is zero only when exactly the forgotten keys are back.
//!
//! There are 256 sums, each in the note of an internal tree. Trees whose names meet in one share it.

use rangekv_tree::{Catalog, Entry, Result, Snapshot, Transaction};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::dropped;
use crate::record::Version;

/// The owner of a sum that several trees have added to.
const SHARED: u64 = 0;

/// The start of a key, padded with zeros.
type KeyStart = [u8; 32];

pub(crate) struct Forgotten {
    /// The hash of the name of the tree that is asking.
    tree: u64,
    owner: u64,
    sum: u64,
    /// No forgotten record has a higher version, or a key outside these two.
    newest: Version,
    lowest: KeyStart,
    highest: KeyStart,
}

fn place(tree: u64) -> Vec<u8> {
    [dropped::TREES, &[b's', tree as u8]].concat()
}

fn start_of(key: &[u8]) -> KeyStart {
    std::array::from_fn(|index| key.get(index).copied().unwrap_or(0))
}

impl Forgotten {
    fn decode(tree: u64, note: &[u8]) -> Option<Self> {
        let (words, keys) = note.split_first_chunk::<24>()?;
        let word = |index: usize| u64::from_le_bytes(words.as_chunks().0[index]);
        let (&[lowest, highest], []) = keys.as_chunks() else { return None };
        let newest = Version::from_micros(word(2));
        Some(Self { tree, owner: word(0), sum: word(1), newest, lowest, highest })
    }

    fn is_ours(&self) -> bool {
        self.owner == self.tree || self.owner == SHARED
    }

    fn stored(txn: &mut Transaction, tree: u64) -> Result<Option<Self>> {
        let id = txn.open_in(Catalog::Internal, &place(tree))?;
        Ok(Self::decode(tree, txn.tree_note(id)))
    }

    /// The sum of the tree called `name`, to add records of versions up to `newest` to.
    pub fn open(txn: &mut Transaction, name: &[u8], newest: Version) -> Result<Self> {
        let tree = xxh3_64(name);
        Ok(match Self::stored(txn, tree)?.filter(|stored| stored.sum != 0) {
            Some(stored) => {
                let owner = if stored.owner == tree { tree } else { SHARED };
                Self { owner, newest: newest.max(stored.newest), ..stored }
            }
            None => Self { tree, owner: tree, sum: 0, newest, lowest: [255; _], highest: [0; _] },
        })
    }

    /// Adds the key of a live record, whose version is no higher than this.
    pub fn add(&mut self, key: &[u8], version: Version) {
        self.newest = self.newest.max(version);
        self.sum = self.sum.wrapping_add(xxh3_64_with_seed(key, self.tree));
        let start = start_of(key);
        (self.lowest, self.highest) = (self.lowest.min(start), self.highest.max(start));
    }

    pub fn save(&self, txn: &mut Transaction) -> Result<()> {
        let words = [self.owner, self.sum, self.newest.as_micros()].map(u64::to_le_bytes);
        let id = txn.open_in(Catalog::Internal, &place(self.tree))?;
        txn.set_tree_note(id, &[words.as_flattened(), &self.lowest, &self.highest].concat())
    }

    /// Notes that a peer has sent a record for a key that the tree called `name` lacked.
    pub fn note_arrival(txn: &mut Transaction, name: &[u8], record: Entry<'_>) -> Result<()> {
        if txn.base().is_format_2()
            && record.value.is_some()
            && let Some(mut it) = Self::stored(txn, xxh3_64(name))?
            && it.is_ours()
            && it.sum != 0
            && record.stamp <= it.newest.as_micros()
            && (it.lowest..=it.highest).contains(&start_of(record.key))
        {
            it.sum = it.sum.wrapping_sub(xxh3_64_with_seed(record.key, it.tree));
            it.save(txn)?;
        }
        Ok(())
    }

    /// Whether a tree has back what it forgot, after a whole pull from a source with `horizon`. One
    /// that is later than all of the records claims that the source has seen them too. `None` if no
    /// forgotten key is on record, as after a salvage.
    pub fn is_back(snapshot: &Snapshot, name: &[u8], horizon: Version) -> Result<Option<bool>> {
        let tree = xxh3_64(name);
        let stored = Self::decode(tree, snapshot.tree_in(Catalog::Internal, &place(tree))?.note());
        Ok(stored.filter(Self::is_ours).map(|it| it.sum == 0 || horizon > it.newest))
    }

    /// Replaces each sum's newest version for which `mend` gives another. Gives the highest of the rest.
    pub fn restamp_all(
        txn: &mut Transaction,
        mend: impl Fn(Version) -> Option<Version>,
    ) -> Result<Version> {
        let mut highest = Version::default();
        for tree in 0..=u8::MAX.into() {
            let Some(sum) = Self::stored(txn, tree)? else { continue };
            match mend(sum.newest) {
                Some(newest) => Self { newest, ..sum }.save(txn)?,
                None => highest = highest.max(sum.newest),
            }
        }
        Ok(highest)
    }

    /// Removes the sum of a tree that is whole again, unless it is shared.
    pub fn clear(txn: &mut Transaction, name: &[u8]) -> Result<()> {
        let tree = xxh3_64(name);
        if Self::stored(txn, tree)?.is_some_and(|it| it.owner == tree) {
            let id = txn.open_in(Catalog::Internal, &place(tree))?;
            txn.drop_tree(id)?;
        }
        Ok(())
    }
}
