//! The bytes of an archive's files, and their names. `docs/internals/archive-format.md` describes them.
//!
//! Nothing here reads or writes a file. Each decoder takes any bytes, and allocates within a bound.

mod index;
mod manifest;
mod records;
mod seal;

use std::fmt;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

pub(super) use self::index::{BlockPlace, Index, Lineage, Pack};
pub(super) use self::manifest::{Claim, Link, Manifest, Sent, put_links, put_table, take_links};
pub(super) use self::records::{
    BLOCK_BYTES, Block, BlockWriter, Extent, MAX_BLOCK_BYTES, Record, Value,
};
pub(super) use self::seal::Seal;
use crate::error::{DamagedFile, Error, LinkError, Result};

pub(super) const HINT: &str = "latest";
pub(super) const MANIFESTS: &str = "manifests";
pub(super) const PACKS: &str = "packs";
/// What the name of a file starts with while it is written to a folder.
pub(super) const DRAFT: &str = ".draft-";

pub(super) const MISSING: &str = "is missing";
pub(super) const CUT: &str = "is cut short";
pub(super) const CHANGED: &str = "is damaged or half-written";

/// The random name of a manifest, a pack or an archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id(pub [u8; 12]);

impl Id {
    pub fn random() -> Result<Self> {
        let mut id = Self::default();
        getrandom::fill(&mut id.0).map_err(LinkError::crypto)?;
        Ok(id)
    }

    fn parse(text: &str) -> Option<Self> {
        let number = u128::from_str_radix(text, 16).ok()?.to_be_bytes();
        Some(Self(*number.last_chunk()?)).filter(|id| id.to_string() == text)
    }

    /// That of the manifest or the pack that a file belongs to.
    pub fn of_file(name: &str) -> Option<Self> {
        match name.split_once('/')? {
            (PACKS, name) => Pack::parse_name(name).map(|(id, _)| id),
            (_, name) => Link::parse_name(name).map(|link| link.id),
        }
    }

    pub fn xor(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] ^ other.0[at]))
    }

    pub fn take(input: &mut Input<'_>) -> Result<Self, Violation> {
        input.array("id").map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Appends a count and the entries.
pub(super) fn put_list<T>(
    out: &mut Vec<u8>,
    entries: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    mut put: impl FnMut(&mut Vec<u8>, T),
) {
    let entries = entries.into_iter();
    rangekv_reconcile::codec::put_varint(out, entries.len() as u64);
    entries.for_each(|entry| put(out, entry));
}

/// Takes what [`put_list`] wrote, if it has up to `most` entries.
pub(super) fn take_list<'a, T>(
    input: &mut Input<'a>,
    most: usize,
    mut take: impl FnMut(&mut Input<'a>) -> Result<T, Violation>,
) -> Result<Vec<T>, Violation> {
    (0..input.count(most, "list")?).map(|_| take(input)).collect()
}

/// Turns a decoder's error into one that names the file.
pub(super) fn changed<E>(name: &str) -> impl FnOnce(E) -> Error {
    move |_| DamagedFile { name: name.to_owned(), problem: CHANGED }.into()
}
