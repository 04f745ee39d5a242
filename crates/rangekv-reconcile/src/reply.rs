//! Answers the questions of one frame, in one ascending pass over the set: steps 2 and 3 of the
//! paper's Protocol 1.
//!
//! The first open question is always answered, at least in part. When the frame is full, all that
//! is left becomes one fingerprint for the rest of the scope. So two bounded sides never wait for
//! each other, and the lowest open range always shrinks.

mod forecast;
mod lists;
mod lookahead;
mod sketches;

use std::ops::{ControlFlow, Range};

use crate::answers::Findings;
use crate::frame::{Body, Frame, Header, ID_BYTES};
use crate::frame_builder::{FrameBuilder, Sent};
use crate::salt::Salt;
use crate::scope::{ItemScope, Span};
use crate::sketch::{MAX_SCAN_ITEMS, Sample};
use crate::{Anchor, Config, Error, MAX_ITEM_BYTES, Set};

use forecast::Forecast;
use lookahead::Lookahead;
use sketches::Decoded;

/// Breaks with the bound from which there was no room to answer.
type Step<S> = Result<ControlFlow<Vec<u8>>, Error<<S as Set>::Error>>;

pub(crate) struct Reply<'a, S> {
    set: &'a mut S,
    config: &'a Config,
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
        let mut pieces = enough.clamp(2, self.config.branching).min(count(&ranks));
        let step = count(&ranks) / pieces;
        // Only the last split may be very uneven, or the descent would grow deeper.
        let slack = if enough < self.config.branching { step / 2 } else { step / 4 };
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

fn count(ranks: &Range<u64>) -> u64 {
    ranks.end - ranks.start
}

fn check_length<E>(item: &[u8]) -> Result<&[u8], Error<E>> {
    match item.len() {
        ..=MAX_ITEM_BYTES => Ok(item),
        bytes => Err(Error::ItemTooLong(bytes)),
    }
}
