//! SQLite with a write-ahead log, a `WITHOUT ROWID` table, a mapped file and prepared statements.
//!
//! All writers share one connection, since connections of their own would wait for each other by
//! sleeping, and would lose their caches at each other's commits.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use rusqlite::{Connection, Params, Statement};

use super::{AMPLE_CACHE_BYTES, Caller, Engine, Tuning, disk_bytes, rewritten};
use crate::data::{Digest, Pair, Records};

const GET: &str = "SELECT v FROM kv WHERE k = ?";
const RANGE: &str = "SELECT k, v FROM kv WHERE k >= ? ORDER BY k";
const PUT: &str = "INSERT INTO kv VALUES (?, ?) ON CONFLICT DO UPDATE SET v = excluded.v";
const UPDATE: &str = "UPDATE kv SET v = ?2 WHERE k = ?1";
/// Only a large commit takes the log past this. A shorter one is left to be reused, as it is in
/// steady use: a log that must grow again is slower to sync.
const LONG_LOG_BYTES: u64 = 32 << 20;

pub struct Sqlite {
    /// One for each thread that reads. The first also writes.
    connections: [Mutex<Connection>; 2],
    log: PathBuf,
    durable: bool,
}

pub fn open(dir: &Path, tuning: Tuning) -> Result<Sqlite> {
    let connect = || -> Result<Mutex<Connection>> {
        let connection = Connection::open(dir.join("store.db"))?;
        let mode: String =
            connection.query_row("PRAGMA journal_mode = WAL", [], |row| row.get(0))?;
        ensure!(mode == "wal", "SQLite cannot keep a write-ahead log here");
        let cache_kib = tuning.cache_bytes.unwrap_or(AMPLE_CACHE_BYTES) >> 10;
        // A map would get round a limit on the cache.
        let map_bytes = if tuning.cache_bytes.is_none() { AMPLE_CACHE_BYTES } else { 0 };
        connection.execute_batch(&format!(
            "PRAGMA synchronous = FULL;
             PRAGMA cache_size = -{cache_kib};
             PRAGMA mmap_size = {map_bytes};
             CREATE TABLE IF NOT EXISTS kv (k BLOB PRIMARY KEY, v BLOB NOT NULL) WITHOUT ROWID;"
        ))?;
        Ok(Mutex::new(connection))
    };
    Ok(Sqlite {
        connections: [connect()?, connect()?],
        log: dir.join("store.db-wal"),
        durable: true,
    })
}

impl Sqlite {
    fn connection(&self, thread: usize) -> MutexGuard<'_, Connection> {
        let connection = &self.connections[thread % self.connections.len()];
        connection.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn transact<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let mut connection = self.connection(0);
        let transaction = connection.transaction()?;
        let result = work(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }

    fn checkpoint(&self, mode: &str) -> Result<()> {
        Ok(self.connection(0).execute_batch(&format!("PRAGMA wal_checkpoint({mode})"))?)
    }
}

/// Runs a prepared `GET`, and lends the value to `read`.
fn with_value<T>(
    get: &mut Statement,
    key: &[u8],
    read: impl FnOnce(&[u8]) -> T,
) -> Result<Option<T>> {
    let mut rows = get.query([key])?;
    rows.next()?.map(|row| Ok(read(row.get_ref(0)?.as_blob()?))).transpose()
}

fn read_rows(
    select: &mut Statement,
    parameters: impl Params,
    limit: usize,
    found: &mut Digest,
) -> Result<()> {
    let mut rows = select.query(parameters)?;
    for _ in 0..limit {
        let Some(row) = rows.next()? else { break };
        found.add(row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?);
    }
    Ok(())
}

impl Engine for Sqlite {
    fn commit(&self, records: &[Pair]) -> Result<()> {
        self.transact(|connection| {
            let mut put = connection.prepare_cached(PUT)?;
            Ok(records.iter().try_for_each(|&record| put.execute(record).map(drop))?)
        })
    }

    fn get(&self, records: &Records) -> Result<Digest> {
        self.transact(|connection| {
            let (mut get, mut found) = (connection.prepare_cached(GET)?, Digest::default());
            for (key, _) in records.iter() {
                with_value(&mut get, key, |value| found.add(key, value))?;
            }
            Ok(found)
        })
    }

    fn scan(&self) -> Result<Digest> {
        let (connection, mut found) = (self.connection(0), Digest::default());
        let mut select = connection.prepare("SELECT k, v FROM kv ORDER BY k")?;
        read_rows(&mut select, [], usize::MAX, &mut found).map(|()| found)
    }

    fn rewrite(&self, records: &Records) -> Result<Digest> {
        self.transact(|connection| {
            let (mut get, mut update) = (connection.prepare(GET)?, connection.prepare(UPDATE)?);
            let mut found = Digest::default();
            for (key, _) in records.iter() {
                let rewrite = |value: &[u8]| rewritten(key, Some(value), &mut found);
                if let Some(value) = with_value(&mut get, key, rewrite)? {
                    update.execute((key, value?))?;
                }
            }
            Ok(found)
        })
    }

    fn caller(&self, thread: usize) -> Result<Box<dyn Caller + '_>> {
        Ok(Box::new(Handle { store: self, thread }))
    }

    /// With a write-ahead log, this level syncs only at checkpoints, and a power cut loses only
    /// the latest commits.
    fn defer_syncs(&mut self, _: Tuning) -> Result<()> {
        self.durable = false;
        Ok(self.connection(0).execute_batch("PRAGMA synchronous = NORMAL")?)
    }

    fn settle(&self) -> Result<()> {
        match fs::metadata(&self.log)?.len() {
            LONG_LOG_BYTES.. => self.checkpoint("TRUNCATE"),
            _ if self.durable => Ok(()),
            _ => self.checkpoint("PASSIVE"),
        }
    }

    fn compact(&mut self, dir: &Path) -> Result<u64> {
        self.connection(0).execute_batch("VACUUM")?;
        self.checkpoint("TRUNCATE")?;
        disk_bytes(dir)
    }
}

struct Handle<'a> {
    store: &'a Sqlite,
    thread: usize,
}

impl Caller for Handle<'_> {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()> {
        let connection = self.store.connection(self.thread);
        let mut get = connection.prepare_cached(GET)?;
        with_value(&mut get, key, |value| found.add(key, value)).map(drop)
    }

    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()> {
        let connection = self.store.connection(self.thread);
        let mut select = connection.prepare_cached(RANGE)?;
        read_rows(&mut select, [from], limit, found)
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.store.connection(0).prepare_cached(PUT)?.execute((key, value))?;
        Ok(())
    }
}
