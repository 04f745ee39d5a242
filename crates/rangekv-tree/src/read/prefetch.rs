//! Warms the processor's cache for a batch of keys. A search in a large tree is a chain of cache
//! misses; taking many keys down one level at a time lets their misses overlap.
//!
//! Nothing here reads the file or changes a result.

use smallvec::{SmallVec, smallvec};

use crate::page::{LABELS_END, Page, Pointer};
use crate::{PAGE_BYTES, Tree};

/// More keys than this would push the first ones' lines out again.
const MAX_KEYS: usize = 32;

/// So many stops under a branch of leaves use most of its links and labels.
const DENSE_KEYS: usize = 4;

/// The subtrees of one level, each with the keys that fall in it.
type Groups<'k, T> = SmallVec<[(T, &'k [&'k [u8]]); MAX_KEYS]>;

impl Tree {
    /// Says that a cursor is about to stop at these ascending keys, of which up to 32 are used.
    /// It is only a hint. In a large tree it lets the stops' cache misses overlap.
    pub fn prefetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) {
        if !self.pager().file.process.is_current() {
            return;
        }
        let keys: SmallVec<[_; MAX_KEYS]> = keys.into_iter().take(MAX_KEYS).collect();
        let (root, cache) = (&self.listing.root, self.pager().cache.read());
        let mut pointers: Groups<'_, Pointer> = smallvec![(root.to, &keys[..])];
        let mut pages: Groups<'_, &Page> = Groups::new();
        for level in (0..=root.level).rev() {
            for (at, keys) in pointers.drain(..) {
                let Some(page) = cache.peek(at) else { continue };
                let dense = level == 1 && keys.len() >= DENSE_KEYS;
                page.prefetch(0..if dense { PAGE_BYTES } else { LABELS_END });
                pages.push((page, keys));
            }
            for (page, keys) in pages.drain(..) {
                if page.is_leaf() {
                    keys.iter().for_each(|key| page.prefetch_candidate(key));
                } else {
                    share_out(page, keys, &mut pointers);
                }
            }
        }
    }
}

/// Groups `keys` by the children of `branch`.
fn share_out<'k>(branch: &Page, mut keys: &'k [&'k [u8]], children: &mut Groups<'k, Pointer>) {
    while let [first, rest @ ..] = keys {
        // A key that is a separator needs no page below it.
        let Err(above) = branch.search(first) else {
            keys = rest;
            continue;
        };
        let within = |key: &[u8]| above == branch.len() || branch.compare(above, key).is_gt();
        let count = match rest {
            [second, ..] if !within(second) => 0,
            [.., last] if within(last) => rest.len(),
            _ => rest.partition_point(|key| within(key)),
        };
        children.push((branch.pointer(above - 1), &keys[..=count]));
        keys = &rest[count..];
    }
}
