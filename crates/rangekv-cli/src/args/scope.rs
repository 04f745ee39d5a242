//! SCOPE and `--tree`: which records a command covers.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::ops::Bound;

use rangekv::{Snapshot, Store};

use super::Globals;
use crate::error::{Error, Result};
use crate::{escape, output};

/// A range of keys as the user typed it.
#[derive(clap::Args, Debug)]
pub struct ScopeFlags {
    /// Only keys that start with P
    #[arg(long, value_name = "P", conflicts_with_all = ["from", "to"])]
    prefix: Option<OsString>,
    /// Only keys from A on, A included
    #[arg(long, value_name = "A")]
    from: Option<OsString>,
    /// Only keys before B, B not included
    #[arg(long, value_name = "B")]
    to: Option<OsString>,
}

impl ScopeFlags {
    pub fn are_given(&self) -> bool {
        self.prefix.is_some() || self.from.is_some() || self.to.is_some()
    }

    pub fn bounds(&self, globals: &Globals) -> Result<Bounds> {
        let key = |typed: &Option<OsString>| typed.as_ref().map(|key| globals.key(key)).transpose();
        if let Some(prefix) = key(&self.prefix)? {
            return Ok(Bounds::of_prefix(prefix));
        }
        let (from, to) = (key(&self.from)?.unwrap_or_default(), key(&self.to)?);
        if to.as_ref().is_some_and(|to| *to < from) {
            return Err(Error::new("--from comes after --to").hint(
                "keys are in byte order, in which \"10\" is before \"9\" and \"Z\" before \"a\"",
            ));
        }
        Ok(Bounds { from, to })
    }
}

/// The same for a command that takes several prefixes.
#[derive(clap::Args, Debug)]
pub struct RangeFlags {
    /// Only keys that start with P; repeat for several
    #[arg(long, value_name = "P", conflicts_with_all = ["from", "to"])]
    prefix: Vec<OsString>,
    /// Only keys from A on, A included
    #[arg(long, value_name = "A")]
    from: Option<OsString>,
    /// Only keys before B, B not included
    #[arg(long, value_name = "B")]
    to: Option<OsString>,
}

impl RangeFlags {
    /// At least one range. They are in order and no two are the same, but they may overlap.
    pub fn bounds(&self, globals: &Globals) -> Result<BTreeSet<Bounds>> {
        let bounds = |prefix| {
            ScopeFlags { prefix, from: self.from.clone(), to: self.to.clone() }.bounds(globals)
        };
        match &self.prefix[..] {
            [] => Ok([bounds(None)?].into()),
            prefixes => prefixes.iter().map(|prefix| bounds(Some(prefix.clone()))).collect(),
        }
    }
}

/// The keys from `from`, which is included, up to `to`, which is not.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bounds {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

impl Bounds {
    fn of_prefix(prefix: Vec<u8>) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        let to = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { from: prefix, to }
    }

    /// The form that the library takes.
    pub fn range(&self) -> (Bound<&Vec<u8>>, Bound<&Vec<u8>>) {
        (Bound::Included(&self.from), self.to.as_ref().map_or(Bound::Unbounded, Bound::Excluded))
    }

    pub fn is_everything(&self) -> bool {
        self.from.is_empty() && self.to.is_none()
    }
}

/// The one tree that a command works on.
#[derive(clap::Args, Debug)]
pub struct TreeName {
    /// Use this named tree instead of the default tree
    #[arg(long, value_name = "NAME")]
    tree: Option<OsString>,
}

impl TreeName {
    /// The name, if the user gave one.
    pub fn given(&self) -> Option<&[u8]> {
        self.tree.as_ref().map(|name| name.as_encoded_bytes())
    }

    /// The name, which is empty for the default tree.
    pub fn bytes(&self) -> &[u8] {
        self.given().unwrap_or_default()
    }

    /// Fails if the store has no such tree, which is likely a typo.
    pub fn require(&self, store: &Store) -> Result<()> {
        require_tree(store, self.bytes())
    }

    /// The tree as of the latest commit. A missing tree reads as empty, with a warning.
    pub fn snapshot(&self, store: &Store) -> Result<Snapshot> {
        let snapshot = store.snapshot()?.open_tree(self.bytes())?;
        if snapshot.is_empty()
            && let Err(missing) = self.require(store)
        {
            output::warn(missing);
        }
        Ok(snapshot)
    }
}

/// Fails if the store has no tree called `name`.
pub fn require_tree(store: &Store, name: &[u8]) -> Result<()> {
    if name.is_empty() || store.open_tree(name).and_then(|tree| tree.exists())? {
        return Ok(());
    }
    let (path, name) = (store.path().display(), escape::quoted(name));
    Err(Error::new(format!("{path} has no tree named {name}"))
        .hint("`rangekv trees STORE` lists them"))
}
