//! What a client may read and write.
//!
//! A sync is checked once, by its scope, before the store is read. The session then sends and
//! accepts nothing outside that scope, so no later step needs to know of rights.

use std::fmt;

use super::wire::Purpose;
use crate::error::{SyncError, quoted};
use crate::store::Prefix;
use crate::store::replica::{Scope, ToSpan};

/// The trees and keys that a peer may read and write, for
/// [`AnswerOptions::rights`](crate::AnswerOptions::rights).
///
/// Over a sync's whole scope, a pull or a diff needs the right to read, a push the right to write,
/// and a two-way sync both. A sync that asks for more is refused before anything moves.
///
/// ```
/// // The default tree's name is empty, and the empty prefix covers every key.
/// let gateway = rangekv::Rights::new().read("config", "").write("readings", "gw7/");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Rights {
    read: Vec<Grant>,
    write: Vec<Grant>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Grant {
    /// `None` for every tree.
    tree: Option<Vec<u8>>,
    prefix: Vec<u8>,
}

impl Rights {
    /// No rights at all.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the right to read the keys of `tree` that start with `prefix`.
    pub fn read(mut self, tree: impl AsRef<[u8]>, prefix: impl AsRef<[u8]>) -> Self {
        self.read.push(Grant::new(Some(tree.as_ref()), prefix.as_ref()));
        self
    }

    /// Adds the right to write and delete the keys of `tree` that start with `prefix`.
    pub fn write(mut self, tree: impl AsRef<[u8]>, prefix: impl AsRef<[u8]>) -> Self {
        self.write.push(Grant::new(Some(tree.as_ref()), prefix.as_ref()));
        self
    }

    /// [`read`](Self::read) in every tree. Only this allows a sync that names no trees.
    pub fn read_every_tree(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.read.push(Grant::new(None, prefix.as_ref()));
        self
    }

    /// [`write`](Self::write) in every tree. Only this allows a sync that names no trees.
    pub fn write_every_tree(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.write.push(Grant::new(None, prefix.as_ref()));
        self
    }

    /// Whether each of `other`'s grants lies within one of these.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        let within = |grants: &[Grant], inner: &Grant| {
            let has_tree = |outer: &&Grant| outer.tree.is_none() || outer.tree == inner.tree;
            grants.iter().filter(has_tree).any(|outer| inner.prefix.starts_with(&outer.prefix))
        };
        other.read.iter().all(|grant| within(&self.read, grant))
            && other.write.iter().all(|grant| within(&self.write, grant))
    }

    pub(super) fn may_read(&self, scope: &Scope) -> bool {
        covers(&self.read, scope)
    }

    /// Refuses a sync that the grants do not cover.
    pub(super) fn check(&self, purpose: Purpose, scope: &Scope) -> Result<(), SyncError> {
        let (reads, writes) = (self.may_read(scope), covers(&self.write, scope));
        let (allowed, needs) = match (purpose.reads(), purpose.writes()) {
            (true, true) => (reads && writes, "a two-way sync needs the rights to read and write"),
            (false, true) => (writes, "a push needs the right to write"),
            (_, false) => (reads, "a pull or a diff needs the right to read"),
        };
        if allowed {
            return Ok(());
        }
        let (read, write) = (list(&self.read), list(&self.write));
        let reason = format!(
            "refused: {needs} all the trees and keys in its scope; this client may read {read}, and write {write}"
        );
        Err(SyncError::Denied { reason })
    }
}

impl Grant {
    fn new(tree: Option<&[u8]>, prefix: &[u8]) -> Self {
        Self { tree: tree.map(<[u8]>::to_vec), prefix: prefix.to_vec() }
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.prefix.is_empty() {
            write!(f, "prefix {} of ", quoted(&self.prefix))?;
        }
        match self.tree.as_deref() {
            None => f.write_str("every tree"),
            Some([]) => f.write_str("the default tree"),
            Some(name) => write!(f, "tree {}", quoted(name)),
        }
    }
}

fn list(grants: &[Grant]) -> String {
    match grants {
        [] => "nothing".to_owned(),
        _ => grants.iter().map(Grant::to_string).collect::<Vec<_>>().join(" and "),
    }
}

fn covers(grants: &[Grant], scope: &Scope) -> bool {
    match &scope.trees {
        None => covers_tree(grants, None, scope),
        Some(trees) => trees.iter().all(|tree| covers_tree(grants, Some(tree), scope)),
    }
}

/// Several prefixes may cover a range together.
fn covers_tree(grants: &[Grant], tree: Option<&[u8]>, scope: &Scope) -> bool {
    let apply = |grant: &&Grant| grant.tree.is_none() || grant.tree.as_deref() == tree;
    let mut prefixes: Vec<_> = grants.iter().filter(apply).map(|grant| &grant.prefix).collect();
    prefixes.sort();
    let mut uncovered = scope.from.clone();
    for prefix in prefixes.into_iter().map(Prefix) {
        let span = prefix.span();
        if *span.from > *uncovered {
            break;
        }
        match span.to {
            Some(to) if scope.to.as_ref().is_none_or(|end| *to < **end) => {
                uncovered = uncovered.max(to.into_owned())
            }
            _ => return true,
        }
    }
    false
}
