//! The state that a simulated machine's processes share: files, locks, and the fault to come.
//!
//! Every I/O call passes through [`Machine::enter`], so none escapes being counted or failed.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use fastrand::Rng;

use super::image::BLOCK_BYTES;
use super::media::{InodeNo, Media};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// One call fails as on a bad drive.
    Io,
    /// One call finds the disk full, and so does every later call that stores something.
    Full,
    /// The calling process dies. Its locks go; what it wrote stays in the cache, unsynced.
    Kill,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Open,
    Draft,
    Read,
    Write,
    Sync,
    StartSync,
    Size,
    Truncate,
    Allocate,
    Publish,
    SyncDirectory,
    Lock,
    Unlock,
}

impl Call {
    fn needs_room(self) -> bool {
        matches!(self, Self::Draft | Self::Write | Self::Allocate | Self::Publish)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProcessNo(pub u64);

pub struct Lock {
    pub inode: InodeNo,
    pub byte: u64,
    pub exclusive: bool,
    pub process: ProcessNo,
    pub descriptor: u64,
}

pub enum Verdict {
    Proceed,
    /// The call may have had part of its effect.
    Interrupted(io::Error),
    Refused(io::Error),
}

pub struct Machine {
    pub media: Media,
    pub locks: Vec<Lock>,
    pub rng: Rng,
    pub read_only: bool,
    pub ignores_syncs: bool,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub calls: u64,
    pub syncs_started: u64,
    /// How many blocks the disk has, if not enough for anything.
    pub capacity_blocks: Option<u64>,
    pub after_sync: Option<Box<dyn FnMut() + Send>>,
    /// The fault, and the number of the call that it strikes.
    pub planned: Option<(Fault, u64)>,
    pub struck: Option<Call>,
    pub full: bool,
    /// While recording: the media after each call that changed them.
    pub moments: Option<Vec<Media>>,
    /// If it is kept: all that any call has asked it to write.
    pub given: Option<Vec<u8>>,
    dead: BTreeSet<ProcessNo>,
    last_id: u64,
}

impl Machine {
    pub fn new(media: Media) -> Self {
        Self {
            media,
            locks: Vec::new(),
            rng: Rng::with_seed(0),
            read_only: false,
            ignores_syncs: false,
            bytes_read: 0,
            bytes_written: 0,
            calls: 0,
            syncs_started: 0,
            capacity_blocks: None,
            after_sync: None,
            planned: None,
            struck: None,
            full: false,
            moments: None,
            given: None,
            dead: BTreeSet::new(),
            last_id: 0,
        }
    }

    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn enter(&mut self, process: ProcessNo, call: Call) -> Verdict {
        if self.dead.contains(&process) {
            return Verdict::Refused(io::Error::other("the process is dead"));
        }
        let number = self.calls;
        self.calls += 1;
        match self.planned.take_if(|(_, at)| *at == number) {
            Some((fault, _)) => self.strike(fault, process, call),
            None if self.full && call.needs_room() => {
                Verdict::Refused(io::ErrorKind::StorageFull.into())
            }
            None => Verdict::Proceed,
        }
    }

    fn strike(&mut self, fault: Fault, process: ProcessNo, call: Call) -> Verdict {
        self.struck = Some(call);
        match fault {
            Fault::Io => Verdict::Interrupted(io::Error::other("the drive failed")),
            Fault::Full => {
                self.full = true;
                Verdict::Interrupted(io::ErrorKind::StorageFull.into())
            }
            Fault::Kill => {
                self.dead.insert(process);
                self.locks.retain(|lock| lock.process != process);
                let error = io::Error::other("the process was killed");
                // A signal can cut a write short, but loses nothing that a sync was to write.
                if call == Call::Write {
                    Verdict::Interrupted(error)
                } else {
                    Verdict::Refused(error)
                }
            }
        }
    }

    /// Where the disk runs out of blocks for `bytes` of a file, if it does, and the error for that.
    pub fn runs_out_in(&self, inode: InodeNo, bytes: Range<u64>) -> Option<(u64, io::Error)> {
        let left = self.capacity_blocks?.saturating_sub(self.media.used_blocks(Some(inode)));
        let (image, block_bytes) = (&self.media.inode(inode).cached, BLOCK_BYTES as u64);
        let blocks = bytes.start / block_bytes..bytes.end.div_ceil(block_bytes);
        let refused = blocks.filter(|&block| image.is_hole(block)).nth(left as usize)?;
        Some((bytes.start.max(refused * block_bytes), io::ErrorKind::StorageFull.into()))
    }

    pub fn note_change(&mut self) {
        if let Some(moments) = &mut self.moments {
            moments.push(self.media.clone());
        }
    }
}
