//! rangekv through its public interface, with default options.

use std::path::Path;

use anyhow::Result;
use rangekv::{Durability, Options, Store, Tree};

use super::{Caller, Engine, Tuning, disk_bytes, look_up, note, read_all, read_into, rewritten};
use crate::data::{Digest, Pair, Records};

fn options(tuning: Tuning) -> Options {
    tuning.cache_bytes.map_or_else(Options::new, |bytes| Options::new().cache_bytes(bytes))
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Store> {
    Ok(options(tuning).open(dir.join("store.rkv"))?)
}

impl Engine for Store {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        let mut transaction = self.write()?;
        for &(key, value) in records {
            transaction.insert(key, value)?;
        }
        transaction.commit()?;
        Ok(())
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        let snapshot = self.snapshot()?;
        look_up(records, |key| snapshot.get(key), |value| value)
    }

    fn scan(&self) -> Result<Digest> {
        read_all(self.snapshot()?.iter())
    }

    fn rewrite(&self, records: &Records) -> Result<Digest> {
        let (mut transaction, mut found) = (self.write()?, Digest::default());
        for (key, _) in records.iter() {
            let value = rewritten(key, transaction.get(key)?, &mut found)?;
            transaction.insert(key, value)?;
        }
        transaction.commit()?;
        Ok(found)
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(Handle(self)))
    }

    fn defer_syncs(&mut self, tuning: Tuning) -> Result<()> {
        *self = options(tuning).durability(Durability::Deferred).open(self.path())?;
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        Ok(self.flush()?)
    }

    fn compact(&mut self, dir: &Path) -> Result<u64> {
        Store::compact(self)?;
        disk_bytes(dir)
    }
}

struct Handle<'a>(&'a Tree);

impl Caller for Handle<'_> {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        note(key, self.0.get(key)?, found);
        Ok(())
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        read_into(self.0.range(from..).take(limit), found)
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.insert(key, value)?)
    }
}
