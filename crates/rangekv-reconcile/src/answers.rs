//! Checks a peer's frame against the one that we sent, and takes in the answers that it holds.
//!
//! This runs before the set is read, so a frame that gets past it only asks about ranges that we
//! left open, in ways that the protocol allows.

use crate::codec::Input;
use crate::frame::{self, Body, Bounds, Frame, ID_BYTES, Id, MAX_LIST_ITEMS};
use crate::frame_builder::Sent;
use crate::scope::ItemScope;
use crate::sketch::{MAX_SKETCH_IDS, locate};
use crate::surplus::{self, Surplus};
use crate::{Anchor, Config, Violation};

/// What one frame taught us.
#[derive(Default)]
pub(crate) struct Findings {
    pub surplus: Vec<Surplus>,
    pub received: Vec<Vec<u8>>,
}

/// Checks that the parts suit our anchor and account for the trailer. Returns whether any is a
/// question.
pub(crate) fn check_shape(frame: &Frame<'_>, anchor: Anchor) -> Result<bool, Violation> {
    let sketched = frame.header.sketched;
    let (mut reader, mut ids, mut asks) = (frame.reader(), 0, false);
    while let Some(body) = reader.next()? {
        asks |= body.is_question();
        match (body, anchor == Anchor::Items) {
            (Body::Items { .. }, false) | (Body::Ids(_) | Body::Lacking { .. }, true) => {
                return Err(Violation::Mismatch("anchor"));
            }
            (Body::Ids(count), _) => {
                ids += count;
                if ids > MAX_SKETCH_IDS || (!sketched && count > MAX_LIST_ITEMS) {
                    return Err(Violation::Oversized("list of ids"));
                }
            }
            _ => {}
        }
    }
    let accounted = if sketched { ids > 0 } else { frame.trailer.0.len() == ids * ID_BYTES };
    accounted.then_some(asks).ok_or(Violation::Malformed("list of ids"))
}

/// The scope that the initiator's first frame names.
pub(crate) fn opening_scope(frame: &Frame<'_>, config: &Config) -> Result<ItemScope, Violation> {
    let (mut reader, mut scope, mut spans) = (frame.reader(), ItemScope::default(), 0);
    while let Some(body) = reader.next()? {
        spans += 1;
        let opens =
            matches!(body, Body::Wide(_) | Body::Ids(0) | Body::Items { items: [], reply: false });
        if !opens || spans > ItemScope::MAX_SPANS {
            return Err(Violation::Malformed("opening frame"));
        }
        if !config.scope.covers(reader.span()) {
            return Err(Violation::OutOfScope);
        }
        scope.push(reader.span());
    }
    if spans == 0 || frame.header.decoded.is_some() {
        return Err(Violation::Malformed("opening frame"));
    }
    Ok(scope)
}

/// Matches each part of `frame` with the question in `sent` that it answers.
pub(crate) fn absorb(
    frame: &Frame<'_>,
    sent: &Sent,
    scope: &ItemScope,
) -> Result<Findings, Violation> {
    let mut findings = Findings::default();
    if let Some((ids, contested)) = frame.header.decoded {
        findings.surplus = decoded_surplus(sent, ids, contested)?;
    }
    let sketch_failed = sent.sketched.is_some() && frame.header.decoded.is_none();
    let mut questions = Questions::new(sent);
    let (mut reader, mut gave_up) = (frame.reader(), false);
    while let Some(body) = reader.next()? {
        let span = reader.span();
        if !scope.covers(span) {
            return Err(Violation::OutOfScope);
        }
        let asked = questions.reach(span.from)?;
        let question = questions.bounds.span();
        if let Body::Wide(_) = body {
            // The rest of the scope starts at a question that the peer had no room to answer.
            gave_up |=
                asked.is_some_and(|asked| asked.is_question()) && question.contains(span.from);
            if gave_up {
                continue;
            }
        }
        match (asked.filter(|_| !gave_up && question.covers(span)), body) {
            (Some(Body::Fingerprint(_) | Body::Wide(_)), Body::Fingerprint(_) | Body::Ids(_))
            | (Some(Body::Fingerprint(_) | Body::Wide(_)), Body::Items { reply: false, .. }) => {}
            (Some(Body::Ids(1..)), Body::Fingerprint(_) | Body::Ids(_)) if sketch_failed => {}
            (Some(Body::Items { reply: false, .. }), Body::Items { items, reply: true }) => {
                findings.received.extend(frame::items(items).map(<[u8]>::to_vec));
            }
            (Some(Body::Ids(count)), Body::Lacking { bits, contested })
                if question == span && sent.sketched.is_none() =>
            {
                let first = sent.listed[questions.lists - 1].start;
                for index in set_bits(bits, count)? {
                    surplus::extend(
                        &mut findings.surplus,
                        first + index..first + index + 1,
                        contested,
                    );
                }
            }
            _ => return Err(Violation::Unasked("a range")),
        }
    }
    Ok(findings)
}

/// A walk over the parts that we sent.
struct Questions<'a> {
    input: Input<'a>,
    bounds: Bounds,
    current: Option<Body<'a>>,
    /// How many lists of ids have been reached.
    lists: usize,
}

impl<'a> Questions<'a> {
    fn new(sent: &'a Sent) -> Self {
        Self { input: Input(&sent.parts), bounds: Bounds::default(), current: None, lists: 0 }
    }

    /// Moves to the first part that ends above `bound`.
    fn reach(&mut self, bound: &[u8]) -> Result<Option<Body<'a>>, Violation> {
        while self.current.is_none() || self.bounds.span().is_below(bound) {
            self.current = self.bounds.read(&mut self.input)?;
            match self.current {
                Some(Body::Ids(_)) => self.lists += 1,
                Some(_) => {}
                None => break,
            }
        }
        Ok(self.current)
    }
}

fn set_bits(bits: &[u8], count: usize) -> Result<impl Iterator<Item = u64>, Violation> {
    let is_set = move |index: &usize| bits[index / 8] >> (index % 8) & 1 == 1;
    if bits.len() != count.div_ceil(8) || (count..bits.len() * 8).any(|index| is_set(&index)) {
        return Err(Violation::Malformed("bitmap"));
    }
    Ok((0..count).filter(is_set).map(|index| index as u64))
}

fn decoded_surplus(
    sent: &Sent,
    lacking: &[Id],
    contested: bool,
) -> Result<Vec<Surplus>, Violation> {
    let unasked = Violation::Unasked("an answer to a sketch");
    let ours = sent.sketched.as_ref().ok_or(unasked)?;
    let (positions, unknown) =
        locate(ours, lacking.iter().map(|id| u64::from_le_bytes(*id)).collect());
    if !unknown.is_empty() {
        return Err(unasked);
    }
    let mut runs = Vec::new();
    for rank in surplus::ranks_at(&sent.listed, &positions) {
        surplus::extend(&mut runs, rank..rank + 1, contested);
    }
    Ok(runs)
}
