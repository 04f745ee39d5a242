//! Long moves of a cursor. Each climbs only as far as the lowest page that holds its target, then
//! descends; a forward move may gather the labels that it passes (the paper's Algorithm 2).

use super::{Frame, PageCursor};
use crate::label::Counts;
use crate::{Label, Result, Summary};

/// The label gathered so far, if one is wanted.
type Gathered<'a> = Option<&'a mut Label>;

impl PageCursor {
    /// Moves, either way, to just before the first entry whose key is at least `key`.
    pub fn seek(&mut self, key: &[u8]) -> Result<()> {
        if key.is_empty() {
            self.seek_edge(false);
            return Ok(());
        }
        self.enter_root()?;
        let starts_after =
            |frame: &Frame| (frame.index > 0).then(|| frame.page.compare(frame.index, key).is_gt());
        let depth = self.depth_within(starts_after).min(self.depth_below(key));
        self.position.path.truncate(depth);
        self.descend_to(key, None)
    }

    /// Moves to the end of the tree.
    pub fn seek_end(&mut self) {
        self.seek_edge(true);
    }

    /// Moves forward over the entries below `bound`, or over all, and summarises them.
    pub fn advance_to(&mut self, bound: Option<&[u8]>) -> Result<Summary> {
        if bound.is_none() && self.rank() == 0 {
            self.seek_end();
            return Ok(self.root.summary.clone());
        }
        self.gather(|cursor, label| match bound {
            Some([]) => Ok(()),
            Some(key) => {
                cursor.climb(cursor.depth_below(key), label);
                cursor.descend_to(key, Some(label))
            }
            None => {
                cursor.climb(1, label);
                cursor.pass(
                    cursor.position.path.last().map_or(0, |root| root.page.len()),
                    Some(label),
                );
                Ok(())
            }
        })
    }

    /// Moves forward to about `rank`, and summarises the entries passed. Of the gaps within `slack`
    /// of `rank`, it takes one as high in the tree as there is, so as to enter fewer pages.
    /// It passes at least one entry if `rank` lies ahead.
    pub fn advance_near(&mut self, rank: u64, slack: u64) -> Result<Summary> {
        let (start, rank) = (self.rank(), rank.min(self.root.summary.count));
        let near = rank.saturating_sub(slack).max(start + 1)..=rank.saturating_add(slack);
        self.gather(|cursor, label| {
            let mut depth = 0;
            while let Some(frame) = cursor.position.path.get(depth).filter(|_| rank > start) {
                depth += 1;
                let rank_of = |gap| frame.before.all + frame.page.rank_of(gap);
                // The item that holds the last entry to pass, and the gaps on its two sides.
                let item =
                    first_gap(frame.index + 1, frame.page.len(), |gap| rank_of(gap) >= rank) - 1;
                let gaps = [item + 1, item].into_iter().filter(|&gap| near.contains(&rank_of(gap)));
                let stop = gaps.min_by_key(|&gap| rank_of(gap).abs_diff(rank));
                if stop.is_none() && item == frame.index && depth < cursor.position.path.len() {
                    continue;
                }
                cursor.climb(depth, label);
                cursor.pass(stop.unwrap_or(item), Some(label));
                if stop.is_some() {
                    break;
                }
                cursor.descend()?;
            }
            Ok(())
        })
    }

    #[inline]
    fn gather(
        &mut self,
        advance: impl FnOnce(&mut Self, &mut Label) -> Result<()>,
    ) -> Result<Summary> {
        self.enter_root()?;
        self.summarises = true;
        let (start, mut label) = (self.counts(), self.snapshot.pager().identity.clone());
        advance(self, &mut label)?;
        Ok(Summary::new(label, self.counts() - start))
    }

    pub(super) fn seek_edge(&mut self, end: bool) {
        let at_edge = self.rank() == if end { self.root.summary.count } else { 0 };
        if !at_edge {
            self.position.past_root = end;
            self.position.path.truncate(1);
            if let Some(root) = self.position.path.first_mut() {
                root.index = if end { root.page.len() } else { 0 };
            }
        }
    }

    /// How much of the path lies over a target. `outside` says whether the target is beyond the
    /// child that a frame goes through, or `None` if that child's bound is its parent's.
    #[inline]
    fn depth_within(&self, outside: impl Fn(&Frame) -> Option<bool>) -> usize {
        let path = &self.position.path;
        let mut depth = path.len();
        for (above, frame) in path.iter().enumerate().rev().skip(1) {
            match outside(frame) {
                Some(true) => depth = above + 1,
                Some(false) => break,
                None => {}
            }
        }
        depth
    }

    /// How much of the path has an upper bound above `key`.
    fn depth_below(&self, key: &[u8]) -> usize {
        self.depth_within(|Frame { page, index, .. }| {
            (index + 1 < page.len()).then(|| page.compare(index + 1, key).is_le())
        })
    }

    /// Passes the rest of each page below `depth`.
    #[inline]
    fn climb(&mut self, depth: usize, label: &mut Label) {
        while let Some(frame) =
            self.position.path.last().filter(|_| self.position.path.len() > depth)
        {
            self.pass(frame.page.len(), Some(label));
            self.position.path.pop();
            self.skip_item();
        }
    }

    /// Moves to gap `index` of the last page.
    #[inline]
    fn pass(&mut self, index: usize, label: Gathered<'_>) {
        let Some(frame) = self.position.path.last_mut() else { return };
        if let Some(label) = label.filter(|_| index > frame.index) {
            self.snapshot.pager().monoid.fold(label, frame.page.labels(frame.index..index));
        }
        frame.index = index;
    }

    /// Goes down to `key` from the last page. While gathering, it never moves back.
    fn descend_to(&mut self, key: &[u8], mut label: Gathered<'_>) -> Result<()> {
        while let Some(Frame { page, index, .. }) = self.position.path.last() {
            let (target, arrived) = match page.search(key) {
                Ok(gap) => (gap, true),
                Err(gap) if page.is_leaf() => (gap, true),
                Err(above) => (above - 1, false),
            };
            if label.is_some() && target < *index {
                break;
            }
            self.pass(target, label.as_deref_mut());
            if arrived {
                break;
            }
            self.descend()?;
        }
        Ok(())
    }

    /// Moves to just before the entry that takes the `measure` past `rank`. Unless that must be
    /// the very next entry, it stops at the first gap on the way down whose measure is `rank`.
    pub(super) fn select(
        &mut self,
        rank: u64,
        measure: fn(Counts) -> u64,
        enter_leaf: bool,
    ) -> Result<()> {
        if rank >= measure(self.root.link().counts) {
            self.seek_end();
            return Ok(());
        }
        self.enter_root()?;
        let holds = |frame: &&Frame| {
            (measure(frame.before)..measure(frame.before + frame.page.counts())).contains(&rank)
        };
        let depth = self.position.path.iter().take_while(holds).count();
        self.position.path.truncate(depth);
        while let Some(Frame { page, before, .. }) = self.position.path.last() {
            let at = |gap| measure(*before + page.counts_before(gap));
            let item = first_gap(1, page.len(), |gap| at(gap) > rank) - 1;
            let arrived = page.is_leaf() || !enter_leaf && at(item) == rank;
            self.pass(item, None);
            if arrived {
                break;
            }
            self.descend()?;
        }
        Ok(())
    }
}

/// The first of `low..high` that is `reached`, or `high`. All after it must be reached too.
#[inline]
pub(crate) fn first_gap(mut low: usize, mut high: usize, reached: impl Fn(usize) -> bool) -> usize {
    while low < high {
        let middle = low.midpoint(high);
        if reached(middle) { high = middle } else { low = middle + 1 }
    }
    high
}
