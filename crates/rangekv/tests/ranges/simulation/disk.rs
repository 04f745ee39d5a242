//! Files in memory that never fail, and each have one opening at a time.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rangekv_tree::{Disk, DiskFile};

type Bytes = Arc<Mutex<Vec<u8>>>;

#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<BTreeMap<PathBuf, Bytes>>>);

struct File {
    disk: MemoryDisk,
    path: PathBuf,
    bytes: Bytes,
}

impl MemoryDisk {
    pub fn copy(&self, from: &str, to: &str) {
        let mut files = self.0.lock().unwrap();
        let bytes = files[Path::new(from)].lock().unwrap().clone();
        files.insert(to.into(), Arc::new(bytes.into()));
    }

    fn file(&self, path: &Path, bytes: Bytes) -> Box<dyn DiskFile> {
        Box::new(File { disk: self.clone(), path: path.into(), bytes })
    }
}

impl Disk for MemoryDisk {
    fn open(&self, path: &Path, _: bool) -> io::Result<Box<dyn DiskFile>> {
        let bytes = self.0.lock().unwrap().get(path).cloned();
        Ok(self.file(path, bytes.ok_or(io::ErrorKind::NotFound)?))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(self.file(path, Bytes::default()))
    }
}

impl DiskFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (bytes, start) = (self.bytes.lock().unwrap(), offset as usize);
        let part = bytes.get(start..start + buffer.len()).ok_or(io::ErrorKind::UnexpectedEof)?;
        buffer.copy_from_slice(part);
        Ok(())
    }

    fn is_seen_to_have(&self, expected: &[u8], offset: u64) -> bool {
        let start = offset as usize;
        self.bytes.lock().unwrap().get(start..start + expected.len()) == Some(expected)
    }

    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<()> {
        let (start, end) = (offset as usize, offset as usize + new.len());
        self.allocate(offset..end as u64)?;
        self.bytes.lock().unwrap()[start..end].copy_from_slice(new);
        Ok(())
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        if range.end > self.size()? { self.truncate(range.end) } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.lock().unwrap().len() as u64)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        const ZEROS: &[u8] = &[0; 4096];
        let (mut bytes, length) = (self.bytes.lock().unwrap(), length as usize);
        // Far faster than `resize` in a build that is barely optimised.
        while bytes.len() < length {
            bytes.extend_from_slice(ZEROS);
        }
        bytes.truncate(length);
        Ok(())
    }

    fn publish(&self) -> io::Result<()> {
        self.disk.0.lock().unwrap().insert(self.path.clone(), self.bytes.clone());
        Ok(())
    }

    fn sync_directory(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self, _: u64, _: bool) -> io::Result<bool> {
        Ok(true)
    }

    fn unlock(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn locked_by_others(&self, _: Range<u64>) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
