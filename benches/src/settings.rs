//! The command line: what to measure, at which size, and how often.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::engines::Product;

const DEFAULT_RECORDS: u64 = 1_000_000;

/// A part of the benchmark that prints its own tables.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// Calls that are each a transaction of their own, beside the other stores
    Calls,
    /// The same among ten times as many records, beside the stores that are their baselines
    ManyRecords,
    /// A new process's diff, metered bytes, commits beside watchers, indexes, and clearing
    Jobs,
    /// The slowest gets and inserts, at rest and while a sync fills the store
    Tails,
    /// Reads, writes and file sizes, beside the other stores
    Storage,
    /// The same with keys that share 48 bytes
    CommonPrefix,
    /// The same with ascending keys
    Sequential,
    /// The same with 4 KiB values
    LargeValues,
    /// The same with a cache of a twentieth of the data
    SmallCache,
    /// Fingerprints of ranges
    Ranges,
    /// Finding differences and filling a replica, beside Negentropy and LMDB
    Sync,
    /// Bytes, round trips and time against the number of differences
    Sweep,
    /// Bytes on the link for real data, recent writes and large values, beside rsync and Negentropy
    Bytes,
    /// The fingerprint schemes side by side
    Schemes,
    /// An encrypted store beside a plain one
    Encryption,
    /// A patch beside a plain insert, and the change feed in a large store and a small one
    Applications,
    /// Each side's peak memory in a large sync
    Memory,
    /// Syncs through a relay that adds delay
    Latency,
    /// Syncs over ws:// beside the same over tcp://
    Websocket,
    /// Following a peer, and a hub with many followers
    Following,
    /// Bytes, requests and memory of syncs through an archive, beside their targets
    Archive,
}

/// A row that can be run alone.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Row {
    Get,
    GetThreads,
    Ten,
    GetLogged,
    TenLogged,
    Insert,
    InsertThreads,
    InsertCrowd,
    Rewrite,
    InsertDeferred,
    Mixed,
    GetLarge,
    LoadSequential,
    ScanSequential,
    DiffCold,
    Replay,
    Metered,
    Watchers,
    Indexed,
    Clear,
    Scan,
    Load,
    LoadSorted,
    #[value(name = "commit-1000")]
    Commit1000,
    Size,
    Compacted,
    Fingerprint,
    Ascending,
    #[value(name = "diff-10")]
    Diff10,
    #[value(name = "diff-1000")]
    Diff1000,
    #[value(name = "diff-100000")]
    Diff100000,
    FirstSync,
    DiffScaling,
    OpenScaling,
    DebianFirst,
    DebianSmall,
    DebianLarge,
    #[value(name = "source-1")]
    Source1,
    #[value(name = "source-100")]
    Source100,
    LargeValue,
    Incompressible,
    KnownPeer,
    NewPeer,
    FirstCopy,
    HalfMissing,
    FollowLatency,
    FollowWriter,
    FollowIdle,
    FollowHub,
    FollowAudience,
    ArchiveDebian,
    ArchiveNights,
    ArchiveMemory,
}

/// The name by which the command line knows a section, row or engine.
pub fn name_of(value: impl ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}

#[derive(Args)]
pub struct Settings {
    /// Sections to run [default: all]
    sections: Vec<Section>,
    /// Run only these rows
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Run only these of rangekv's peers; `--engines rangekv` runs none
    #[arg(long, value_delimiter = ',')]
    engines: Vec<Product>,
    /// Records in a store; the other sizes follow from it
    #[arg(long, default_value_t = DEFAULT_RECORDS, value_parser = clap::value_parser!(u64).range(1_000..=100_000_000))]
    pub records: u64,
    /// Take fewer samples, and use smaller stores where the keys, the cache or the size vary
    #[arg(long)]
    brief: bool,
    /// Samples behind each median [default: 7, or 5 if brief]
    #[arg(long, default_value_t = 7, default_value_if("brief", "true", "5"), hide_default_value = true, value_parser = clap::value_parser!(u64).range(1..))]
    pub repeats: u64,
    /// An engine that has spent this long on a row takes no more samples of it [default: 4, or 2 if brief]
    #[arg(
        long,
        default_value_t = 4,
        default_value_if("brief", "true", "2"),
        hide_default_value = true
    )]
    pub row_seconds: u64,
    /// Each side's cache in the memory and archive sections, in MiB
    #[arg(long, default_value_t = 32)]
    pub memory_cache_mib: u16,
    /// How many followers the hub has
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    pub followers: u64,
    /// Where the stores go: a real disk, since a sync to tmpfs costs nothing
    #[arg(long, default_value = "target")]
    pub dir: PathBuf,
    /// Put the tables into this page, between their markers, and the plot beside it
    #[arg(long, value_name = "PAGE", conflicts_with_all = ["rows", "engines"])]
    pub update: Option<PathBuf>,
}

impl Settings {
    pub fn sections(&self) -> &[Section] {
        if self.sections.is_empty() { Section::value_variants() } else { &self.sections }
    }

    /// The records in the tables that vary the keys or the cache.
    pub fn variant_records(&self) -> u64 {
        if self.brief { self.records / 5 } else { self.records }
    }

    /// The records in the rows that show how a cost grows with the store.
    pub fn many_records(&self) -> u64 {
        self.records * if self.brief { 4 } else { 10 }
    }

    /// How much to use of data that has a size of its own: all of it, unless stores are smaller
    /// than by default.
    pub fn scaled(&self, size: usize) -> usize {
        (size as u64 * self.records.min(DEFAULT_RECORDS)).div_ceil(DEFAULT_RECORDS) as usize
    }

    pub fn wants(&self, row: Row) -> bool {
        self.rows.is_empty() || self.rows.contains(&row)
    }

    /// Whether to run a section that has these rows. One without rows runs unless rows were chosen.
    pub fn wants_any(&self, rows: &[Row]) -> bool {
        self.rows.is_empty() || rows.iter().any(|row| self.rows.contains(row))
    }

    pub fn runs(&self, engine: Product) -> bool {
        engine == Product::Rangekv || self.engines.is_empty() || self.engines.contains(&engine)
    }
}
