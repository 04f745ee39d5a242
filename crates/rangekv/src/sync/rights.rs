//! What a client may read and write.
//!
//! A sync is checked once, by its scope, before the store is read. The session then sends and
//! accepts nothing outside that scope, so no later step needs to know of rights.

use std::fmt;

use super::wire::Purpose;
use crate::error::{SyncError, quoted};
use crate::store::Prefix;
use crate::store::replica::{Flow, Scope, Scopes, ToSpan};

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

    /// What may be done with each key.
    pub(super) fn scopes(&self) -> Scopes {
        let range = |grant: &Grant, flow| {
            let mut scope =
                Scope { trees: grant.tree.clone().map(|it| [it].into()), ..Scope::default() };
            scope.set_keys(&Prefix(&grant.prefix).span());
            (scope, flow)
        };
        let reads = self.read.iter().map(|grant| range(grant, Flow::READ));
        let writes = self.write.iter().map(|grant| range(grant, Flow::WRITE));
        Scopes::union(&Vec::from_iter(reads.chain(writes)))
    }

    pub(super) fn allow(&self, scopes: &Scopes) -> bool {
        !scopes.zip(&self.scopes(), |asked, granted| asked.without(*granted)).flow().is_any()
    }

    /// Refuses a sync that the grants do not cover.
    pub(super) fn check(&self, purpose: Purpose, scopes: &Scopes) -> Result<(), SyncError> {
        if self.allow(scopes) {
            return Ok(());
        }
        let needs = match purpose.flow() {
            Flow::BOTH => "a two-way sync needs the rights to read and write",
            Flow::WRITE => "a push needs the right to write",
            _ => "a pull or a diff needs the right to read",
        };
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
