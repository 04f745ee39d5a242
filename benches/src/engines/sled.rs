//! sled in its high-throughput mode. It has no snapshots, so reads go to the live tree.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use sled::{Batch, Config, Db, Mode};

use super::{
    AMPLE_CACHE_BYTES, Caller, Engine, Tuning, look_up, note, read_all, read_into, rewritten,
};
use crate::data::{Digest, Pair, Records};

pub struct Sled {
    db: Db,
    log: File,
    durable: bool,
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Sled> {
    let db = Config::new()
        .path(dir)
        .mode(Mode::HighThroughput)
        .cache_capacity(tuning.cache_bytes.unwrap_or(AMPLE_CACHE_BYTES) as u64)
        .flush_every_ms(None)
        .open()?;
    Ok(Sled { db, log: File::open(dir.join("db"))?, durable: true })
}

impl Sled {
    fn end_commit(&self) -> Result<()> {
        if self.durable { self.settle() } else { Ok(()) }
    }
}

impl Engine for Sled {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        let mut batch = Batch::default();
        for &(key, value) in records {
            batch.insert(key, value);
        }
        self.db.apply_batch(batch)?;
        self.end_commit()
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        look_up(records, |key| self.db.get(key), |value| value)
    }

    fn scan(&self) -> Result<Digest> {
        read_all(self.db.iter())
    }

    /// Gets and a batch, which spares it the bookkeeping of a transaction.
    fn rewrite(&self, records: &Records) -> Result<Digest> {
        let (mut batch, mut found) = (Batch::default(), Digest::default());
        for (key, _) in records.iter() {
            batch.insert(key, rewritten(key, self.db.get(key)?, &mut found)?);
        }
        self.db.apply_batch(batch)?;
        self.end_commit().map(|()| found)
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(self))
    }

    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.durable = false;
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        self.db.flush()?;
        // On Linux, sled's flush is `sync_file_range`, which leaves the data in the drive's cache.
        Ok(self.log.sync_data()?)
    }

    fn compact(&mut self, _: &Path) -> Result<u64> {
        anyhow::bail!("sled has no call that compacts")
    }
}

impl Caller for &Sled {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        note(key, self.db.get(key)?, found);
        Ok(())
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        read_into(self.db.range(from..).take(limit), found)
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.db.insert(key, value)?;
        self.end_commit()
    }
}
