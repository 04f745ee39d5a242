//! LMDB. It has no cache of its own: it maps the file.

mod binding;

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;

pub use self::binding::Env;
use self::binding::Reader;
use super::{Caller, Engine, Tuning, disk_bytes, look_up, note, rewritten};
use crate::data::{Digest, Pair, Records};

impl Engine for Env {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        self.write(|txn| records.iter().try_for_each(|(key, value)| txn.put(key, value)))
    }

    fn load_sorted(&self, records: &[Pair]) -> Result<()> {
        self.write(|txn| records.iter().try_for_each(|(key, value)| txn.append(key, value)))
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        self.reader()?.read(|txn| look_up(records, |key| txn.get(key), |value| value))
    }

    fn scan(&self) -> Result<Digest> {
        let mut found = Digest::default();
        self.reader()?.scan(b"", usize::MAX, |key, value| found.add(key, value))?;
        Ok(found)
    }

    fn rewrite(&self, records: &Records) -> Result<Digest> {
        let mut found = Digest::default();
        self.write(|txn| {
            records.iter().try_for_each(|(key, _)| {
                let value = rewritten(key, txn.get(key)?, &mut found)?;
                txn.put(key, &value)
            })
        })?;
        Ok(found)
    }

    fn caller(&self, _: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(Handle { env: self, reader: self.reader()? }))
    }

    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.stop_syncing()
    }

    fn settle(&self) -> Result<()> {
        self.sync()
    }

    fn compact(&mut self, dir: &Path) -> Result<u64> {
        let copy = dir.join("compacted");
        fs::create_dir(&copy)?;
        self.copy_compacted(&copy)?;
        File::open(copy.join("data.mdb"))?.sync_all()?;
        disk_bytes(&copy)
    }
}

struct Handle<'a> {
    env: &'a Env,
    reader: Reader<'a>,
}

impl Caller for Handle<'_> {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        self.reader.read(|txn| txn.get(key).map(|value| note(key, value, found)))
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        self.reader.scan(from, limit, |key, value| found.add(key, value))
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.env.write(|txn| txn.put(key, value))
    }
}
