//! Finding a key in a page: by its prefix, then by the heads, and only then in the cells.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Page, common_prefix, head, span};

impl Page {
    /// How the key of item `index` compares with `key`.
    #[inline]
    pub fn compare(&self, index: usize, key: &[u8]) -> Ordering {
        match self.strip_prefix(key) {
            Ok(rest) => {
                let heads = u32::from_le_bytes(self.heads()[index]).cmp(&head(rest));
                heads.then_with(|| self.cell(index).suffix.cmp(rest))
            }
            Err(order) => order,
        }
    }

    /// The rest of `key`, or else how all keys of the page compare with it.
    #[inline]
    fn strip_prefix<'k>(&self, key: &'k [u8]) -> Result<&'k [u8], Ordering> {
        let prefix = self.prefix();
        let common = common_prefix(prefix, key);
        if common == prefix.len() {
            return Ok(&key[common..]);
        }
        Err(prefix.get(common).cmp(&key.get(common)))
    }

    /// The items that the heads cannot tell from `key`, and the key without the prefix.
    #[inline(always)]
    fn candidates<'k>(&self, key: &'k [u8]) -> (Range<usize>, &'k [u8]) {
        let (first, heads) = (self.first_keyed(), self.heads());
        let rest = match self.strip_prefix(key) {
            Ok(rest) => rest,
            Err(Ordering::Greater) => return (first..first, key),
            Err(_) => return (heads.len()..heads.len(), key),
        };
        // Counting has no branch to mispredict, compiles to vector code, and lets all of the
        // heads' cache lines load at once.
        let wanted = head(rest);
        let count = |(below, equal): (u32, u32), head: &[u8; 4]| {
            let head = u32::from_le_bytes(*head);
            (below + u32::from(head < wanted), equal + u32::from(head == wanted))
        };
        let (below, equal) = heads[first..].iter().fold((0, 0), count);
        let start = first + below as usize;
        (start..start + equal as usize, rest)
    }

    /// Prefetches the cell that a search for `key` would compare first.
    pub fn prefetch_candidate(&self, key: &[u8]) {
        let (items, rest) = self.candidates(key);
        if !items.is_empty() {
            let start =
                span(self.layout.cells, 1, self.cell_span(items.start.midpoint(items.end)).0).start;
            [start, start + 1 + rest.len()].into_iter().for_each(|at| self.prefetch(at..at + 1));
        }
    }

    /// The item with this key, or else the first with a greater one.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (Range { start: mut low, end: mut high }, rest) = self.candidates(key);
        while low < high {
            let middle = low.midpoint(high);
            match self.cell(middle).suffix.cmp(rest) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The child of a branch whose range holds `key`.
    #[inline]
    pub fn child_for(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|above| above - 1)
    }
}
