//! The first four pages of the file: the header, the three slots and the two marks.
//!
//! Durable commits alternate between slots 0 and 1; deferred commits go to slot 2. The mark for
//! each of the first two lies in the *other* one's page. So losing a page cannot take both a commit
//! and the evidence that it was made, and a mark dirties only the page that the next commit writes
//! anyway. The marks meet at the page boundary, where one small read gets both.

use std::sync::Arc;

use super::header::{COPY_OFFSET, SECTOR_BYTES};
use super::slot::{Commit, MAX_COMMIT_BYTES, Mark};
use super::{Features, Format, Header, History};
use crate::cipher::DataKey;
use crate::codec::uint;
use crate::file::{Pager, StoreFile};
use crate::page::{CommitNo, FRONT_PAGES, PageNo, Root};
use crate::space::SavedSpace;
use crate::{Monoid, PAGE_BYTES, Result};

pub(crate) const DEFERRED_SLOT: usize = 2;

const FRONT_BYTES: usize = FRONT_PAGES as usize * PAGE_BYTES;
const SLOT_BYTES: usize = PAGE_BYTES - SECTOR_BYTES;
const _: () = assert!(MAX_COMMIT_BYTES <= SLOT_BYTES);
const SLOT_OFFSETS: [usize; 3] = [PAGE_BYTES, 2 * PAGE_BYTES + SECTOR_BYTES, 3 * PAGE_BYTES];
const MARKS_OFFSET: usize = 2 * PAGE_BYTES - Mark::BYTES;

/// The bytes of both marks. They change whenever the latest commit does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Marks {
    /// As the disk has them, so that a reader of an encrypted file can compare them without its cipher.
    stored: [[u8; Mark::BYTES]; 2],
    plain: [[u8; Mark::BYTES]; 2],
}

impl Marks {
    pub fn read(file: &StoreFile) -> Result<Self> {
        let mut stored = [[0; Mark::BYTES]; 2];
        file.read_stored(stored.as_flattened_mut(), MARKS_OFFSET as u64)?;
        Ok(Self::decode(stored, file))
    }

    fn decode(stored: [[u8; Mark::BYTES]; 2], file: &StoreFile) -> Self {
        let mut plain = stored;
        file.cipher().inspect(|it| it.decrypt(plain.as_flattened_mut(), MARKS_OFFSET as u64));
        Self { stored, plain }
    }

    /// Whether they can be told to be the file's without a system call.
    #[inline]
    pub fn are_seen_in(&self, file: &StoreFile) -> bool {
        // A mapping shows zeros where the file was cut short.
        self.stored[1][..8] != [0; 8] && is_seen_in(file, self.stored.as_flattened(), MARKS_OFFSET)
    }

    fn index_for(slot: usize) -> usize {
        1 - slot
    }

    pub fn for_slot(&self, slot: usize) -> Option<Mark> {
        Mark::decode(&self.plain[Self::index_for(slot)])
    }

    pub fn are_intact(&self) -> bool {
        (0..2).all(|slot| self.for_slot(slot).is_some())
    }

    pub fn write(&mut self, file: &StoreFile, slot: usize, mark: Mark) -> Result<()> {
        let index = Self::index_for(slot);
        let offset = (MARKS_OFFSET + index * Mark::BYTES) as u64;
        self.plain[index] = mark.encode();
        self.stored[index] = self.plain[index];
        file.cipher().inspect(|cipher| cipher.encrypt(&mut self.stored[index], offset));
        file.write_stored(&self.stored[index], offset)
    }

    /// The later of the two, if both are intact.
    pub fn latest(&self) -> Option<Mark> {
        Some(self.for_slot(0)?.max(self.for_slot(1)?))
    }

    /// The latest commit that an intact mark calls durable.
    pub fn settled(&self) -> CommitNo {
        (0..2)
            .filter_map(|slot| self.for_slot(slot))
            .map(|mark| mark.settled)
            .max()
            .unwrap_or_default()
    }
}

#[inline]
fn is_seen_in(file: &StoreFile, bytes: &[u8], offset: usize) -> bool {
    file.raw().is_ok_and(|raw| raw.is_seen_to_have(bytes, offset as u64))
}

/// The marks and the first stored bytes of each slot. While they stay, no slot has been begun.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Outline {
    pub marks: Marks,
    starts: [[u8; 8]; SLOT_OFFSETS.len()],
}

impl Outline {
    /// Whether it can be told to be the file's without a system call.
    pub fn is_seen_in(&self, file: &StoreFile) -> bool {
        self.starts.iter().zip(SLOT_OFFSETS).all(|(start, offset)| is_seen_in(file, start, offset))
            && self.marks.are_seen_in(file)
    }
}

/// A commit in one of the three slots.
#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub commit: Arc<Commit>,
    pub identity: u64,
    pub index: usize,
}

impl Slot {
    /// Writes `commit` to slot `index`. Readers do not see it before its mark.
    pub fn write(file: &StoreFile, commit: Arc<Commit>, index: usize) -> Result<Self> {
        let bytes = commit.encode();
        file.write(&bytes, SLOT_OFFSETS[index] as u64)?;
        Ok(Self { commit, identity: uint::<8>(&bytes), index })
    }

    pub fn erase(&self, file: &StoreFile) -> Result<()> {
        file.write(&[0; SECTOR_BYTES], SLOT_OFFSETS[self.index] as u64)
    }

    /// Whether `mark` is for its commit, or for one in its log.
    fn bears(&self, mark: Mark) -> bool {
        let Commit { number, prior, ring, .. } = *self.commit;
        let is_settled_so = match self.index {
            DEFERRED_SLOT => mark.settled == prior,
            _ => (number..=mark.latest).contains(&mark.settled),
        };
        let reaches = mark.latest == number || (mark.latest > number && ring.is_some());
        mark.identity == self.identity && is_settled_so && reaches
    }
}

/// One reading of the slots and marks. Without the writer's turn, it may have caught a write.
pub(crate) struct Front {
    pub marks: Marks,
    /// The intact slots, latest commit first. Of two copies of a commit, the durable one is first.
    pub slots: Vec<Slot>,
    pub outline: Outline,
}

impl Front {
    /// The whole of a new, empty file as it is stored, whose first commit has `number`.
    pub fn image(
        monoid: &dyn Monoid,
        format: Format,
        key: Option<&DataKey>,
        number: CommitNo,
    ) -> Result<Vec<u8>> {
        let mut history = History::default();
        if format == Format::Three {
            history.begin_epoch(number);
        }
        let commit = Commit {
            format,
            number,
            prior: CommitNo(0),
            home: 0,
            presynced: true,
            end: PageNo(FRONT_PAGES),
            catalogs: vec![Root::empty(monoid); format.catalogs()],
            note: Vec::new(),
            space: SavedSpace::default(),
            features: Features::default(),
            history,
            ring: None,
        };
        let (header, slot) = (Header::new(monoid, format, key)?.encode(), commit.encode());
        let mark =
            Mark { latest: commit.number, settled: commit.number, identity: uint::<8>(&slot) };
        let marks = [Mark::default().encode(), mark.encode()].concat();
        let mut image = vec![0; FRONT_BYTES];
        for (offset, bytes) in [(SLOT_OFFSETS[0], &slot), (MARKS_OFFSET, &marks)] {
            image[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        key.inspect(|key| {
            key.cipher.encrypt(&mut image[SECTOR_BYTES..COPY_OFFSET], SECTOR_BYTES as u64)
        });
        for offset in [0, COPY_OFFSET] {
            image[offset..][..header.len()].copy_from_slice(&header);
        }
        Ok(image)
    }

    pub fn read(pager: &Pager) -> Result<Self> {
        let mut bytes = [0; FRONT_BYTES - PAGE_BYTES];
        pager.file.read_stored(&mut bytes, PAGE_BYTES as u64)?;
        let front = Self::decode(&mut bytes, pager);
        front.slots.iter().try_for_each(|slot| slot.commit.features.check_readable(&pager.file))?;
        Ok(front)
    }

    /// Fails if a later release has begun a commit that this one must not build on, finish or undo.
    pub fn check_writable(&self, file: &StoreFile) -> Result<()> {
        self.slots.iter().try_for_each(|slot| slot.commit.features.check_writable(file))
    }

    /// Takes each sector that cannot be read for a damaged one.
    pub fn read_remains(pager: &Pager) -> Self {
        let mut bytes = [0; FRONT_BYTES - PAGE_BYTES];
        for (sector, offset) in
            bytes.chunks_mut(SECTOR_BYTES).zip((PAGE_BYTES..).step_by(SECTOR_BYTES))
        {
            if pager.file.read_stored(sector, offset as u64).is_err() {
                sector.fill(0);
            }
        }
        Self::decode(&mut bytes, pager)
    }

    fn decode(bytes: &mut [u8; FRONT_BYTES - PAGE_BYTES], pager: &Pager) -> Self {
        let mut marks = [[0; Mark::BYTES]; 2];
        marks
            .as_flattened_mut()
            .copy_from_slice(&bytes[MARKS_OFFSET - PAGE_BYTES..][..2 * Mark::BYTES]);
        let (marks, width) = (Marks::decode(marks, &pager.file), pager.width);
        let starts =
            SLOT_OFFSETS.map(|offset| uint::<8>(&bytes[offset - PAGE_BYTES..]).to_le_bytes());
        pager.file.cipher().inspect(|cipher| cipher.decrypt(bytes, PAGE_BYTES as u64));
        let slot_at = |index: usize| {
            let (commit, identity) =
                Commit::decode(&bytes[SLOT_OFFSETS[index] - PAGE_BYTES..][..SLOT_BYTES], width)?;
            (index == commit.home || index == DEFERRED_SLOT).then(|| Slot {
                commit: Arc::new(commit),
                identity,
                index,
            })
        };
        let mut slots: Vec<Slot> = (0..SLOT_OFFSETS.len()).filter_map(slot_at).collect();
        // An older release cannot see the slot of an upgrade that died before its mark. If it has
        // since used that number for a deferred commit, then that one was acknowledged.
        if let [.., last] = &slots[..]
            && last.commit.format < Format::Three
            && last.index == DEFERRED_SLOT
            && marks.latest().is_some_and(|mark| last.bears(mark))
        {
            let (number, identity) = (last.commit.number, last.identity);
            slots.retain(|slot| slot.commit.number != number || slot.identity == identity);
        }
        slots.sort_by_key(|slot| std::cmp::Reverse(slot.commit.number));
        Self { marks, slots, outline: Outline { marks, starts } }
    }

    /// Whether a commit may be gone without a trace. A crash can tear a slot, but never a mark.
    pub fn has_lost_a_slot_and_its_mark(&self) -> bool {
        (0..2).any(|index| {
            self.marks.for_slot(index).is_none() && self.slots.iter().all(|it| it.index != index)
        })
    }

    /// Whether the marks point at a deferred commit, and no slot has that or a later one. The next
    /// deferred commit is being written over it, or it was lost.
    pub fn lacks_a_deferred_commit(&self) -> bool {
        let mut marks = (0..2).filter_map(|slot| self.marks.for_slot(slot));
        let newest = self.slots.first().map(|slot| slot.commit.number).unwrap_or_default();
        marks.any(|mark| {
            mark.latest > newest.max(self.marks.settled())
                && !self.slots.iter().any(|slot| slot.bears(mark))
        })
    }

    /// How many commits after `kept` are known to have been acknowledged. A torn durable commit was
    /// not, but those before it were.
    pub fn acknowledged_after(&self, kept: CommitNo) -> u64 {
        let marked = (0..2).filter_map(|slot| self.marks.for_slot(slot)).map(|mark| mark.latest.0);
        let written =
            self.slots.iter().map(|it| it.commit.number.0 - u64::from(it.index != DEFERRED_SLOT));
        marked.chain(written).max().unwrap_or(0).saturating_sub(kept.0)
    }

    /// The slot that the marks point at, and the commit.
    pub fn published(&self) -> Option<(&Slot, CommitNo)> {
        let mark = self.marks.latest()?;
        self.slots.iter().find(|slot| slot.bears(mark)).map(|slot| (slot, mark.latest))
    }
}
