//! The latest commit that a handle has seen. It holds for as long as the file's marks equal its own.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::commit::{Head, Marks};
use crate::file::{Sharded, StoreFile};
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

impl Latest {
    pub fn set(&self, head: Head) -> Arc<Head> {
        let head = Arc::new(head);
        self.0.change(|known| *known = Some(Known { head: head.clone(), tops: SmallVec::new() }));
        head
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

    /// The same for one tree of it. This writes to no memory that other threads use.
    #[inline]
    pub fn top_seen_in(
        &self,
        file: &StoreFile,
        catalog: Catalog,
        tree: &[u8],
    ) -> Option<Option<Top>> {
        let known = self.0.read();
        let known = known.as_ref()?;
        known.top(catalog, tree).filter(|_| known.head.marks.are_seen_in(file))
    }

    pub fn note_top(&self, head: &Arc<Head>, catalog: Catalog, tree: &[u8], top: Option<Top>) {
        let lacks = |known: &Known| {
            Arc::ptr_eq(&known.head, head)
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
