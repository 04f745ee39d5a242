//! fjall, tuned as its documentation advises for cached point reads of keys that exist.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use fjall::config::{CompressionPolicy, HashRatioPolicy};
use fjall::{
    CompressionType, Database, Guard, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    PersistMode, Readable,
};

use super::{
    AMPLE_CACHE_BYTES, Caller, Engine, Tuning, look_up, note, read_all, read_into, rewritten,
};
use crate::data::{Digest, Pair, Records};

pub struct Fjall {
    keyspace: Keyspace,
    db: Database,
    /// How far a commit goes before it returns.
    persist: PersistMode,
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Fjall> {
    // Compression is off because the values are random: it would cost time and save nothing.
    let db = Database::builder(dir)
        .cache_size(tuning.cache_bytes.unwrap_or(AMPLE_CACHE_BYTES) as u64)
        .journal_compression(CompressionType::None)
        .open()?;
    let separation = KvSeparationOptions::default().compression(CompressionType::None);
    let options = KeyspaceCreateOptions::default()
        .data_block_compression_policy(CompressionPolicy::disabled())
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
        .expect_point_read_hits(true)
        .with_kv_separation((tuning.shape.value_bytes >= 1024).then_some(separation));
    Ok(Fjall { keyspace: db.keyspace("records", || options)?, db, persist: PersistMode::SyncData })
}

impl Engine for Fjall {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        let mut batch = self.db.batch().durability(Some(self.persist));
        for &(key, value) in records {
            batch.insert(&self.keyspace, key, value);
        }
        Ok(batch.commit()?)
    }

    fn load_sorted(&self, records: &[Pair]) -> Result<()> {
        let mut ingestion = self.keyspace.start_ingestion()?;
        for &(key, value) in records {
            ingestion.write(key, value)?;
        }
        Ok(ingestion.finish()?)
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        let snapshot = self.db.snapshot();
        look_up(records, |key| snapshot.get(&self.keyspace, key), |value| value)
    }

    fn scan(&self) -> Result<Digest> {
        read_all(self.db.snapshot().iter(&self.keyspace).map(Guard::into_inner))
    }

    /// A snapshot and a batch, which spares it the bookkeeping of its transactional databases.
    fn rewrite(&self, records: &Records) -> Result<Digest> {
        let (snapshot, mut found) = (self.db.snapshot(), Digest::default());
        let mut batch = self.db.batch().durability(Some(self.persist));
        for (key, _) in records.iter() {
            let value = rewritten(key, snapshot.get(&self.keyspace, key)?, &mut found)?;
            batch.insert(&self.keyspace, key, value);
        }
        batch.commit()?;
        Ok(found)
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(self))
    }

    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.persist = PersistMode::Buffer;
        Ok(())
    }

    /// Also flushes the memtable, which is slower to read than a table.
    fn settle(&self) -> Result<()> {
        self.db.persist(PersistMode::SyncData)?;
        self.keyspace.rotate_memtable_and_wait()?;
        loop {
            sleep(Duration::from_millis(10));
            if self.db.outstanding_flushes()
                + self.db.active_compactions()
                + self.keyspace.sealed_memtable_count()
                == 0
            {
                return Ok(());
            }
        }
    }

    fn compact(&mut self, _: &Path) -> Result<u64> {
        self.keyspace.major_compact()?;
        // The directory keeps the replaced tables until fjall next collects them.
        Ok(self.keyspace.disk_space())
    }
}

impl Caller for &Fjall {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        note(key, self.keyspace.get(key)?, found);
        Ok(())
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        read_into(self.keyspace.range(from..).take(limit).map(Guard::into_inner), found)
    }

    /// An insert goes as far as the system's buffers. Syncing apart from it lets one thread's sync
    /// carry the inserts of others.
    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.keyspace.insert(key, value)?;
        if self.persist != PersistMode::Buffer {
            self.db.persist(self.persist)?;
        }
        Ok(())
    }
}
