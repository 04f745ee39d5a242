//! The record of a commit, as a root slot holds it, and the mark that vouches for a slot.

use super::{Features, Format, History};
use crate::codec::{
    Reader, checksum, checksum_matches, put_field, put_uint, seal, set_uint, uint, unseal,
};
use crate::file::Pager;
use crate::log::Ring;
use crate::page::{Blob, CommitNo, Link, PageNo, Root};
use crate::space::{Extent, MAX_LOG_BYTES, SavedSpace, Space};
use crate::{Catalog, Result};

/// In format 2 this byte comes before the log. It is no step, so a writer of format 1 that read the
/// header just before it changed fails there, before it can commit without the other catalogs.
const NO_STEP: u8 = 7;

/// Format 3 adds this to the byte for the home slot. Older releases take such a slot for a damaged
/// one, and they never step back from a commit that a mark calls durable. So a handle of theirs that
/// was open before the upgrade can neither read nor write after it.
const NO_HOME: u64 = 2;

/// Everything needed to find a commit's data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Commit {
    pub format: Format,
    pub number: CommitNo,
    /// The latest commit that was durable when this one was written.
    pub prior: CommitNo,
    /// The root slot, 0 or 1, that holds this commit once it is durable. `prior` is in the other.
    pub home: usize,
    /// The pages were synced before the slot was written, so recovery need not check them.
    pub presynced: bool,
    /// The first page past those in use.
    pub end: PageNo,
    /// In the order of [`Catalog::ALL`]. A commit of format 1 has only the first.
    pub catalogs: Vec<Root>,
    pub note: Vec<u8>,
    pub space: SavedSpace,
    /// These three are empty before format 3.
    pub features: Features,
    pub history: History,
    pub ring: Option<Ring>,
}

impl Commit {
    /// What it keeps in pages outside its trees.
    pub fn blobs(&self) -> impl Iterator<Item = Blob> {
        self.space.base.into_iter().chain(self.history.older)
    }

    /// The pages of its log.
    pub fn ring_pages(&self) -> Option<Extent> {
        self.ring.map(|ring| Extent { start: ring.page, pages: Ring::all_pages(ring.pages) })
    }

    /// The key of its epoch.
    pub fn epoch(&self) -> u64 {
        self.history.recent.last().map_or(0, |epoch| epoch.key)
    }

    pub fn catalogs(&self) -> impl Iterator<Item = (Catalog, &Root)> {
        Catalog::ALL.into_iter().zip(&self.catalogs)
    }

    /// The slot's bytes. The first eight are their checksum, which identifies the commit.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256 + self.space.log.len());
        put_uint::<6>(&mut out, self.number.0);
        put_uint::<6>(&mut out, self.prior.0);
        let no_home = if self.format == Format::Three { NO_HOME } else { 0 };
        out.extend([self.home as u8 | no_home as u8, u8::from(self.presynced)]);
        put_uint::<6>(&mut out, self.end.0);
        self.catalogs[0].encode(&mut out);
        put_field(&mut out, &self.note);
        out.extend(self.space.base.unwrap_or_default().encode());
        if self.format > Format::One {
            put_field(&mut out, &[&[NO_STEP], &self.space.log[..]].concat());
            self.catalogs[1..].iter().for_each(|root| root.encode(&mut out));
        } else {
            put_field(&mut out, &self.space.log);
        }
        if self.format == Format::Three {
            self.features.encode(&mut out);
            self.history.encode(&mut out);
            if let Some(ring) = self.ring {
                out.push(1);
                ring.encode(&mut out);
            }
        }
        seal(&out)
    }

    /// The commit and its identity, unless the slot is empty, torn or damaged.
    pub fn decode(slot: &[u8], width: usize) -> Option<(Self, u64)> {
        let (identity, fields) = unseal(slot)?;
        let mut fields = Reader(fields);
        let (number, prior) = (CommitNo(fields.uint::<6>()?), CommitNo(fields.uint::<6>()?));
        let home = fields.uint::<1>().filter(|&home| home <= NO_HOME + 1)?;
        let mut commit = Self {
            format: Format::One,
            number,
            prior,
            home: (home & 1) as usize,
            presynced: fields.uint::<1>()? != 0,
            end: PageNo(fields.uint::<6>()?),
            catalogs: vec![Root::decode(&mut fields, width)?],
            note: fields.field().filter(|note| note.len() <= crate::MAX_NOTE_BYTES)?.to_vec(),
            space: SavedSpace {
                base: Some(Blob::decode(fields.take(Blob::BYTES)?)).filter(|blob| blob.len > 0),
                log: fields.field()?.to_vec(),
            },
            features: Features::default(),
            history: History::default(),
            ring: None,
        };
        if commit.space.log.first() == Some(&NO_STEP) {
            commit.format = if home < NO_HOME { Format::Two } else { Format::Three };
            commit.space.log.remove(0);
            while commit.catalogs.len() < Catalog::ALL.len() {
                commit.catalogs.push(Root::decode(&mut fields, width)?);
            }
        }
        if commit.format == Format::Three {
            commit.features = Features::decode(&mut fields)?;
            commit.history = History::decode(&mut fields)?;
            if fields.uint::<1>().is_some_and(|has_ring| has_ring != 0) {
                commit.ring = Some(Ring::decode(&mut fields, commit.end)?);
            }
        }
        let plausible = commit.prior < commit.number
            && (home < NO_HOME || commit.format == Format::Three)
            && commit.catalogs.iter().all(|root| super::listing::fits_in(root, commit.end));
        plausible.then_some((commit, identity))
    }

    /// Reads the free space that this commit saved. With the `known` space of an earlier commit, it
    /// costs only the steps since.
    pub fn free_space(&self, pager: &Pager, known: Option<Space>) -> Result<Space> {
        let malformed = || pager.file.corrupt("its list of free pages is malformed");
        let space = Space::load(&self.space, known, |blob| {
            if blob.at.page.plus(blob.pages()) > self.end {
                Err(malformed())
            } else {
                pager.blob(blob)
            }
        })?;
        space.filter(|space| space.end() == self.end).ok_or_else(malformed)
    }
}

/// The longest slot, field by field.
pub(super) const MAX_COMMIT_BYTES: usize = (10 + 20)
    + Catalog::ALL.len() * (1 + Link::BYTES + crate::MAX_LABEL_BYTES)
    + (2 + crate::MAX_NOTE_BYTES)
    + (Blob::BYTES + 3 + MAX_LOG_BYTES)
    + size_of::<Features>()
    + History::MAX_BYTES
    + (1 + Ring::BYTES);

/// Written after a commit, without a sync, to show it to readers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    /// The commit to read. It is past `settled` if it is deferred.
    pub latest: CommitNo,
    /// A commit that is known to be durable. Damage to it is an error, and no reason to step back.
    pub settled: CommitNo,
    /// That of the slot which has `latest`, or whose log has it.
    pub identity: u64,
}

impl Mark {
    pub const BYTES: usize = 32;

    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        set_uint::<8>(&mut bytes[8..], self.latest.0);
        set_uint::<8>(&mut bytes[16..], self.settled.0);
        set_uint::<8>(&mut bytes[24..], self.identity);
        let sum = checksum(&bytes[8..], 0);
        set_uint::<8>(&mut bytes, sum);
        bytes
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        checksum_matches(&bytes[8..], 0, uint::<8>(bytes)).then(|| Self {
            latest: CommitNo(uint::<8>(&bytes[8..])),
            settled: CommitNo(uint::<8>(&bytes[16..])),
            identity: uint::<8>(&bytes[24..]),
        })
    }
}
