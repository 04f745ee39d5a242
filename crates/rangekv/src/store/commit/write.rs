//! Single writes that wait for a shared commit, and what their threads are told.

use std::borrow::Cow;

use rangekv_tree::{Bytes, Catalog};

use super::queue::CommitQueue;
use crate::error::Result;
use crate::record::{Edit, Version};

/// One handle's single writes that wait for a commit.
pub(crate) type WaitingWrites = CommitQueue<Write<'static>, Answer>;

pub(crate) struct Write<'a> {
    pub catalog: Catalog,
    pub tree: Cow<'a, [u8]>,
    pub key: Cow<'a, [u8]>,
    /// `None` deletes the key.
    pub value: Option<Cow<'a, [u8]>>,
    pub condition: Condition<'a>,
}

/// What must hold for a write to be made.
pub(crate) enum Condition<'a> {
    Always,
    /// It has this version, and beats the record that is there.
    Beats(Version),
    /// The key has this value.
    Holds(Option<Cow<'a, [u8]>>),
    /// The tree holds documents, or has no records and is to hold them.
    Edits(Edit),
}

pub(crate) struct Written {
    /// Whether the condition held.
    pub made: bool,
    /// The value that [`Condition::Holds`] found.
    pub found: Option<Bytes>,
}

pub(crate) enum Answer {
    Done(Result<Written>),
    /// Nothing of the write was committed, and its thread is to make it alone.
    Alone,
}

impl Write<'_> {
    pub fn bytes(&self) -> usize {
        let old = if let Condition::Holds(Some(old)) = &self.condition { old.len() } else { 0 };
        self.key.len() + self.value.as_ref().map_or(0, |value| value.len()) + old
    }

    pub fn copy(&self) -> Write<'static> {
        let copy = |bytes: &[u8]| Cow::Owned(bytes.to_vec());
        Write {
            catalog: self.catalog,
            tree: copy(&self.tree),
            key: copy(&self.key),
            value: self.value.as_deref().map(copy),
            condition: match &self.condition {
                Condition::Always => Condition::Always,
                Condition::Edits(edit) => Condition::Edits(*edit),
                Condition::Beats(version) => Condition::Beats(*version),
                Condition::Holds(old) => Condition::Holds(old.as_deref().map(copy)),
            },
        }
    }
}
