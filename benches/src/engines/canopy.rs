//! canopydb, a B-tree behind a logical log. It checkpoints on a thread of its own.

use std::path::Path;

use anyhow::{Context, Result};
use canopydb::{Database, DbOptions, EnvOptions, Transaction, Tree};

use super::{
    AMPLE_CACHE_BYTES, Caller, Engine, Tuning, disk_bytes, look_up, note, read_all, read_into,
    rewritten,
};
use crate::data::{Digest, Pair, Records};

const TREE: &[u8] = b"records";

pub struct Canopy {
    db: Database,
    syncs: bool,
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Canopy> {
    let mut options = EnvOptions::new(dir);
    options.page_cache_size = tuning.cache_bytes.unwrap_or(AMPLE_CACHE_BYTES);
    Ok(Canopy { db: Database::with_options(options, DbOptions::default())?, syncs: true })
}

fn tree(transaction: &Transaction) -> Result<Tree<'_>> {
    transaction.get_tree(TREE)?.context("the tree is missing")
}

impl Canopy {
    /// Syncing apart from the commit lets one thread's sync carry the commits of others.
    fn write<T>(&self, write: impl FnOnce(&mut Tree<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.db.begin_write()?;
        let result = write(&mut transaction.get_or_create_tree(TREE)?)?;
        transaction.commit_with(false)?;
        if self.syncs {
            self.db.sync()?;
        }
        Ok(result)
    }
}

impl Engine for Canopy {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        self.write(|tree| {
            Ok(records.iter().try_for_each(|(key, value)| tree.insert(key, value))?)
        })
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        let transaction = self.db.begin_read()?;
        let tree = tree(&transaction)?;
        look_up(records, |key| tree.get(key), |value| value)
    }

    fn scan(&self) -> Result<Digest> {
        let transaction = self.db.begin_read()?;
        read_all(tree(&transaction)?.iter()?)
    }

    fn rewrite(&self, records: &Records) -> Result<Digest> {
        self.write(|tree| {
            let mut found = Digest::default();
            for (key, _) in records.iter() {
                let value = rewritten(key, tree.get(key)?, &mut found)?;
                tree.insert(key, &value)?;
            }
            Ok(found)
        })
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(self))
    }

    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.syncs = false;
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }

    fn compact(&mut self, dir: &Path) -> Result<u64> {
        self.db.compact()?;
        disk_bytes(dir)
    }
}

impl Caller for &Canopy {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        let transaction = self.db.begin_read()?;
        note(key, tree(&transaction)?.get(key)?, found);
        Ok(())
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        let transaction = self.db.begin_read()?;
        read_into(tree(&transaction)?.range(from..)?.take(limit), found)
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.commit(&[(key, value)])
    }
}
