//! The recursion anchors that list a range, by its items or by their ids, and the answers to them.
//!
//! A list of ids is answered whole or not at all, so both sides learn of a difference together.

use std::ops::{ControlFlow, Range};

use super::{Reply, Step, check_length, count};
use crate::codec::put_string;
use crate::frame::{self, Body, Id, MAX_LIST_ITEMS};
use crate::scope::Span;
use crate::{Anchor, Error, MAX_ITEM_BYTES, Set, surplus};

impl<S: Set> Reply<'_, S> {
    /// Lists our items in `span`, if there is room.
    pub(super) fn list(
        &mut self,
        span: Span<'_>,
        ranks: Range<u64>,
    ) -> Result<bool, Error<S::Error>> {
        if self.config.anchor == Anchor::Items {
            return self.list_items(span, ranks);
        }
        let count = count(&ranks) as usize;
        let fits = self.builder.fits_ids(span, count);
        if fits {
            let visit = &mut |identity: &[u8]| self.builder.ids.push(self.salt.id(identity));
            self.set.identify(ranks.clone(), visit).map_err(Error::Set)?;
            self.builder.push(span, ranks, Body::Ids(count));
        }
        Ok(fits)
    }

    fn list_items(&mut self, span: Span<'_>, ranks: Range<u64>) -> Result<bool, Error<S::Error>> {
        let mut items = Vec::new();
        for rank in ranks.clone() {
            let item = self.set.item(rank).map_err(Error::Set)?.unwrap_or_default();
            put_string(&mut items, check_length(item)?);
        }
        let fits = self.builder.fits(span, items.len());
        if fits {
            self.builder.push(span, ranks, Body::Items { items: &items, reply: false });
        }
        Ok(fits)
    }

    /// Takes the peer's items that we lack, and sends as many as fit of ours that it lacks.
    pub(super) fn answer_items(&mut self, span: Span<'_>, theirs: &[u8]) -> Step<S> {
        let ranks = self.ranks(span)?;
        let mut theirs = frame::items(theirs).peekable();
        let (mut items, mut stop) = (Vec::new(), None);
        for rank in ranks.clone() {
            let ours = self.set.item(rank).map_err(Error::Set)?.unwrap_or_default();
            while let Some(item) = theirs.next_if(|item| *item < ours) {
                self.findings.received.push(item.to_vec());
            }
            if theirs.next_if_eq(&check_length(ours)?).is_some() {
                continue;
            }
            // The part may have to end at the next item, however long that is.
            let open = Span { to: None, ..span };
            if !self.builder.fits(open, items.len() + ours.len() + MAX_ITEM_BYTES) {
                stop = Some(ours.to_vec());
                break;
            }
            put_string(&mut items, ours);
        }
        if !items.is_empty() {
            let answered = Span { to: stop.as_deref().or(span.to), ..span };
            self.builder.push(answered, ranks, Body::Items { items: &items, reply: true });
        }
        Ok(match stop {
            Some(bound) => ControlFlow::Break(bound),
            None => {
                self.findings.received.extend(theirs.map(<[u8]>::to_vec));
                ControlFlow::Continue(())
            }
        })
    }

    /// Notes our items that the peer lacks, and tells it which of its own we lack.
    pub(super) fn answer_ids(&mut self, span: Span<'_>, theirs: &[Id]) -> Step<S> {
        let bitmap_bytes = theirs.len().div_ceil(8);
        if !theirs.is_empty() && !self.builder.fits(span, bitmap_bytes) {
            return Ok(ControlFlow::Break(span.from.to_vec()));
        }
        let ranks = self.ranks(span)?;
        let runs = &mut self.findings.surplus;
        if theirs.is_empty() {
            surplus::extend(runs, ranks, false);
            return Ok(ControlFlow::Continue(()));
        }
        let mut comparison = Comparison::new(theirs, ranks.start);
        let visit = &mut |identity: &[u8]| comparison.step(self.salt.id(identity).to_le_bytes());
        self.set.identify(ranks.clone(), visit).map_err(Error::Set)?;
        comparison.skip_to(theirs.len());

        let bits = &comparison.lacking[..bitmap_bytes];
        let lacks = bits.iter().any(|&byte| byte != 0);
        if lacks {
            let contested = !comparison.surplus.is_empty();
            self.builder.push(span, ranks, Body::Lacking { bits, contested });
        }
        for run in comparison.surplus {
            surplus::extend(runs, run.ranks, lacks);
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Lines our ids up with the peer's. The items that both hold come in the same order on both sides,
/// so the search never looks back.
struct Comparison<'a> {
    theirs: &'a [Id],
    next: usize,
    rank: u64,
    lacking: [u8; MAX_LIST_ITEMS / 8],
    surplus: Vec<surplus::Surplus>,
}

impl<'a> Comparison<'a> {
    fn new(theirs: &'a [Id], rank: u64) -> Self {
        Self { theirs, next: 0, rank, lacking: [0; _], surplus: Vec::new() }
    }

    #[inline]
    fn step(&mut self, ours: Id) {
        match self.theirs[self.next..].iter().position(|id| *id == ours) {
            Some(offset) => {
                self.skip_to(self.next + offset);
                self.next += 1;
            }
            None => surplus::extend(&mut self.surplus, self.rank..self.rank + 1, false),
        }
        self.rank += 1;
    }

    #[inline]
    fn skip_to(&mut self, index: usize) {
        for skipped in self.next..index {
            self.lacking[skipped / 8] |= 1 << (skipped % 8);
        }
        self.next = index;
    }
}
