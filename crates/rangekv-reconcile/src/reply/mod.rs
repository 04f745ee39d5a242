//! Answers the questions of one frame, in one ascending pass over the set: steps 2 and 3 of the
//! paper's Protocol 1.
//!
//! The first open question is always answered, at least in part. When the frame is full, all that
//! is left becomes one fingerprint for the rest of the scope. So two bounded sides never wait for
//! each other, and the lowest open range always shrinks.
//!
//! The recursion ends in a list of items or of ids, or in a sketch. A list of ids is answered whole
//! or not at all, so both sides learn of a difference together.

mod forecast;
mod lookahead;
mod sketches;

use std::ops::{ControlFlow, Range};

use crate::answers::Findings;
use crate::codec::put_string;
use crate::frame::{self, Body, Frame, Header, ID_BYTES, Id, MAX_LIST_ITEMS};
use crate::frame_builder::{FrameBuilder, Sent};
use crate::salt::Salt;
use crate::scope::{ItemScope, Span};
use crate::sketch::{MAX_SCAN_ITEMS, Sample};
use crate::{Anchor, Config, Error, MAX_ITEM_BYTES, Set, surplus};

use forecast::Forecast;
use lookahead::Lookahead;
use sketches::Decoded;

/// Breaks with the bound from which there was no room to answer.
type Step<S> = Result<ControlFlow<Vec<u8>>, Error<<S as Set>::Error>>;

pub(crate) struct Reply<'a, S> {
    set: &'a mut S,
    config: &'a Config,
    branching: u64,
    salt: Salt,
    rng: &'a mut fastrand::Rng,
    findings: &'a mut Findings,
    builder: FrameBuilder,
    /// Only with [`Anchor::Sketch`].
    forecast: Option<Forecast<'a>>,
    sample: Sample,
    decoded: Option<Decoded>,
    /// Scratch space, empty between ranges.
    label: Vec<u8>,
}

impl<'a, S: Set> Reply<'a, S> {
    pub fn new(
        set: &'a mut S,
        config: &'a Config,
        salt: Salt,
        rng: &'a mut fastrand::Rng,
        findings: &'a mut Findings,
    ) -> Self {
        Self {
            set,
            config,
            branching: config.branching,
            salt,
            rng,
            findings,
            builder: FrameBuilder::new(config.frame_bytes),
            forecast: None,
            sample: Sample::default(),
            decoded: None,
            label: Vec::new(),
        }
    }

    /// Makes the initiator's first frame. An empty range is listed, which lets the peer send all
    /// that it has at once.
    pub fn open(mut self, header: Header<'_>) -> Result<(Vec<u8>, Sent), Error<S::Error>> {
        for span in self.config.scope.spans() {
            check_length(span.from)?;
            check_length(span.to.unwrap_or_default())?;
            let (ranks, wide) = self.wide_fingerprint(span)?;
            let body = match self.config.anchor {
                _ if !ranks.is_empty() => Body::Wide(wide),
                Anchor::Items => Body::Items { items: &[], reply: false },
                Anchor::Ids | Anchor::Sketch => Body::Ids(0),
            };
            self.builder.push(span, ranks, body);
        }
        Ok(self.builder.finish(header))
    }

    /// Answers a frame that has been checked. `failures` counts our sketches that did not decode.
    pub fn answer(
        mut self,
        frame: &Frame<'_>,
        scope: &ItemScope,
        header: Header<'_>,
        failures: u32,
    ) -> Result<(Vec<u8>, Sent), Error<S::Error>> {
        if self.config.leaps && frame.header.opening.is_some() {
            self.branching = self.branching.pow(2).min(256);
        }
        if frame.header.sketched {
            self.decode_sketch(frame)?;
        }
        if self.config.anchor == Anchor::Sketch {
            self.plan(frame)?;
        }
        if let ControlFlow::Break(bound) = self.answer_parts(frame)? {
            for span in scope.rest(&bound) {
                let (ranks, wide) = self.wide_fingerprint(span)?;
                self.builder.push(span, ranks, Body::Wide(wide));
            }
        }
        self.sketch_long_lists(failures);
        let decoded = self.decoded.as_ref().map(Decoded::answer);
        Ok(self.builder.finish(Header { decoded, ..header }))
    }

    fn answer_parts(&mut self, frame: &Frame<'_>) -> Step<S> {
        let (mut reader, mut trailer) = (frame.reader(), frame.trailer);
        let mut flow = ControlFlow::Continue(());
        let mut lookahead = Lookahead::new(frame.reader());
        while let Some(body) = reader.next()? {
            if flow.is_continue() {
                lookahead.step(self.set)?;
            }
            let span = reader.span();
            let sketched = frame.header.sketched && matches!(body, Body::Ids(1..));
            // A decoded sketch is answered as a whole, even once the frame is full.
            if let Some(decoded) = self.decoded.as_mut().filter(|_| sketched) {
                if decoded.next_range_lacks() {
                    self.builder.expect(span);
                }
                continue;
            }
            flow = match body {
                _ if flow.is_break() || !body.is_question() => continue,
                Body::Items { items, .. } => self.answer_items(span, items)?,
                Body::Ids(count) if !sketched => {
                    let ids = trailer.bytes(count * ID_BYTES, "list of ids")?;
                    self.answer_ids(span, ids.as_chunks().0)?
                }
                _ => match self.compare(span, body)? {
                    Some(ranks) => self.descend(span, ranks)?,
                    None => continue,
                },
            };
        }
        Ok(flow)
    }

    /// Our ranks in `span`, unless `body` is a fingerprint that equals ours.
    fn compare(
        &mut self,
        span: Span<'_>,
        body: Body<'_>,
    ) -> Result<Option<Range<u64>>, Error<S::Error>> {
        let (ranks, equal) = match body {
            Body::Wide(theirs) => {
                let (ranks, ours) = self.wide_fingerprint(span)?;
                (ranks, ours == theirs)
            }
            Body::Fingerprint(theirs) => {
                let ranks = self.summarize(span)?;
                let equal = self.salt.fingerprint(&mut self.label, count(&ranks)) == theirs;
                self.sample.record(equal, count(&ranks));
                (ranks, equal)
            }
            _ => (self.ranks(span)?, false),
        };
        Ok((!equal).then_some(ranks))
    }

    /// Lists a range that differs, or splits it.
    fn descend(&mut self, span: Span<'_>, ranks: Range<u64>) -> Step<S> {
        let (items, is_sketching) = (count(&ranks), self.builder.cells.is_some());
        let forecast = self.forecast.as_ref().filter(|_| !is_sketching);
        let pieces = forecast.map(|forecast| forecast.cheapest(items).0);
        let most_listed = if is_sketching { MAX_SCAN_ITEMS } else { self.config.listed_items() };
        if pieces.map_or(items <= most_listed, |pieces| pieces == 1)
            && self.list(span, ranks.clone())?
        {
            return Ok(ControlFlow::Continue(()));
        }
        if items <= 1 {
            return Ok(ControlFlow::Break(span.from.to_vec()));
        }
        self.split(span, ranks, pieces.unwrap_or_else(|| self.config.usual_pieces(items)))
    }

    /// Splits a range into `enough` pieces, as far as the branching allows.
    fn split(&mut self, span: Span<'_>, mut ranks: Range<u64>, enough: u64) -> Step<S> {
        let mut pieces = enough.clamp(2, self.branching).min(count(&ranks));
        let step = count(&ranks) / pieces;
        // Only the last split may be very uneven, or the descent would grow deeper.
        let slack = if enough < self.branching { step / 2 } else { step / 4 };
        let (mut from, mut bound) = (span.from.to_vec(), Vec::new());
        while !ranks.is_empty() {
            let end = self.next_piece(&ranks, pieces, slack)?;
            let mut to = span.to;
            if end < ranks.end {
                bound.clear();
                self.set.bound(end, &mut bound).map_err(Error::Set)?;
                to = Some(check_length(&bound)?);
            }
            if !self.send_piece(Span { from: &from, to }, ranks.start..end)? {
                return Ok(ControlFlow::Break(from));
            }
            std::mem::swap(&mut from, &mut bound);
            ranks.start = end;
            // Rounding up to page boundaries can use up the items before the pieces.
            pieces = (pieces - 1).min((count(&ranks) + step / 2) / step).max(1);
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Summarises the first of so many `pieces` of `ranks`, and returns where it ends.
    fn next_piece(
        &mut self,
        ranks: &Range<u64>,
        pieces: u64,
        slack: u64,
    ) -> Result<u64, Error<S::Error>> {
        let mut length = count(ranks).div_ceil(pieces);
        if self.config.shift_splits && pieces > 1 {
            length = self.rng.u64(length - length / 8..=length + length / 8);
        }
        let slack = slack.min(length - 1).min((count(ranks) - length).saturating_sub(1));
        let piece = ranks.start..ranks.start + length;
        self.set.summarize_near(piece, slack, &mut self.label).map_err(Error::Set)
    }

    /// Sends the piece just summarised, if there is room.
    fn send_piece(&mut self, span: Span<'_>, ranks: Range<u64>) -> Result<bool, Error<S::Error>> {
        let fingerprint = self.salt.fingerprint(&mut self.label, count(&ranks));
        if count(&ranks) == 1 && self.config.anchor == Anchor::Items {
            return self.list(span, ranks);
        }
        let fits = self.builder.fits(span, 0);
        if fits {
            self.builder.push(span, ranks, Body::Fingerprint(fingerprint));
        }
        Ok(fits)
    }

    /// Lists our items in `span`, if there is room.
    fn list(&mut self, span: Span<'_>, ranks: Range<u64>) -> Result<bool, Error<S::Error>> {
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
    fn answer_items(&mut self, span: Span<'_>, theirs: &[u8]) -> Step<S> {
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
    fn answer_ids(&mut self, span: Span<'_>, theirs: &[Id]) -> Step<S> {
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

    /// Leaves the label of `span` in `self.label`.
    fn summarize(&mut self, span: Span<'_>) -> Result<Range<u64>, Error<S::Error>> {
        self.set.summarize(span.from, span.to, &mut self.label).map_err(Error::Set)
    }

    fn ranks(&mut self, span: Span<'_>) -> Result<Range<u64>, Error<S::Error>> {
        let ranks = self.summarize(span)?;
        self.label.clear();
        Ok(ranks)
    }

    fn wide_fingerprint(&mut self, span: Span<'_>) -> Result<(Range<u64>, u128), Error<S::Error>> {
        let ranks = self.summarize(span)?;
        let fingerprint = self.salt.wide_fingerprint(&mut self.label, count(&ranks));
        Ok((ranks, fingerprint))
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

fn count(ranks: &Range<u64>) -> u64 {
    ranks.end - ranks.start
}

fn check_length<E>(item: &[u8]) -> Result<&[u8], Error<E>> {
    match item.len() {
        ..=MAX_ITEM_BYTES => Ok(item),
        bytes => Err(Error::ItemTooLong(bytes)),
    }
}
