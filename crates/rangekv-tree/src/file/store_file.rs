//! The open file, and its cipher if it has one. Every call to it names the store in its errors, and
//! fails in a child of `fork`.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::cipher::{BLOCK_BYTES, DataKey, Wrapped, Xts};
use crate::platform::Process;
use crate::{DiskFile, Error, Result};

pub(crate) struct StoreFile {
    raw: Box<dyn DiskFile>,
    pub path: PathBuf,
    pub process: Process,
    /// Why the file is open for reading, if it was wanted for writing.
    pub unwritable: Option<ErrorKind>,
    /// The features that its header has for writing, and that this release lacks.
    pub lacks_to_write: u32,
    pub key: Option<DataKey>,
    /// That key as this handle has last wrapped it anew, if it has.
    pub rewrapped: Mutex<Option<Wrapped>>,
    sync_failed: AtomicBool,
    pub(super) stays_present: AtomicBool,
}

impl StoreFile {
    pub fn new(raw: Box<dyn DiskFile>, path: PathBuf) -> Self {
        let (sync_failed, stays_present) = Default::default();
        Self {
            raw,
            path,
            process: Process::current(),
            unwritable: None,
            lacks_to_write: 0,
            key: None,
            rewrapped: Mutex::default(),
            sync_failed,
            stays_present,
        }
    }

    /// Fails in a child of the process that opened the file. It makes no system call, and must come
    /// before any lock on a mutex: the thread that held that at the fork is not there to free it.
    #[inline(always)]
    pub fn check_process(&self) -> Result<()> {
        if self.process.is_current() { Ok(()) } else { Err(self.inherited()) }
    }

    #[cold]
    fn inherited(&self) -> Error {
        Error::Inherited { path: self.path.clone() }
    }

    pub fn check_in_place(&self) -> Result<()> {
        let in_place = self.raw()?.is_in_place().map_err(self.failed("look for"))?;
        in_place.then_some(()).ok_or_else(|| Error::Moved { path: self.path.clone() })
    }

    #[inline]
    pub fn raw(&self) -> Result<&dyn DiskFile> {
        self.check_process().map(|()| &*self.raw)
    }

    pub fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::Io { path: self.path.clone(), action, source }
    }

    #[cold]
    pub fn corrupt(&self, detail: impl Into<String>) -> Error {
        Error::Corrupt { path: self.path.clone(), detail: detail.into() }
    }

    #[cold]
    pub fn damaged_log(&self) -> Error {
        self.corrupt(
            "a record in its log fails its checksum (a writer that is still running has it in \
             memory, and mends the store by closing it)",
        )
    }

    #[cold]
    pub fn unknown_features(&self, bits: u32, readable: bool) -> Error {
        Error::UnknownFeatures { path: self.path.clone(), bits, readable }
    }

    pub fn read_only(&self) -> Error {
        if self.lacks_to_write != 0 {
            return self.unknown_features(self.lacks_to_write, true);
        }
        Error::ReadOnly { path: self.path.clone(), cause: self.unwritable }
    }

    pub fn busy(&self, detail: impl Into<String>) -> Error {
        Error::Busy { path: self.path.clone(), detail: detail.into() }
    }

    pub fn cipher(&self) -> Option<&Xts> {
        self.key.as_ref().map(|key| &*key.cipher)
    }

    /// A write must start at a multiple of this, and may fill up to the next.
    pub fn block_bytes(&self) -> usize {
        if self.key.is_some() { BLOCK_BYTES } else { 1 }
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_through(self.cipher(), buffer, offset)
    }

    /// The bytes as the disk has them.
    pub fn read_stored(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_through(None, buffer, offset)
    }

    fn read_through(&self, cipher: Option<&Xts>, buffer: &mut [u8], offset: u64) -> Result<()> {
        let (raw, end) = (self.raw()?, offset + buffer.len() as u64);
        let read = match cipher {
            None => raw.read_at(buffer, offset),
            Some(cipher) => cipher.read(raw, buffer, offset),
        };
        read.map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => self.corrupt(format!("the file ends before byte {end}")),
            _ => self.failed("read")(error),
        })
    }

    /// `count` as a length, unless so many `T`s, which the file calls for, cannot be had. On a 32-bit
    /// system, a file can call for more than the address space.
    pub fn room_for<T>(&self, count: u64) -> Result<usize> {
        let fits = |count: &usize| Vec::<T>::new().try_reserve_exact(*count).is_ok();
        let count = usize::try_from(count).ok().filter(fits);
        count.ok_or_else(|| self.failed("read")(ErrorKind::OutOfMemory.into()))
    }

    pub fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let Some(cipher) = self.cipher() else { return self.write_stored(bytes, offset) };
        cipher.write(self.raw()?, bytes, offset).map_err(self.failed("write to"))
    }

    pub fn write_stored(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.raw()?.write_at(bytes, offset).map_err(self.failed("write to"))
    }

    pub fn size(&self) -> Result<u64> {
        self.raw()?.size().map_err(self.failed("find the size of"))
    }

    pub fn allocate(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        self.raw()?.allocate(bytes).map_err(self.failed("make room in"))
    }

    pub fn has_holes(&self) -> Result<bool> {
        self.raw()?.has_holes().map_err(self.failed("find the size of"))
    }

    /// Cuts off whatever lies beyond `bytes`.
    pub fn trim(&self, bytes: u64) -> Result<()> {
        if self.size()? > bytes {
            self.raw()?.truncate(bytes).map_err(self.failed("shorten"))?;
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.synced(self.raw()?.sync())
    }

    pub fn start_sync(&self) -> Result<()> {
        self.synced(self.raw()?.start_sync())
    }

    /// Writes `bytes` and syncs them, if the system can do that without the rest of the file.
    pub fn write_durably(&self, bytes: &[u8], offset: u64) -> Result<bool> {
        let encrypted = self.cipher().map(|cipher| cipher.encrypted(bytes, offset));
        let encrypted = encrypted.transpose().map_err(self.failed("write to"))?;
        match self.raw()?.write_durably(encrypted.as_deref().unwrap_or(bytes), offset) {
            Err(error) if error.kind() == ErrorKind::StorageFull => Ok(false),
            result => self.synced(result),
        }
    }

    /// After a failure the kernel may have dropped the unwritten data, and would report success
    /// next time. So one failure ends this handle's writing.
    fn synced<T>(&self, result: io::Result<T>) -> Result<T> {
        result.map_err(self.failed("sync")).inspect_err(|_| self.sync_failed.store(true, Relaxed))
    }

    pub fn check_not_poisoned(&self) -> Result<()> {
        if self.sync_failed.load(Relaxed) {
            return Err(Error::Poisoned { path: self.path.clone() });
        }
        Ok(())
    }
}
