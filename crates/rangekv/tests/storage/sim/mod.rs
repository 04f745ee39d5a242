//! A simulated disk that loses, tears, reorders and fails writes, all decided by a seed.
//! Its files may have holes, and it may run out of blocks.
//!
//! It promises what POSIX does and no more, except that a 512-byte sector is written whole or not at
//! all. The fuzz targets use it too.

mod file;
mod image;
mod machine;
mod media;

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use rangekv::{EncryptionKey, Options};
use rangekv_tree::{Disk, DiskFile};

use file::SimFile;
pub use machine::{Call, Fault};
use machine::{Machine, ProcessNo, Verdict};
use media::InodeNo;
pub use media::Media;

/// The keys of the tests are numbered from 1. Each is 32 times its number.
pub fn encryption_key(number: u8) -> EncryptionKey {
    EncryptionKey::new([number; 32]).unwrap()
}

/// One process's view of a simulated machine. A clone is the same process.
#[derive(Clone)]
pub struct SimDisk {
    machine: Arc<Mutex<Machine>>,
    process: ProcessNo,
}

impl Default for SimDisk {
    fn default() -> Self {
        Self::holding(Media::default())
    }
}

impl SimDisk {
    /// A machine with these files, on which no process has anything open.
    pub fn holding(media: Media) -> Self {
        Self { machine: Arc::new(Mutex::new(Machine::new(media))), process: ProcessNo(0) }
    }

    pub fn with_file(path: &str, bytes: &[u8]) -> Self {
        let mut media = Media::default();
        let inode = media.new_inode();
        media.link(Path::new(path), inode);
        media.sync_directory();
        let disk = Self::holding(media);
        disk.overwrite(path, 0, bytes);
        disk
    }

    /// Makes its [options](Self::options) have the first key.
    pub fn encrypted(self) -> Self {
        self.machine().media.is_encrypted = true;
        self
    }

    pub fn is_encrypted(&self) -> bool {
        self.machine().media.is_encrypted
    }

    pub fn another_process(&self) -> Self {
        Self { machine: self.machine.clone(), process: ProcessNo(self.machine().new_id()) }
    }

    /// Options that put a store on this disk.
    pub fn options(&self) -> Options {
        let options = Options::new().disk(Arc::new(self.clone()));
        if self.is_encrypted() { options.encryption_key(&encryption_key(1)) } else { options }
    }

    pub fn media(&self) -> Media {
        self.machine().media.clone()
    }

    pub fn exists(&self, path: &str) -> bool {
        self.machine().media.find(Path::new(path)).is_some()
    }

    pub fn remove(&self, path: &str) {
        self.machine().media.unlink(Path::new(path));
    }

    pub fn contents(&self, path: &str) -> Vec<u8> {
        let media = &self.machine().media;
        let image = &media.inode(media.find(Path::new(path)).unwrap()).cached;
        let mut bytes = vec![0; image.size_bytes() as usize];
        image.read(&mut bytes, 0);
        bytes
    }

    /// Whether `bytes` are in the file, after `offset`.
    pub fn holds_from(&self, path: &str, offset: u64, bytes: &[u8]) -> bool {
        let media = &self.machine().media;
        let image = &media.inode(media.find(Path::new(path)).unwrap()).cached;
        let mut rest = vec![0; (image.size_bytes() - offset) as usize];
        image.read(&mut rest, offset);
        rest.chunks(4096).rev().any(|page| page.windows(bytes.len()).any(|part| part == bytes))
    }

    /// Changes a file behind the store's back, for good.
    pub fn overwrite(&self, path: &str, offset: usize, bytes: &[u8]) {
        let media = &mut self.machine().media;
        let inode = media.inode_mut(media.find(Path::new(path)).unwrap());
        inode.write(bytes, offset as u64);
        inode.sync();
    }

    pub fn calls(&self) -> u64 {
        self.machine().calls
    }

    pub fn syncs_started(&self) -> u64 {
        self.machine().syncs_started
    }

    pub fn bytes_read(&self) -> u64 {
        self.machine().bytes_read
    }

    pub fn bytes_written(&self) -> u64 {
        self.machine().bytes_written
    }

    pub fn exclusive_locks(&self) -> usize {
        self.machine().locks.iter().filter(|lock| lock.exclusive).count()
    }

    /// Lets another file take all but `bytes` of the disk's free room.
    pub fn leave_room(&self, bytes: u64) {
        let mut machine = self.machine();
        let room_blocks = bytes / image::BLOCK_BYTES as u64;
        machine.capacity_blocks = Some(machine.media.used_blocks(None) + room_blocks);
    }

    pub fn make_room(&self) {
        self.machine().capacity_blocks = None;
    }

    pub fn holes(&self, path: &str) -> u64 {
        let media = &self.machine().media;
        media.inode(media.find(Path::new(path)).unwrap()).cached.holes()
    }

    /// Replaces a file with a sparse copy of it.
    pub fn dig_holes(&self, path: &str) {
        let media = &mut self.machine().media;
        media.inode_mut(media.find(Path::new(path)).unwrap()).dig_holes();
    }

    /// Calls `hook` in the thread that syncs a file, before that call returns.
    pub fn after_each_sync(&self, hook: impl FnMut() + Send + 'static) {
        let old = self.machine().after_sync.replace(Box::new(hook));
        // It may own a store, which needs the machine to close.
        drop(old);
    }

    pub fn make_read_only(&self) {
        self.machine().read_only = true;
    }

    /// Makes the drive lie: syncs of files succeed and do nothing.
    pub fn ignore_syncs(&self) {
        self.machine().ignores_syncs = true;
    }

    /// Lets `calls` more calls through, and strikes the next.
    pub fn plan(&self, fault: Fault, calls: u64, rng: Rng) {
        let mut machine = self.machine();
        machine.planned = Some((fault, machine.calls + calls));
        machine.rng = rng;
    }

    /// Ends the planned fault and makes room. Returns the call that was struck, if any was.
    pub fn heal(&self) -> Option<Call> {
        let mut machine = self.machine();
        machine.planned = None;
        machine.full = false;
        machine.struck.take()
    }

    /// Runs `work`, and returns the media as they stood after each call that changed them. A power
    /// cut at any other call would find the same as at the last of these before it.
    pub fn record<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<Media>) {
        self.machine().moments = Some(Vec::new());
        let result = work();
        (result, self.machine().moments.take().unwrap())
    }

    /// Runs `work`, and returns all the bytes that were given to be written meanwhile, to any file.
    pub fn overhear(&self, work: impl FnOnce()) -> Vec<u8> {
        self.machine().given = Some(Vec::new());
        work();
        self.machine().given.take().unwrap()
    }

    fn machine(&self) -> MutexGuard<'_, Machine> {
        self.machine.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts a call that has either all of its effect or none.
    fn enter(&self, call: Call) -> io::Result<MutexGuard<'_, Machine>> {
        let mut machine = self.machine();
        match machine.enter(self.process, call) {
            Verdict::Proceed => Ok(machine),
            Verdict::Interrupted(error) | Verdict::Refused(error) => Err(error),
        }
    }

    fn descriptor(
        &self,
        call: Call,
        path: &Path,
        writable: bool,
        inode: impl FnOnce(&mut Media) -> Option<InodeNo>,
    ) -> io::Result<Box<dyn DiskFile>> {
        let mut machine = self.enter(call)?;
        let inode = inode(&mut machine.media).ok_or(io::ErrorKind::NotFound)?;
        if writable && machine.read_only {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let descriptor = machine.new_id();
        Ok(Box::new(SimFile {
            disk: self.clone(),
            path: path.to_owned(),
            inode,
            descriptor,
            writable,
        }))
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        self.descriptor(Call::Open, path, writable, |media| media.find(path))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.descriptor(Call::Draft, path, true, |media| Some(media.new_inode()))
    }
}
