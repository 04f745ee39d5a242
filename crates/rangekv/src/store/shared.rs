//! The state behind a handle, and its merge functions.

use rangekv_tree::Database;

use super::index_definition::OpenIndexes;
use super::options::Options;
use super::waiting::WaitingWrites;
use super::watch::Bell;
use crate::error::{Error, Result};
use crate::record::policy::{MergeFn, Policy};
use crate::record::scheme::Scheme;

/// What a store's clones, trees and transactions have in common.
pub(crate) struct Shared {
    pub database: Database,
    pub options: Options,
    pub scheme: Scheme,
    pub bell: Bell,
    pub waiting_writes: WaitingWrites,
    pub indexes: OpenIndexes,
}

impl Shared {
    pub fn new(database: Database, options: Options) -> Result<Self> {
        Ok(Self {
            scheme: options.scheme_of(&database)?,
            database,
            options,
            bell: Bell::default(),
            waiting_writes: WaitingWrites::default(),
            indexes: OpenIndexes::default(),
        })
    }

    /// The merge function of a tree that has `policy`; an error if this handle lacks it.
    pub fn merge_function(&self, tree: &[u8], policy: &Policy) -> Result<Option<&MergeFn>> {
        let Some(name) = &policy.merge else {
            return Ok(None);
        };
        match self.options.merges.get(tree) {
            Some(merge) if merge.name == *name => Ok(Some(&merge.function)),
            _ => Err(Error::MergeMissing { tree: tree.to_vec(), name: name.clone() }),
        }
    }
}

/// Whether the tree is still to be given the merge function `wanted`; an error if it cannot be.
pub(super) fn takes_merge_name(
    name: &[u8],
    tree: &rangekv_tree::Tree,
    wanted: &str,
) -> Result<bool> {
    match Policy::decode(tree.note()).merge {
        Some(found) if found == wanted => Ok(false),
        None if tree.summary().count == 0 => Ok(true),
        found => {
            Err(Error::MergeConflict { tree: name.to_vec(), found, wanted: wanted.to_owned() })
        }
    }
}
