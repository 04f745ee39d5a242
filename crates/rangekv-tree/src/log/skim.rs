//! Finding one key in the log without replaying it, for a process that reads little and ends.
//!
//! The records that start in one block of positions are a *span*. Whoever starts the next span writes a
//! *digest* of the last into the ring's table: a Bloom filter of its keys. A digest is only a hint. If
//! it is missing or stale, the records are read.

use super::record::{Place, Record, Step};
use super::ring::{Ring, Stream};
use super::write::{Write, WriteRef};
use crate::codec::{Reader, checksum, checksum_matches, put_uint, set_uint, uint};
use crate::file::Pager;
use crate::{Catalog, CommitNo, Result};

const BLOCK_BYTES: u64 = 64 << 10;
const DIGEST_BYTES: usize = 1 << 10;

/// A checksum, the places at which the span starts and ends, its last commit, and whether it folds.
const HEADER_BYTES: usize = 8 + 2 * 10 + 6 + 1;
const FILTER_BITS: u64 = 8 * (DIGEST_BYTES - HEADER_BYTES) as u64;

pub(super) fn is_one_span(a: u64, b: u64) -> bool {
    a / BLOCK_BYTES == b / BLOCK_BYTES
}

/// The bytes and bits of a filter that stand for `key`.
fn bits_of(key: &[u8]) -> [(usize, u8); 4] {
    let hash = checksum(key, 0);
    let bits = [0, 16, 32, 48].map(|shift| ((hash >> shift & 0xffff) * FILTER_BITS) >> 16);
    bits.map(|bit| (HEADER_BYTES + bit as usize / 8, 1 << (bit % 8)))
}

impl Ring {
    /// Where the digest of the span at `position` lies in the table, whose first place has the label.
    fn digest_at(&self, position: u64) -> usize {
        let places = (self.table_bytes() / DIGEST_BYTES - 1) as u64;
        (1 + position / BLOCK_BYTES % places) as usize * DIGEST_BYTES
    }

    /// Writes the digest of the span that starts at `span`, if a record at `end` begins another.
    pub fn close_span(&self, pager: &Pager, span: u64, end: u64) -> Result<()> {
        if is_one_span(span, end) || self.capacity() <= 4 * BLOCK_BYTES {
            return Ok(());
        }
        let (mut stream, mut digest) = (Stream::new(&pager.file, *self), [0; DIGEST_BYTES]);
        let (mut first, mut last, mut folds) = (None, (Place::default(), CommitNo(0)), false);
        let mut position = span.max(self.start);
        while position < end {
            let Some(record) = stream.record(position)? else { return Ok(()) };
            let read = record.each_step(pager.width, |step| match step {
                Step::Write(bytes) => {
                    bits_of(WriteRef::decode(bytes).key)
                        .iter()
                        .for_each(|(at, bit)| digest[*at] |= bit);
                }
                Step::Folded(..) => folds = true,
                Step::Tree(..) => {}
            });
            let Some(()) = read else { return Ok(()) };
            first.get_or_insert(Place { position, link: record.link() });
            last = (record.end_from(position), record.number());
            position = last.0.position;
        }
        let (Some(first), mut header) = (first, vec![0; 8]) else { return Ok(()) };
        [first, last.0].iter().for_each(|place| place.encode(&mut header));
        put_uint::<6>(&mut header, last.1.0);
        header.push(folds.into());
        digest[..HEADER_BYTES].copy_from_slice(&header);
        let sum = checksum(&digest[8..], self.birth.0);
        set_uint::<8>(&mut digest, sum);
        pager.file.write(&digest, self.page.offset() + self.digest_at(first.position) as u64)
    }
}

/// One key of one tree, and the last write to it so far.
pub(crate) struct Skim<'a> {
    pub tree: (Catalog, &'a [u8]),
    pub key: &'a [u8],
    pub found: Option<Write>,
}

impl Skim<'_> {
    /// Goes through the log of a slot up to commit `latest`, which has the key `epoch`. Says whether it
    /// could. `slot` is the slot's own commit.
    pub fn run(
        &mut self,
        pager: &Pager,
        ring: Ring,
        slot: CommitNo,
        (latest, epoch): (CommitNo, u64),
    ) -> Result<bool> {
        let (mut stream, mut table) = (Stream::new(&pager.file, ring), vec![0; ring.table_bytes()]);
        pager.file.read(&mut table, ring.page.offset())?;
        let (start, bits) =
            (Place { position: ring.start, link: ring.end.link }, bits_of(self.key));
        let (mut at, mut looked_at) = (start, None);
        // Each record and digest goes on from the one before, and the last is tied to the slot.
        while !(latest == slot && at == ring.end) {
            if looked_at.replace(at.position).is_none_or(|last| !is_one_span(last, at.position)) {
                let digest = &table[ring.digest_at(at.position)..][..DIGEST_BYTES];
                let may_hold = bits.iter().all(|(at, bit)| digest[*at] & bit != 0);
                if let Some((first, end, last, folds)) =
                    Self::header_of(digest, ring).filter(|_| !may_hold)
                    && (first == at || (at == start && first.position <= at.position))
                    && end.position > at.position
                    && last < latest
                    && !(folds && self.found.is_some())
                {
                    at = end;
                    continue;
                }
            }
            let record = stream.record(at.position)?.filter(|it| at == start || it.follows(at));
            let Some(record) = record.filter(|record| record.number() <= latest) else {
                return Ok(false);
            };
            if self.take(record, pager.width).is_none() {
                return Ok(false);
            }
            at = record.end_from(at.position);
            if record.number() == latest && latest > slot {
                return Ok(record.stands_alone(epoch));
            }
        }
        Ok(true)
    }

    fn header_of(digest: &[u8], ring: Ring) -> Option<(Place, Place, CommitNo, bool)> {
        checksum_matches(&digest[8..], ring.birth.0, uint::<8>(digest)).then_some(())?;
        let mut fields = Reader(&digest[8..]);
        let (first, end) = (Place::decode(&mut fields)?, Place::decode(&mut fields)?);
        Some((first, end, CommitNo(fields.uint::<6>()?), fields.uint::<1>()? != 0))
    }

    fn take(&mut self, record: Record<'_>, width: usize) -> Option<()> {
        let mut is_ours = false;
        record.each_step(width, |step| match step {
            Step::Tree(catalog, name) => {
                is_ours = catalog == self.tree.0 && name.iter().eq(self.tree.1)
            }
            Step::Write(bytes) if is_ours && WriteRef::decode(bytes).key == self.key => {
                self.found = Some(Write::new(bytes, record.number(), 0));
            }
            Step::Folded(first, last) if is_ours && (first..=last).contains(&self.key) => {
                self.found = None
            }
            _ => {}
        })
    }
}
