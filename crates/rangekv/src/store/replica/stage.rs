//! Where the records of an atomic sync wait, once they are too many for memory: a scratch store with no
//! name, which is encrypted if the store is, and gone when the sync or the process ends.

use rangekv_tree::{Catalog, Database};

use super::values::{Gathered, Part, Source, WHOLE_BYTES};
use crate::error::Result;
use crate::record::{RecordRef, Version};
use crate::report::Side;
use crate::store::handle::Store;

const MAX_CACHE_BYTES: usize = 8 << 20;

/// Gets a record with the side that it is from. A large value comes beside its record, in parts.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(Side, RecordRef<'_>, Option<Gathered>) -> Result<()>;

pub(crate) struct Stage(Database);

/// The peer's records and ours lie in trees of their own.
const CATALOGS: [(Side, Catalog); 2] = [(Side::There, Catalog::Main), (Side::Here, Catalog::Local)];

impl Stage {
    pub fn new(store: &Store) -> Result<Self> {
        let cache_bytes = MAX_CACHE_BYTES.min(store.shared.options.config.cache_bytes);
        Ok(Self(store.database().scratch(cache_bytes)?))
    }

    pub fn add<'a>(&self, records: impl Iterator<Item = (Side, RecordRef<'a>)>) -> Result<()> {
        let (mut txn, mut last) = (self.0.write()?, None);
        for (owner, record) in records {
            let tree = match last.filter(|(place, _)| *place == (owner, record.tree)) {
                Some((_, tree)) => tree,
                None => txn.open_in(CATALOGS[usize::from(owner == Side::Here)].1, record.tree)?,
            };
            last = Some(((owner, record.tree), tree));
            txn.put(tree, record.entry())?;
        }
        Ok(txn.commit_with(false)?)
    }

    /// Adds a record of the peer's whose value is in parts. Says no if they do not make that value.
    pub fn add_gathered(&self, record: RecordRef<'_>, mut value: Gathered) -> Result<bool> {
        let mut txn = self.0.write()?;
        let tree = txn.open(record.tree)?;
        let is_whole = txn.put_from(tree, (record.key, record.version.as_micros()), &mut value)?;
        is_whole.then(|| txn.commit_with(false)).transpose()?;
        Ok(is_whole)
    }

    pub fn each(&self, store: &Store, visit: Visit<'_>) -> Result<()> {
        let snapshot = self.0.snapshot()?;
        for (owner, catalog) in CATALOGS {
            for name in snapshot.tree_names_in(catalog, b"")? {
                let tree = snapshot.tree_in(catalog, &name)?;
                let mut cursor = tree.cursor();
                while let Some(entry) = cursor.next()? {
                    let (key, version) = (&entry.key()[..], Version::from_micros(entry.stamp()));
                    let (bytes, record) = (
                        entry.value_bytes(),
                        RecordRef { tree: &name, key, version, value: Some(&[]) },
                    );
                    if bytes <= WHOLE_BYTES {
                        visit(
                            owner,
                            RecordRef { value: entry.value()?.as_deref(), ..record },
                            None,
                        )?;
                        continue;
                    }
                    let (source, label) =
                        (Source::of_value(tree.open_value(key)?), entry.label().to_vec());
                    let parts = Gathered::new(
                        vec![source],
                        vec![Part { source: 0, at: 0, bytes }],
                        store.scheme().begin_label(key, version),
                        Box::new(move |found| *found == *label),
                    );
                    visit(owner, record, Some(parts))?;
                }
            }
        }
        Ok(())
    }
}
