//! The real file system, with a count of the calls to it and a way to stop in the middle of a write.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rangekv::Options;
use rangekv_tree::{Disk, DiskFile, OsDisk, PAGE_BYTES};

/// Where the root slot of deferred commits lies.
pub const DEFERRED_SLOT: u64 = 3 * PAGE_BYTES as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read,
    Write(u64),
    Sync,
    Lock,
}

type Stall = Box<dyn FnOnce() -> io::Result<()> + Send>;

#[derive(Clone, Default)]
pub struct TappedDisk {
    calls: Arc<Mutex<Vec<Call>>>,
    stall: Arc<Mutex<Option<Stall>>>,
    kind: Option<&'static str>,
}

impl TappedDisk {
    /// One that passes for a network file system.
    pub fn of_kind(kind: &'static str) -> Self {
        Self { kind: Some(kind), ..Self::default() }
    }

    pub fn under(&self, options: Options) -> Options {
        options.disk(Arc::new(self.clone()))
    }

    /// The calls since the last time that this was asked.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }

    /// Runs `stall` half way through the next write to the deferred slot, which may fail with it.
    pub fn in_deferred_slot(&self, stall: impl FnOnce() -> io::Result<()> + Send + 'static) {
        *self.stall.lock().unwrap() = Some(Box::new(stall));
    }
}

impl Disk for TappedDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(TappedFile(OsDisk.open(path, writable)?, self.clone())))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(TappedFile(OsDisk.draft(path)?, self.clone())))
    }
}

struct TappedFile(Box<dyn DiskFile>, TappedDisk);

impl TappedFile {
    fn call(&self, call: Call) -> &dyn DiskFile {
        self.1.calls.lock().unwrap().push(call);
        &*self.0
    }
}

impl DiskFile for TappedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.call(Call::Read).read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let stall = self.1.stall.lock().unwrap().take_if(|_| offset == DEFERRED_SLOT);
        if let Some(stall) = stall {
            self.0.write_at(&bytes[..bytes.len() / 2], offset)?;
            stall()?;
        }
        self.call(Call::Write(offset)).write_at(bytes, offset)
    }

    fn unsafe_file_system(&self) -> Option<&'static str> {
        self.1.kind
    }

    fn sync(&self) -> io::Result<()> {
        self.call(Call::Sync).sync()
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.0.truncate(bytes)
    }

    fn publish(&self) -> io::Result<()> {
        self.0.publish()
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.0.sync_directory()
    }

    fn try_lock(&self, byte: u64, exclusive: bool) -> io::Result<bool> {
        self.call(Call::Lock).try_lock(byte, exclusive)
    }

    fn unlock(&self, byte: u64) -> io::Result<()> {
        self.call(Call::Lock).unlock(byte)
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>> {
        self.call(Call::Lock).locked_by_others(bytes)
    }
}
