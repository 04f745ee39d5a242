//! A safe binding of the few calls that the benchmark needs. LMDB's manual advises resetting and
//! renewing a read transaction and its cursor, which `heed` cannot do.
//!
//! Safety: each handle has one owner, which frees it once. Transactions borrow their environment,
//! and their raw pointers keep them on one thread. Bytes that LMDB lends borrow the transaction, and
//! so are gone before it writes or ends. Nothing else changes the mapped file, since the directory
//! is this engine's alone.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_int, c_uint};
use std::marker::PhantomData;
use std::path::Path;
use std::ptr::{null, null_mut};

use anyhow::{Result, bail};
use lmdb_master_sys::*;

const MAP_BYTES: usize = 1 << 37;

pub struct Env {
    raw: *mut MDB_env,
    table: MDB_dbi,
}

// An environment is made to be shared by threads.
unsafe impl Send for Env {}
unsafe impl Sync for Env {}

/// A transaction that has begun, or a read transaction that has been reset.
pub struct Txn<'env> {
    raw: *mut MDB_txn,
    table: MDB_dbi,
    env: PhantomData<&'env Env>,
}

/// A read transaction and its cursor. Between calls it is reset, and so holds no snapshot.
pub struct Reader<'env> {
    txn: Txn<'env>,
    cursor: *mut MDB_cursor,
}

impl Env {
    pub fn open(dir: &Path) -> Result<Env> {
        let (mut env, dir) = (Env { raw: null_mut(), table: 0 }, c_path(dir)?);
        let mut table = 0;
        check(unsafe { mdb_env_create(&mut env.raw) })?;
        check(unsafe { mdb_env_set_mapsize(env.raw, MAP_BYTES) })?;
        check(unsafe { mdb_env_set_maxreaders(env.raw, 1024) })?;
        // This only leaves stale heap bytes in the unused parts of pages.
        check(unsafe { mdb_env_open(env.raw, dir.as_ptr(), MDB_NOMEMINIT, 0o600) })?;
        env.write(|txn| check(unsafe { mdb_dbi_open(txn.raw, null(), 0, &mut table) }))?;
        env.table = table;
        Ok(env)
    }

    /// Commits what `work` writes, unless it fails.
    pub fn write(&self, work: impl FnOnce(&mut Txn) -> Result<()>) -> Result<()> {
        let mut txn = self.begin(0)?;
        work(&mut txn)?;
        // A commit frees the handle, whatever it returns.
        check(unsafe { mdb_txn_commit(std::mem::ManuallyDrop::new(txn).raw) })
    }

    pub fn reader(&self) -> Result<Reader<'_>> {
        let (txn, mut cursor) = (self.begin(MDB_RDONLY)?, null_mut());
        check(unsafe { mdb_cursor_open(txn.raw, txn.table, &mut cursor) })?;
        unsafe { mdb_txn_reset(txn.raw) };
        Ok(Reader { txn, cursor })
    }

    pub fn stop_syncing(&mut self) -> Result<()> {
        check(unsafe { mdb_env_set_flags(self.raw, MDB_NOSYNC, 1) })
    }

    pub fn sync(&self) -> Result<()> {
        check(unsafe { mdb_env_sync(self.raw, 1) })
    }

    pub fn copy_compacted(&self, dir: &Path) -> Result<()> {
        let dir = c_path(dir)?;
        check(unsafe { mdb_env_copy2(self.raw, dir.as_ptr(), MDB_CP_COMPACT) })
    }

    fn begin(&self, flags: c_uint) -> Result<Txn<'_>> {
        let mut raw = null_mut();
        check(unsafe { mdb_txn_begin(self.raw, null_mut(), flags, &mut raw) })?;
        Ok(Txn { raw, table: self.table, env: PhantomData })
    }
}

impl Txn<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        let mut value = lend(b"");
        match unsafe { mdb_get(self.raw, self.table, &mut lend(key), &mut value) } {
            MDB_NOTFOUND => Ok(None),
            code => check(code).map(|()| Some(unsafe { bytes(value) })),
        }
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        check(unsafe { mdb_put(self.raw, self.table, &mut lend(key), &mut lend(value), 0) })
    }

    /// The same for a key above all others.
    pub fn append(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let (mut key, mut value) = (lend(key), lend(value));
        check(unsafe { mdb_put(self.raw, self.table, &mut key, &mut value, MDB_APPEND) })
    }
}

impl Reader<'_> {
    /// Runs `work` on the latest commit.
    pub fn read<T>(&mut self, work: impl FnOnce(&Txn) -> Result<T>) -> Result<T> {
        check(unsafe { mdb_txn_renew(self.txn.raw) })?;
        let result = work(&self.txn);
        unsafe { mdb_txn_reset(self.txn.raw) };
        result
    }

    /// Visits up to `limit` records of the latest commit, starting at the key `from`.
    pub fn scan(
        &mut self,
        from: &[u8],
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<()> {
        let cursor = self.cursor;
        self.read(|txn| {
            check(unsafe { mdb_cursor_renew(txn.raw, cursor) })?;
            let (mut key, mut value) = (lend(from), lend(b""));
            let mut step = if from.is_empty() { MDB_FIRST } else { MDB_SET_RANGE };
            for _ in 0..limit {
                match unsafe { mdb_cursor_get(cursor, &mut key, &mut value, step) } {
                    MDB_NOTFOUND => break,
                    code => check(code)?,
                }
                visit(unsafe { bytes(key) }, unsafe { bytes(value) });
                step = MDB_NEXT;
            }
            Ok(())
        })
    }
}

impl Drop for Env {
    fn drop(&mut self) {
        unsafe { mdb_env_close(self.raw) }
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        unsafe { mdb_txn_abort(self.raw) }
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        unsafe { mdb_cursor_close(self.cursor) }
    }
}

/// LMDB never writes through it, without flags that ask for that.
fn lend(bytes: &[u8]) -> MDB_val {
    MDB_val { mv_size: bytes.len(), mv_data: bytes.as_ptr().cast_mut().cast() }
}

/// `value` must come from a transaction that neither writes nor ends during `'txn`.
unsafe fn bytes<'txn>(value: MDB_val) -> &'txn [u8] {
    unsafe { std::slice::from_raw_parts(value.mv_data.cast(), value.mv_size) }
}

fn c_path(path: &Path) -> Result<CString> {
    Ok(CString::new(path.as_os_str().as_encoded_bytes())?)
}

#[inline]
fn check(code: c_int) -> Result<()> {
    if code != MDB_SUCCESS {
        bail!("LMDB: {}", unsafe { CStr::from_ptr(mdb_strerror(code)) }.to_string_lossy());
    }
    Ok(())
}
