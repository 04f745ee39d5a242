//! One commit's record in the log: writing it, checking it and reading its steps.

use super::write::{HIDES_LIVE, WriteRef};
use crate::codec::{Reader, checksum, checksum_matches, put_field, put_uint, set_uint, uint};
use crate::{Catalog, CommitNo, MAX_NOTE_BYTES};

// Where the fields of the header lie. The checksum is first.
const LENGTH: usize = 8;
const LINK: usize = 12;
const EPOCH: usize = 16;
const NUMBER: usize = 20;
const FLAGS: usize = 26;

const HAS_SLOT: u8 = 1;
const HAS_NOTE: u8 = 2;
const AFTER_DURABLE: u8 = 4;

// The first bytes of the steps that are no writes.
const TREE: u8 = 3;
const FOLDED: u8 = 4;
const PADDING: u8 = 5;

/// The end of a record, and the part of its checksum that the next one repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub position: u64,
    pub link: u32,
}

impl Place {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_uint::<6>(out, self.position);
        put_uint::<4>(out, self.link.into());
    }

    pub(super) fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        Some(Self { position: fields.uint::<6>()?, link: fields.uint::<4>()? as u32 })
    }
}

/// A record whose checksum is right.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a>(pub &'a [u8]);

pub(crate) enum Step<'a> {
    /// The steps that follow are for this tree.
    Tree(Catalog, &'a [u8]),
    /// The bytes of a [`WriteRef`].
    Write(&'a [u8]),
    /// The pages now have the last word on the keys from the first to the second, both included.
    Folded(&'a [u8], &'a [u8]),
}

pub(crate) struct Steps<'a> {
    fields: Reader<'a>,
    width: usize,
}

impl<'a> Record<'a> {
    pub const HEADER_BYTES: usize = FLAGS + 1;

    /// The length of a record that folds one key of `tree`, without that key, at most.
    pub(super) fn fold_bytes(tree: &[u8], block_bytes: usize) -> usize {
        Self::HEADER_BYTES + (4 + tree.len()) + 5 + (block_bytes - 1)
    }

    /// The length and the link that a header claims.
    pub(super) fn claims(header: &[u8]) -> (u64, u32) {
        (uint::<4>(&header[LENGTH..]), uint::<4>(&header[LINK..]) as u32)
    }

    pub(super) fn check(bytes: &'a [u8], seed: u64) -> Option<Self> {
        checksum_matches(&bytes[LENGTH..], seed, uint::<8>(bytes)).then_some(Self(bytes))
    }

    pub fn number(self) -> CommitNo {
        CommitNo(uint::<6>(&self.0[NUMBER..]))
    }

    pub(super) fn link(self) -> u32 {
        Self::claims(self.0).1
    }

    /// Whether it was written to follow the record that ends at `place`.
    pub fn follows(self, place: Place) -> bool {
        cfg!(fuzzing) || self.link() == place.link
    }

    pub fn needs_slot(self) -> bool {
        self.0[FLAGS] & HAS_SLOT != 0
    }

    /// Whether it is a whole commit of the epoch with this key, and needs no slot.
    pub fn stands_alone(self, epoch: u64) -> bool {
        !self.needs_slot() && uint::<4>(&self.0[EPOCH..]) as u32 == epoch as u32
    }

    /// Whether the commit before it was durable when it was written.
    pub(super) fn follows_a_durable_commit(self) -> bool {
        self.0[FLAGS] & AFTER_DURABLE != 0
    }

    pub fn end_from(self, position: u64) -> Place {
        Place { position: position + self.0.len() as u64, link: uint::<4>(self.0) as u32 }
    }

    /// Its note, if that has changed, and its steps.
    pub fn contents(self, width: usize) -> Option<(Option<&'a [u8]>, Steps<'a>)> {
        let mut fields = Reader(&self.0[Self::HEADER_BYTES..]);
        let note = match self.0[FLAGS] & HAS_NOTE {
            0 => None,
            _ => Some(fields.field().filter(|note| note.len() <= MAX_NOTE_BYTES)?),
        };
        Some((note, Steps { fields, width }))
    }

    /// Shows `visit` its steps. `None` if it is malformed.
    pub(super) fn each_step(self, width: usize, mut visit: impl FnMut(Step<'a>)) -> Option<()> {
        let (_, mut steps) = self.contents(width)?;
        while let Some(step) = steps.next()? {
            visit(step);
        }
        Some(())
    }
}

impl<'a> Steps<'a> {
    /// `None` if the record is malformed, and `Some(None)` at its end.
    pub fn next(&mut self) -> Option<Option<Step<'a>>> {
        let fields = &mut self.fields;
        let Some(&first) = fields.0.first() else { return Some(None) };
        if first <= HIDES_LIVE {
            return WriteRef::take(fields, self.width).map(|write| Some(Step::Write(write)));
        }
        fields.take(1)?;
        match first {
            TREE => {
                let (catalog, name) =
                    (*Catalog::ALL.get(fields.uint::<1>()? as usize)?, fields.field()?);
                catalog.check_name(name).ok().map(|()| Some(Step::Tree(catalog, name)))
            }
            FOLDED => {
                let (first, last) = (fields.field()?, fields.field()?);
                Some(Some(Step::Folded(first, if last.is_empty() { first } else { last })))
            }
            PADDING => Some(None),
            _ => None,
        }
    }
}

/// A record that is being drawn up.
pub(crate) struct Draft {
    bytes: Vec<u8>,
    /// Where the steps start.
    steps: usize,
    pub writes: usize,
    /// What its writes add to [`Logged::bytes_to_leave`](super::Logged::bytes_to_leave), at most.
    bytes_to_leave: usize,
    /// It is padded to a multiple of this, so that the next record starts at a block of the cipher.
    block_bytes: usize,
}

impl Draft {
    /// `note` is the commit's, if that has changed.
    pub fn new(note: Option<&[u8]>, block_bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(512);
        bytes.resize(Record::HEADER_BYTES, 0);
        if let Some(note) = note {
            bytes[FLAGS] = HAS_NOTE;
            put_field(&mut bytes, note);
        }
        Self { steps: bytes.len(), bytes, writes: 0, bytes_to_leave: 0, block_bytes }
    }

    pub fn len(&self) -> usize {
        self.bytes.len().next_multiple_of(self.block_bytes)
    }

    /// The room that it takes in the log, with that for its writes to leave again.
    pub fn cost(&self) -> u64 {
        (self.len() + self.bytes_to_leave) as u64
    }

    /// Leaves the note to the commit's slot.
    pub fn drop_note(&mut self) {
        self.bytes.drain(Record::HEADER_BYTES..self.steps);
        (self.bytes[FLAGS], self.steps) = (0, Record::HEADER_BYTES);
    }

    pub fn has_steps(&self) -> bool {
        self.bytes.len() > self.steps
    }

    /// Lets `add` add steps for a tree. They are taken back unless it returns true, and the
    /// [cost](Self::cost) is then within `room`.
    pub fn tree<E>(
        &mut self,
        (catalog, name): (Catalog, &[u8]),
        room: u64,
        add: impl FnOnce(&mut Self) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let (before, writes, bytes_to_leave) = (self.bytes.len(), self.writes, self.bytes_to_leave);
        self.bytes.extend([TREE, catalog as u8]);
        put_field(&mut self.bytes, name);
        let (named, stands) = (self.bytes.len(), add(self)?);
        self.bytes_to_leave += (self.writes - writes) * Record::fold_bytes(name, self.block_bytes);
        let stands = stands && self.cost() <= room;
        if !stands || self.bytes.len() == named {
            self.bytes.truncate(before);
            (self.writes, self.bytes_to_leave) = (writes, bytes_to_leave);
        }
        Ok(stands)
    }

    pub fn write(&mut self, write: WriteRef<'_>) {
        self.writes += 1;
        self.bytes_to_leave += write.key.len();
        write.encode(&mut self.bytes);
    }

    pub fn folded(&mut self, first: &[u8], last: &[u8]) {
        self.bytes.push(FOLDED);
        put_field(&mut self.bytes, first);
        put_field(&mut self.bytes, if last == first { &[] } else { last });
    }

    pub fn follow_a_durable_commit(&mut self) {
        self.bytes[FLAGS] |= AFTER_DURABLE;
    }

    /// Finishes it. A record with no `epoch` counts only together with its commit's slot.
    pub fn seal(
        &mut self,
        number: CommitNo,
        epoch: Option<u64>,
        link: u32,
        seed: u64,
    ) -> Record<'_> {
        self.bytes.resize(self.len(), PADDING);
        let (len, bytes) = (self.len() as u64, &mut self.bytes);
        set_uint::<4>(&mut bytes[LENGTH..], len);
        set_uint::<4>(&mut bytes[LINK..], link.into());
        set_uint::<4>(&mut bytes[EPOCH..], epoch.unwrap_or(0));
        set_uint::<6>(&mut bytes[NUMBER..], number.0);
        bytes[FLAGS] |= if epoch.is_none() { HAS_SLOT } else { 0 };
        let sum = checksum(&bytes[LENGTH..], seed);
        set_uint::<8>(bytes, sum);
        Record(bytes)
    }
}
