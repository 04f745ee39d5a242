//! redb, with its default one-phase durable commit and the file to itself.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use redb::{
    CompactionMode, Database, Durability, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};

use super::{AMPLE_CACHE_BYTES, Caller, Engine, Tuning, disk_bytes, look_up, rewritten};
use crate::data::{Digest, Pair, Records};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");

pub struct Redb {
    db: Database,
    durability: Durability,
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Redb> {
    let cache_bytes = tuning.cache_bytes.unwrap_or(AMPLE_CACHE_BYTES);
    let db = Database::builder().set_cache_size(cache_bytes).create(dir.join("store.redb"))?;
    Ok(Redb { db, durability: Durability::Immediate })
}

impl Redb {
    fn begin_write(&self) -> Result<WriteTransaction> {
        let mut transaction = self.db.begin_write()?;
        transaction.set_durability(self.durability)?;
        Ok(transaction)
    }
}

impl Engine for Redb {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        for &(key, value) in records {
            table.insert(key, value)?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn load_sorted(&self, records: &[Pair]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        let mut cursor = table.upper_bound_mut(Bound::<&[u8]>::Unbounded)?;
        for &(key, value) in records {
            cursor.insert_before(key, value)?;
        }
        cursor.close()?;
        drop(table);
        Ok(transaction.commit()?)
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        look_up(records, |key| table.get(key), |value| value.value())
    }

    fn scan(&self) -> Result<Digest> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        let mut digest = Digest::default();
        for record in table.iter()? {
            let (key, value) = record?;
            digest.add(key.value(), value.value());
        }
        Ok(digest)
    }

    fn rewrite(&self, records: &Records) -> Result<Digest> {
        let (transaction, mut found) = (self.begin_write()?, Digest::default());
        let mut table = transaction.open_table(TABLE)?;
        for (key, _) in records.iter() {
            // One descent serves the read and the write.
            let Some(mut entry) = table.get_mut(key)? else { continue };
            let value = rewritten(key, Some(entry.value()), &mut found)?;
            entry.insert(&value[..])?;
        }
        drop(table);
        transaction.commit()?;
        Ok(found)
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(self))
    }

    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.durability = Durability::None;
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        if matches!(self.durability, Durability::None) {
            self.db.begin_write()?.commit()?;
        }
        Ok(())
    }

    fn compact(&mut self, dir: &Path) -> Result<u64> {
        self.db.compact(CompactionMode::Maximum)?;
        disk_bytes(dir)
    }
}

impl Caller for &Redb {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        if let Some(value) = self.db.begin_read()?.open_table(TABLE)?.get(key)? {
            found.add(key, value.value());
        }
        Ok(())
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        for record in table.range(from..)?.take(limit) {
            let (key, value) = record?;
            found.add(key.value(), value.value());
        }
        Ok(())
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.commit(&[(key, value)])
    }
}
