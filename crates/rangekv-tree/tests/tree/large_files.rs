//! A store of more than 4 GiB, in a file that is nearly all holes.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use rangekv_tree::{Config, Database, Disk, DiskFile, Entry, Monoid, OsDisk};

const VALUE_BYTES: usize = 16 << 20;
const VALUES: u16 = 257;

/// The real disk, except that zeros at the end of a file become a hole.
struct SparseDisk;

struct SparseFile(Box<dyn DiskFile>);

impl Disk for SparseDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        OsDisk.open(path, writable)
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(SparseFile(OsDisk.draft(path)?)))
    }
}

impl DiskFile for SparseFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (end, size) = (offset + bytes.len() as u64, self.size()?);
        let (old, new) = bytes.split_at((size.clamp(offset, end) - offset) as usize);
        if !new.is_empty() && new.chunks(1 << 16).all(|run| run == &[0; 1 << 16][..run.len()]) {
            return self.0.write_at(old, offset).and_then(|()| self.0.truncate(end));
        }
        self.0.write_at(bytes, offset)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buffer, offset)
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

    // It has one user, and need not outlast a power cut.

    fn sync(&self) -> io::Result<()> {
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

/// The length of the values, which takes no time to find.
struct Length;

impl Monoid for Length {
    fn descriptor(&self) -> Vec<u8> {
        b"length".to_vec()
    }

    fn width(&self) -> usize {
        8
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&(entry.value.unwrap().len() as u64).to_le_bytes());
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        let all = total.as_chunks().0.iter().chain(labels.as_chunks().0);
        let sum: u64 = all.map(|label| u64::from_le_bytes(*label)).sum();
        total.copy_from_slice(&sum.to_le_bytes());
    }
}

fn put<'a>(database: &Database, records: impl IntoIterator<Item = (u16, &'a [u8])>) {
    let mut txn = database.write().unwrap();
    let tree = txn.open(b"").unwrap();
    for (key, value) in records {
        txn.put(tree, Entry { key: &key.to_be_bytes(), stamp: 0, value: Some(value) }).unwrap();
    }
    txn.commit().unwrap();
}

#[test]
fn pages_past_4_gib_are_written_and_read_where_they_belong() {
    let directory = tempfile::tempdir().unwrap();
    let (path, zeros) = (directory.path().join("store"), vec![0; VALUE_BYTES]);
    let mut config = Config::default();
    config.disk = Arc::new(SparseDisk);
    let database = Database::create(&path, &config, Arc::new(Length)).unwrap();
    put(&database, (0..VALUES).map(|key| (key, &zeros[..])));
    drop(database);

    let open = || Database::open(&path, &Config::default(), &|_| Some(Arc::new(Length))).unwrap();
    let last = vec![7; VALUE_BYTES];
    put(&open(), [(VALUES, &last[..])]);

    let (database, length) = (open(), u64::from(VALUES + 1) * VALUE_BYTES as u64);
    assert!(length > 1 << 32 && database.file_bytes().unwrap() > length);
    let summary = database.snapshot().unwrap().tree(b"").unwrap().range_summary(b"", None).unwrap();
    assert_eq!(summary.label[..], length.to_le_bytes());
    // An offset that wrapped would have landed in the first values.
    for (key, value) in
        [(0, &zeros), (1, &zeros), (2, &zeros), (VALUES - 1, &zeros), (VALUES, &last)]
    {
        let stored = database.get(b"", &key.to_be_bytes()).unwrap().unwrap();
        assert!(stored.value.unwrap()[..] == value[..], "value {key}");
    }
}
