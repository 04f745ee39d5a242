//! A writer and a reader that meet only through a counted bucket, on a calendar of their own.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, ensure};
use rangekv::{Archive, Direction, Durability, Options, Secret, Store, SyncOptions, Version};

use super::bucket::{Bucket, Usage};
use crate::replicas::{StoreFile, Workshop, check_equal};

pub const DAY_MICROS: u64 = 86_400_000_000;
/// The end of the day that the standard records' versions are from.
const FIRST_NIGHT_MICROS: u64 = 1_735_689_600_000_000 + DAY_MICROS;

pub struct Replicas<'a> {
    pub bucket: Bucket,
    pub writer: Store,
    /// It only pulls.
    reader: Store,
    secret: Option<&'a Secret>,
    workshop: &'a Workshop,
    options: Options,
    now_micros: Arc<AtomicU64>,
    _files: [StoreFile; 2],
}

impl<'a> Replicas<'a> {
    /// Both stores and the archive are empty.
    pub fn new(workshop: &'a Workshop, secret: Option<&'a Secret>) -> Result<Replicas<'a>> {
        let now_micros = Arc::new(AtomicU64::new(FIRST_NIGHT_MICROS));
        let clock = Arc::clone(&now_micros);
        let options = Options::new()
            .durability(Durability::Deferred)
            .clock(move || UNIX_EPOCH + Duration::from_micros(clock.load(Relaxed)));
        let files = [workshop.empty()?, workshop.empty()?];
        let replicas = Replicas {
            bucket: Bucket::default(),
            writer: options.open(files[0].path())?,
            reader: options.open(files[1].path())?,
            secret,
            workshop,
            options,
            now_micros,
            _files: files,
        };
        replicas.archive(&replicas.bucket).init()?;
        Ok(replicas)
    }

    /// Moves every store's clock on by a day, and gives the new time.
    pub fn pass_day(&self) -> Version {
        Version::from_micros(self.now_micros.fetch_add(DAY_MICROS, Relaxed) + DAY_MICROS)
    }

    /// A two-way sync of the writer, which must send so many records.
    pub fn sync_writer(&self, records: u64) -> Result<Usage> {
        self.bucket.take_usage();
        let sent = self.writer.reconcile(&self.archive(&self.bucket))?.sent;
        ensure!(sent == records, "the sync sent {sent} records instead of {records}");
        Ok(self.bucket.take_usage())
    }

    pub fn sync_reader(&self) -> Result<Usage> {
        self.pull(&self.reader, &self.bucket, &self.writer)
    }

    /// A first pull from `bucket`, which must have the state that the reader has.
    pub fn sync_newcomer(&self, bucket: &Bucket) -> Result<Usage> {
        let file = self.workshop.empty()?;
        self.pull(&self.options.open(file.path())?, bucket, &self.reader)
    }

    /// Fingerprints are what the sync itself goes by, so this reads every value too.
    pub fn check_values(&self) -> Result<()> {
        for (written, read) in self.writer.iter().zip(self.reader.iter()) {
            ensure!(written? == read?, "a record differs after the sync");
        }
        Ok(())
    }

    fn pull(&self, store: &Store, bucket: &Bucket, expected: &Store) -> Result<Usage> {
        bucket.take_usage();
        let pull = SyncOptions::new().direction(Direction::Pull);
        store.reconcile_with(&self.archive(bucket), &pull)?;
        check_equal(store, expected, expected.len()?)?;
        Ok(bucket.take_usage())
    }

    fn archive(&self, bucket: &Bucket) -> Archive {
        self.secret.into_iter().fold(Archive::new(bucket.clone()), Archive::secret)
    }
}
