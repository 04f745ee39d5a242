//! An archive's files in memory, with the calls counted as a bucket would bill them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::{Bound, Range};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rangekv::{ArchiveFiles, FileCall, FileInfo};

const NAMES_PER_REQUEST: usize = 1000;

/// What some calls have cost. The bytes are those of files, and leave out listings.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub requests: u64,
    /// The files that were written or removed.
    pub writes: u64,
    pub written_manifests: u64,
    pub written_bytes: u64,
    pub fetched_bytes: u64,
    pub listed_names: u64,
}

/// Clones share their files and counts.
#[derive(Clone, Default)]
pub struct Bucket(Arc<Mutex<Content>>);

#[derive(Default)]
struct Content {
    files: BTreeMap<String, Arc<[u8]>>,
    usage: Usage,
}

impl Bucket {
    /// The usage since this was last called.
    pub fn take_usage(&self) -> Usage {
        std::mem::take(&mut self.content().usage)
    }

    pub fn bytes(&self) -> u64 {
        self.content().files.values().map(|file| file.len() as u64).sum()
    }

    /// Another bucket with the files that this one has now.
    pub fn copy(&self) -> Bucket {
        let files = self.content().files.clone();
        Bucket(Arc::new(Mutex::new(Content { files, usage: Usage::default() })))
    }

    fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ArchiveFiles for Bucket {
    fn address(&self) -> String {
        "the benchmark's bucket".to_owned()
    }

    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        _: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)> {
        let Content { files, usage } = &mut *self.content();
        usage.requests += 1;
        let file = files.get(name).ok_or(ErrorKind::NotFound)?;
        let range = range.unwrap_or(0..u64::MAX);
        let [start, end] = [range.start, range.end].map(|at| at.min(file.len() as u64));
        usage.fetched_bytes += end - start;
        Ok((range.start, file[start as usize..end as usize].to_vec()))
    }

    fn list(&self, folder: &str, after: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        let Content { files, usage } = &mut *self.content();
        let prefix = format!("{folder}/");
        let later = files.range((Bound::Excluded(format!("{prefix}{after}")), Bound::Unbounded));
        let listed = Vec::from_iter(later.map_while(|(name, file)| {
            Some(FileInfo::new(name.strip_prefix(&prefix)?, file.len() as u64, None))
        }));
        usage.requests += listed.len().div_ceil(NAMES_PER_REQUEST).max(1) as u64;
        usage.listed_names += listed.len() as u64;
        Ok(listed)
    }

    fn write(&self, name: &str, bytes: &[u8], _: &FileCall) -> io::Result<()> {
        let Content { files, usage } = &mut *self.content();
        files.insert(name.to_owned(), bytes.into());
        usage.requests += 1;
        usage.writes += 1;
        usage.written_manifests += u64::from(name.starts_with("manifests/"));
        usage.written_bytes += bytes.len() as u64;
        Ok(())
    }

    fn remove(&self, name: &str, _: &FileCall) -> io::Result<()> {
        let Content { files, usage } = &mut *self.content();
        files.remove(name);
        usage.requests += 1;
        usage.writes += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rangekv::Cancel;

    use super::*;

    #[test]
    fn a_listing_starts_after_a_name_and_costs_a_request_for_each_page() {
        let (bucket, call) = (Bucket::default(), FileCall::new(Duration::ZERO, Cancel::new()));
        for name in (0..=1000).map(|at| format!("manifests/{at:04}")).chain(["packs/0".into()]) {
            bucket.write(&name, b"", &call).unwrap();
        }
        for (after, names, requests) in [("", 1001, 2), ("0000", 1000, 1), ("1000", 0, 1)] {
            bucket.take_usage();
            assert_eq!(bucket.list("manifests", after, &call).unwrap().len(), names);
            assert_eq!(bucket.take_usage().requests, requests);
        }
    }
}
