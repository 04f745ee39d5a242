//! The pages that hold the log, and reading its records from them.
//!
//! A *position* counts all bytes that were ever appended to a ring, and so names each record once.

use std::ops::Range;

use super::record::{Place, Record};
use crate::codec::{Reader, put_uint, seal, unseal};
use crate::file::StoreFile;
use crate::page::{FRONT_PAGES, PageNo};
use crate::{CommitNo, PAGE_BYTES, Result};

/// A reader that catches up usually lacks one small record. Longer replays read ever more at once.
const READ_BYTES: Range<usize> = 1 << 10..64 << 10;

const LABEL: &[u8] = b"rangekv log";

/// What a new ring is filled with. Some file systems keep zeros as holes.
pub(crate) const FILLER: u8 = 0xff;

/// How far past a record that is not whole recovery looks for one that is.
const SEARCH_BYTES: u64 = 32 << 10;

/// The log as a slot has it. Records after `end` are later commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ring {
    /// The first page of its table, which the `pages` for records follow.
    pub page: PageNo,
    pub pages: u64,
    /// The commit that took these pages.
    pub birth: CommitNo,
    /// No record before this position is needed.
    pub start: u64,
    pub end: Place,
    /// In a deferred commit: whether the last durable one needs none of its records.
    pub is_dispensable: bool,
}

impl Ring {
    pub const BYTES: usize = 31;
    pub const MAX_PAGES: u64 = 8192;

    pub fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.page.0, self.birth.0, self.start] {
            put_uint::<6>(out, number);
        }
        self.end.encode(out);
        put_uint::<2>(out, self.pages);
        out.push(self.is_dispensable.into());
    }

    /// `None` unless it lies before page `limit`.
    pub fn decode(fields: &mut Reader<'_>, limit: PageNo) -> Option<Self> {
        let (page, birth) = (PageNo(fields.uint::<6>()?), CommitNo(fields.uint::<6>()?));
        let (start, end) = (fields.uint::<6>()?, Place::decode(fields)?);
        let (pages, is_dispensable) = (fields.uint::<2>()?, fields.uint::<1>()? != 0);
        let ring = Self { page, pages, birth, start, end, is_dispensable };
        let is_inside = page.0 >= FRONT_PAGES && page.plus(Self::all_pages(ring.pages)) <= limit;
        let has_size = (2..=Self::MAX_PAGES).contains(&ring.pages);
        (is_inside && has_size && (start..=ring.limit()).contains(&end.position)).then_some(ring)
    }

    /// The pages that a ring with so many for records takes.
    pub fn all_pages(pages: u64) -> u64 {
        pages + 1 + pages / 64
    }

    pub(super) fn table_bytes(&self) -> usize {
        (Self::all_pages(self.pages) - self.pages) as usize * PAGE_BYTES
    }

    /// The first page of a new ring. It starts with a label, by which salvage finds it without a slot.
    pub fn first_page(&self) -> Vec<u8> {
        let mut fields = LABEL.to_vec();
        self.encode(&mut fields);
        let mut page = seal(&fields);
        page.resize(PAGE_BYTES, FILLER);
        page
    }

    /// Keeps salvage from a ring whose pages are about to be reused.
    pub fn erase_label(&self, file: &StoreFile) -> Result<()> {
        file.write(&[FILLER; 64], self.page.offset())
    }

    /// The ring as it was made, if one has its label at `page`.
    pub fn from_label(file: &StoreFile, page: PageNo) -> Option<Self> {
        let mut bytes = [0; 64];
        file.read(&mut bytes, page.offset()).ok()?;
        let mut fields = Reader(unseal(&bytes)?.1.strip_prefix(LABEL)?);
        Self::decode(&mut fields, PageNo(u64::MAX)).filter(|ring| ring.page == page)
    }

    /// How many bytes of records it holds.
    pub fn capacity(&self) -> u64 {
        self.pages * PAGE_BYTES as u64
    }

    /// The position at which a record would overwrite one that is needed.
    pub fn limit(&self) -> u64 {
        self.start + self.capacity()
    }

    /// The seed of the checksum of a record at `position`.
    pub fn seed(&self, position: u64) -> u64 {
        (position % self.capacity()) ^ self.birth.0.rotate_left(32)
    }

    /// The offset of `position` in the file, and how many of `len` bytes lie before the wrap.
    fn locate(&self, position: u64, len: usize) -> (u64, usize) {
        let offset = position % self.capacity();
        (
            self.page.offset() + self.table_bytes() as u64 + offset,
            len.min((self.capacity() - offset) as usize),
        )
    }

    pub fn write(&self, file: &StoreFile, bytes: &[u8], position: u64) -> Result<()> {
        let (offset, len) = self.locate(position, bytes.len());
        file.write(&bytes[..len], offset)?;
        if len < bytes.len() { file.write(&bytes[len..], self.locate(0, 0).0) } else { Ok(()) }
    }

    /// Writes and syncs. With `alone`, other bytes of the file may be left unsynced.
    pub fn write_synced(
        &self,
        file: &StoreFile,
        bytes: &[u8],
        position: u64,
        alone: bool,
    ) -> Result<()> {
        let (offset, len) = self.locate(position, bytes.len());
        if alone && len == bytes.len() && file.write_durably(bytes, offset)? {
            return Ok(());
        }
        self.write(file, bytes, position)?;
        file.sync()
    }

    pub fn read(&self, file: &StoreFile, bytes: &mut [u8], position: u64) -> Result<()> {
        let (offset, len) = self.locate(position, bytes.len());
        file.read(&mut bytes[..len], offset)?;
        if len < bytes.len() { file.read(&mut bytes[len..], self.locate(0, 0).0) } else { Ok(()) }
    }

    /// Writes `positions` again as they are, so that the next sync covers them.
    pub fn rewrite(&self, file: &StoreFile, positions: Range<u64>) -> Result<()> {
        let mut part = vec![0; READ_BYTES.end];
        for position in positions.clone().step_by(READ_BYTES.end) {
            let part = &mut part[..(positions.end - position).min(READ_BYTES.end as u64) as usize];
            self.read(file, part, position)?;
            self.write(file, part, position)?;
        }
        Ok(())
    }

    /// Whether a record, whole or torn, was begun at `place`.
    pub fn has_remains(&self, file: &StoreFile, place: Place) -> Result<bool> {
        let mut header = [0; Record::HEADER_BYTES];
        if place.position + header.len() as u64 > self.limit() {
            return Ok(false);
        }
        self.read(file, &mut header, place.position)?;
        Ok(Record::claims(&header).1 == place.link)
    }

    /// Removes what [`has_remains`](Self::has_remains) has found.
    pub fn erase(&self, file: &StoreFile, place: Place) -> Result<()> {
        self.write(file, &[FILLER; Record::HEADER_BYTES], place.position)
    }
}

/// Reads a ring's records, a good many at a time.
pub(crate) struct Stream<'a> {
    file: &'a StoreFile,
    ring: Ring,
    from: u64,
    bytes: Vec<u8>,
}

impl<'a> Stream<'a> {
    pub fn new(file: &'a StoreFile, ring: Ring) -> Self {
        Self { file, ring, from: 0, bytes: Vec::new() }
    }

    /// `None` if no record can reach so far.
    fn bytes(&mut self, position: u64, len: u64) -> Result<Option<&[u8]>> {
        let room = self.ring.limit().saturating_sub(position).min(self.ring.capacity());
        if len > room {
            return Ok(None);
        }
        if position < self.from || position + len > self.from + self.bytes.len() as u64 {
            let ahead = (4 * self.bytes.len()).clamp(READ_BYTES.start, READ_BYTES.end);
            self.bytes.resize(len.max(ahead as u64).min(room) as usize, 0);
            self.from = position;
            self.ring
                .read(self.file, &mut self.bytes, position)
                .inspect_err(|_| self.bytes.clear())?;
        }
        Ok(Some(&self.bytes[(position - self.from) as usize..][..len as usize]))
    }

    /// The first whole record that starts at one of `positions`, and whose number is
    /// `wanted`. It is how a reader gets past damage.
    pub fn search(
        &mut self,
        positions: Range<u64>,
        wanted: impl Fn(CommitNo) -> bool,
    ) -> Result<Option<u64>> {
        for position in positions {
            let Some(header) = self.bytes(position, Record::HEADER_BYTES as u64)? else { break };
            if wanted(Record(header).number()) && self.record(position)?.is_some() {
                return Ok(Some(position));
            }
        }
        Ok(None)
    }

    /// Whether a record beyond `end`, the end of commit `number`, shows that the next was durable.
    pub fn proves_more(&mut self, end: u64, number: CommitNo) -> Result<bool> {
        let header = self.bytes(end, Record::HEADER_BYTES as u64)?;
        let claimed = end + header.map_or(0, |header| Record::claims(header).0);
        let is_later =
            |other: CommitNo| (2..SEARCH_BYTES).contains(&other.0.wrapping_sub(number.0));
        for mut positions in [end + 1..end + SEARCH_BYTES, claimed..claimed + 1] {
            while let Some(position) = self.search(positions.clone(), is_later)? {
                if self.record(position)?.is_some_and(Record::follows_a_durable_commit) {
                    return Ok(true);
                }
                positions.start = position + 1;
            }
        }
        Ok(false)
    }

    /// The record that was written at `position`, if it is whole.
    pub fn record(&mut self, position: u64) -> Result<Option<Record<'_>>> {
        let header = self.bytes(position, Record::HEADER_BYTES as u64)?;
        let len = header.map_or(0, |header| Record::claims(header).0);
        if len < Record::HEADER_BYTES as u64 {
            return Ok(None);
        }
        let seed = self.ring.seed(position);
        Ok(self.bytes(position, len)?.and_then(|bytes| Record::check(bytes, seed)))
    }
}
