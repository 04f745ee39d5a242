//! What a machine's files hold, what of that has reached the drive, and what a power cut may leave.
//!
//! Only a successful sync makes anything certain: a file's bytes and size by a sync of the file, and
//! its name by a sync of the directory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::image::{BLOCK_BYTES, Image, pieces};

pub const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct InodeNo(usize);

#[derive(Clone)]
enum Change {
    Write { offset: u64, bytes: Arc<[u8]> },
    Resize { size_bytes: u64 },
    Allocate { bytes: Range<u64> },
}

/// The chances that an unsynced change reaches the drive whole, and that a write does so in part.
#[derive(Clone, Copy)]
struct Luck {
    kept: f32,
    torn: f32,
}

impl Luck {
    const ALL_KEPT: Self = Self { kept: 1.0, torn: 0.0 };

    /// Even odds alone would almost never give "all but one", which is where the bugs are.
    fn draw(rng: &mut Rng) -> Self {
        let odds =
            [(0.0, 0.0), (0.1, 0.1), (0.4, 0.2), (0.0, 1.0), (0.7, 0.1), (0.9, 0.05), (1.0, 0.0)];
        let (kept, torn) = odds[rng.usize(..odds.len())];
        Self { kept, torn }
    }
}

#[derive(Clone, Default)]
pub struct Inode {
    /// What reads see.
    pub cached: Image,
    durable: Image,
    unsynced: Vec<Change>,
}

impl Inode {
    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        self.cached.write(bytes, offset);
        self.unsynced.push(Change::Write { offset, bytes: bytes.into() });
    }

    pub fn resize(&mut self, size_bytes: u64) {
        self.cached.resize(size_bytes);
        self.unsynced.push(Change::Resize { size_bytes });
    }

    pub fn allocate(&mut self, bytes: Range<u64>) {
        self.cached.allocate(bytes.clone());
        self.unsynced.push(Change::Allocate { bytes });
    }

    pub fn dig_holes(&mut self) {
        self.sync();
        self.durable.dig_holes();
        self.cached = self.durable.clone();
    }

    pub fn sync(&mut self) {
        self.write_back(Luck::ALL_KEPT, &mut Rng::with_seed(0));
        self.durable.resize(self.cached.size_bytes());
    }

    /// Runs `sync` on just the writes to the pages of `bytes`.
    pub fn within(&mut self, bytes: Range<u64>, sync: impl FnOnce(&mut Self)) {
        let page = BLOCK_BYTES as u64;
        let is_apart = |change: &mut Change| match change {
            Change::Write { offset, bytes: written } => {
                *offset >= bytes.end.next_multiple_of(page)
                    || *offset + written.len() as u64 <= bytes.start / page * page
            }
            _ => true,
        };
        let others = self.unsynced.extract_if(.., is_apart).collect();
        sync(self);
        self.unsynced = others;
    }

    /// As on Linux, what could not be written counts as clean afterwards: reads still see it, and no
    /// later sync writes it.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.write_back(Luck::draw(rng), rng);
    }

    fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let mut left = Self {
            cached: Image::default(),
            durable: self.durable.clone(),
            unsynced: self.unsynced.clone(),
        };
        if rng.bool() {
            rng.shuffle(&mut left.unsynced);
        }
        left.write_back(Luck::draw(rng), rng);
        // The size is written apart from the data, and may be ahead of it or behind it.
        let resized = self.unsynced.iter().any(|change| matches!(change, Change::Resize { .. }));
        match rng.u8(..6) {
            0 if !resized => left.durable.resize(self.durable.size_bytes()),
            1 => left.durable.resize(self.cached.size_bytes()),
            _ => {}
        }
        left.cached = left.durable.clone();
        left
    }

    fn write_back(&mut self, luck: Luck, rng: &mut Rng) {
        for change in self.unsynced.drain(..) {
            let fate = rng.f32();
            match change {
                Change::Resize { size_bytes } if fate < luck.kept => {
                    self.durable.resize(size_bytes)
                }
                Change::Allocate { bytes } if fate < luck.kept => self.durable.allocate(bytes),
                Change::Write { offset, bytes } if fate < luck.kept => {
                    self.durable.write(&bytes, offset)
                }
                Change::Write { offset, bytes } if fate < luck.kept + luck.torn => {
                    let share = rng.f32();
                    for (_, _, sector) in pieces(offset, bytes.len(), SECTOR_BYTES) {
                        if rng.f32() < share {
                            self.durable
                                .write(&bytes[sector.clone()], offset + sector.start as u64);
                        }
                    }
                }
                _ => {}
            }
        }
    }
}

#[derive(Clone)]
struct Name {
    inode: InodeNo,
    durable: bool,
}

/// Every file of one machine, in one directory.
#[derive(Clone, Default)]
pub struct Media {
    /// Whether its stores are made and opened with the first [key](super::encryption_key).
    pub is_encrypted: bool,
    /// Shared between copies until written.
    inodes: Vec<Arc<Inode>>,
    names: BTreeMap<PathBuf, Name>,
}

impl Media {
    pub fn new_inode(&mut self) -> InodeNo {
        self.inodes.push(Arc::default());
        InodeNo(self.inodes.len() - 1)
    }

    pub fn inode(&self, inode: InodeNo) -> &Inode {
        &self.inodes[inode.0]
    }

    pub fn inode_mut(&mut self, inode: InodeNo) -> &mut Inode {
        Arc::make_mut(&mut self.inodes[inode.0])
    }

    pub fn find(&self, path: &Path) -> Option<InodeNo> {
        self.names.get(path).map(|name| name.inode)
    }

    /// The blocks that the files with names take, and `draft` if it has none.
    pub fn used_blocks(&self, draft: Option<InodeNo>) -> u64 {
        let inodes: BTreeSet<_> = self.names.values().map(|name| name.inode).chain(draft).collect();
        inodes.into_iter().map(|inode| self.inode(inode).cached.used_blocks()).sum()
    }

    pub fn link(&mut self, path: &Path, inode: InodeNo) {
        self.names.insert(path.to_owned(), Name { inode, durable: false });
    }

    pub fn unlink(&mut self, path: &Path) {
        self.names.remove(path);
    }

    /// Returns whether any name was waiting for it.
    pub fn sync_directory(&mut self) -> bool {
        let waiting = self.names.values().any(|name| !name.durable);
        self.names.values_mut().for_each(|name| name.durable = true);
        waiting
    }

    /// How many outcomes of a power cut to sample: more where more is unsynced.
    pub fn outcomes_worth_trying(&self) -> usize {
        let unsynced = self.names.values().map(|name| self.inode(name.inode).unsynced.len());
        unsynced.sum::<usize>().clamp(1, 2)
    }

    /// One of the states in which the machine could come back if it lost power now.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let mut left = Self { is_encrypted: self.is_encrypted, ..Self::default() };
        for (path, name) in &self.names {
            if name.durable || rng.bool() {
                let inode = left.new_inode();
                *left.inode_mut(inode) = self.inode(name.inode).after_power_cut(rng);
                left.link(path, inode);
            }
        }
        left.sync_directory();
        left
    }
}
