//! The care of a database: checking it, copying it, shrinking it, repairing it and rescuing it.

mod backup;
mod compact;
mod gap;
mod owners;
mod repair;
mod salvage;
mod verify;

pub use self::gap::Gap;
pub use self::repair::Survey;
use crate::file::walk::Place;
use crate::{Catalog, Error};

/// A part of a database that is not as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The tree whose keys are affected, or `None` for the file's own bookkeeping.
    pub tree: Option<Vec<u8>>,
    /// Whether `tree` is a local tree.
    pub local: bool,
    /// The least key that may be affected.
    pub from: Vec<u8>,
    /// The least key above those that may be affected, or `None` if there is no such key.
    pub to: Option<Vec<u8>>,
    /// What is wrong.
    pub detail: String,
}

impl Damage {
    fn in_file(detail: impl Into<String>) -> Self {
        Self { tree: None, local: false, from: Vec::new(), to: None, detail: detail.into() }
    }

    /// `tree` is `None` for the catalog, whose keys are the names of trees.
    fn at(tree: Option<&[u8]>, place: &Place<'_>, detail: String) -> Self {
        let detail =
            if tree.is_some() { detail } else { format!("in the list of trees, {detail}") };
        let (from, to) = (place.lower.to_vec(), place.upper.map(<[u8]>::to_vec));
        Self { tree: tree.map(<[u8]>::to_vec), from, to, ..Self::in_file(detail) }
    }

    fn at_key(tree: Option<&[u8]>, key: &[u8], detail: String) -> Self {
        let (from, to) = (key.to_vec(), Some([key, &[0]].concat()));
        Self { tree: tree.map(<[u8]>::to_vec), from, to, ..Self::in_file(detail) }
    }

    /// Says which catalog the tree is in.
    fn within(self, catalog: Catalog) -> Self {
        match (catalog, &self.tree) {
            (Catalog::Internal, Some(name)) => Self::in_file(format!(
                "in the internal tree \"{}\", {}",
                name.escape_ascii(),
                self.detail
            )),
            _ => Self { local: catalog == Catalog::Local, ..self },
        }
    }

    fn covers(&self, key: &[u8]) -> bool {
        *self.from <= *key && self.to.as_deref().is_none_or(|to| key < to)
    }
}

/// Why a part of the file could not be read. A bad sector is damage like any other.
fn detail_of(error: Error) -> String {
    match error {
        Error::Corrupt { detail, .. } => detail,
        error => error.to_string(),
    }
}
