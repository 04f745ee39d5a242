//! The latest commit that a handle has seen. It holds for as long as the file's marks equal its own.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::commit::{Head, Marks};
use crate::file::{Sharded, StoreFile};
use crate::log::Write;
use crate::page::Top;
use crate::{Bytes, Catalog};

/// So many trees of a commit are found without a search of the catalog.
const KNOWN_TREES: usize = 8;

#[derive(Default)]
pub(crate) struct Latest(Sharded<Option<Known>>);

struct Known {
    head: Arc<Head>,
    /// The first trees that were asked for. An empty one has no top.
    tops: SmallVec<[(Catalog, Bytes, Option<Top>); KNOWN_TREES]>,
}

/// Where the answer for a key is.
pub(crate) enum Seen {
    Logged(Write),
    Under(Option<Top>),
}

impl Seen {
    #[inline]
    pub fn of(
        head: &Head,
        (catalog, tree): (Catalog, &[u8]),
        key: &[u8],
        top: Option<Top>,
    ) -> Self {
        let logged = head.log.tree(catalog, tree).and_then(|overlay| overlay.find(key));
        logged.map_or(Self::Under(top), |write| Self::Logged(write.clone()))
    }
}

impl Latest {
    pub fn set(&self, head: Head) -> Arc<Head> {
        let head = Arc::new(head);
        let new = Known { head: head.clone(), tops: SmallVec::new() };
        // The old one is freed outside the lock.
        let _old = self.0.change(|known| known.replace(new));
        head
    }

    /// Moves on to a later commit with the same pages, unless a reader has got there first and the
    /// marks are no longer `marks`. What is not quick is done to a copy, so that no reader waits.
    pub(super) fn change(
        &self,
        marks: Marks,
        is_quick: impl FnOnce(&Head) -> bool,
        change: impl FnOnce(&mut Head) -> Option<()>,
    ) {
        let has_marks = |known: &&mut Known| known.head.marks == marks;
        if self.0.read().as_ref().is_some_and(|known| is_quick(&known.head)) {
            return self.0.change(|known| {
                let changed = known.as_mut().filter(has_marks);
                if changed.is_some_and(|known| change(Arc::make_mut(&mut known.head)).is_none()) {
                    *known = None;
                }
            });
        }
        if let Some(mut head) = self.with_marks(marks)
            && change(Arc::make_mut(&mut head)).is_some()
        {
            self.0.change(|known| {
                known.as_mut().filter(has_marks).map(|it| std::mem::swap(&mut it.head, &mut head))
            });
        }
    }

    pub fn get(&self) -> Option<Arc<Head>> {
        self.0.read().as_ref().map(|known| Arc::clone(&known.head))
    }

    /// The commit, if these are its marks.
    pub(super) fn with_marks(&self, marks: Marks) -> Option<Arc<Head>> {
        self.0.read().as_ref().map(|known| &known.head).filter(|head| head.marks == marks).cloned()
    }

    /// The commit, if it can be told without a system call that it still is the latest.
    pub fn seen_in(&self, file: &StoreFile) -> Option<Arc<Head>> {
        let known = self.0.read();
        known.as_ref().map(|known| &known.head).filter(|head| head.marks.are_seen_in(file)).cloned()
    }

    /// The same for one key of it. This writes to no memory that other threads use.
    #[inline]
    pub fn key_seen_in(
        &self,
        file: &StoreFile,
        (catalog, tree): (Catalog, &[u8]),
        key: &[u8],
    ) -> Option<Seen> {
        let known = self.0.read();
        let known = known.as_ref()?;
        let top = known.top(catalog, tree).filter(|_| known.head.marks.are_seen_in(file))?;
        Some(Seen::of(&known.head, (catalog, tree), key, top))
    }

    pub fn note_top(&self, head: &Arc<Head>, catalog: Catalog, tree: &[u8], top: Option<Top>) {
        let lacks = |known: &Known| {
            known.head.identity == head.identity
                && known.tops.len() < KNOWN_TREES
                && known.top(catalog, tree).is_none()
        };
        if self.0.read().as_ref().is_some_and(lacks) {
            self.0.change(|known| {
                let known = known.as_mut().filter(|known| lacks(known));
                known.into_iter().for_each(|known| known.tops.push((catalog, tree.into(), top)));
            });
        }
    }
}

impl Known {
    #[inline]
    fn top(&self, catalog: Catalog, tree: &[u8]) -> Option<Option<Top>> {
        // `memcmp` is very slow on the dangling pointer of an empty name on some processors.
        let is_it = |name: &[u8]| name.len() == tree.len() && (tree.is_empty() || name == tree);
        self.tops.iter().find(|(of, name, _)| *of == catalog && is_it(name)).map(|(.., top)| *top)
    }
}
