//! The catalogs: each is a tree like any other, from the name of a tree to its root and note.

use crate::codec::checksum;
use crate::error::check_size;
use crate::{MAX_TREE_NAME_BYTES, Result};

/// Room for two names of the usual length, and still a listing fits in its leaf.
const MAX_INTERNAL_NAME_BYTES: usize = 600;

/// A set of trees with names of its own. A file of format 1 has only the main one, and the first
/// tree in another [makes it format 2](crate::Transaction::require_format_2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Catalog {
    /// The trees of the calls that name no catalog.
    #[default]
    Main,
    /// Trees that the caller keeps apart from those.
    Local,
    /// The caller's bookkeeping. Its entries are not worth a label, so each has the identity.
    /// Damage to it is reported as damage to the file's own.
    Internal,
}

impl Catalog {
    pub(crate) const ALL: [Self; 3] = [Self::Main, Self::Local, Self::Internal];

    /// The tag on the catalog's own pages.
    pub(crate) fn tag(self) -> u64 {
        8 * self as u64
    }

    /// The tag on the pages of the tree called `name`. Its low bits tell the catalog.
    pub(crate) fn tree_tag(self, name: &[u8]) -> u64 {
        match self {
            Self::Main => checksum(name, 0) | 1,
            _ => checksum(name, 0) << 3 | 1 << self as u64,
        }
    }

    /// The catalog that a page with `tag` is part of, or that lists its tree.
    pub(crate) fn of_tag(tag: u64) -> Self {
        match (tag & 7, tag) {
            (2, _) | (_, 8) => Self::Local,
            (4, _) | (_, 16) => Self::Internal,
            _ => Self::Main,
        }
    }

    /// Whether the entries in pages with `tag` have labels of their own.
    #[inline]
    pub(crate) fn has_labels(tag: u64) -> bool {
        tag & 7 != 1 << Self::Internal as u64
    }

    pub(crate) fn is_own_tag(tag: u64) -> bool {
        Self::of_tag(tag).tag() == tag
    }

    pub(crate) fn check_name(self, name: &[u8]) -> Result<()> {
        let limit = match self {
            Self::Internal => MAX_INTERNAL_NAME_BYTES,
            _ => MAX_TREE_NAME_BYTES,
        };
        check_size("tree's name", name.len(), limit)
    }
}
