//! The turns of a sync, message by message.
//!
//! A side answers the peer's ranges only after it has sent the surplus that they showed. That keeps
//! the work in hand bounded, and lets the peer check each record against its own last ranges.

mod closing;
mod opening;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

pub(super) use self::opening::check_options;
use super::context::Context;
use super::differences::Differences;
use super::forest::split_item;
use super::frames::{MAX_PIECE_BYTES, Message, MessageKind};
use super::ledger::{Ending, MAX_END_BYTES};
use super::receiver::Receiver;
use super::records::{MAX_RECORDS_BYTES, RecordReader, Verdict};
use super::sender::Sender;
use super::strays::Strays;
use crate::error::{Error, Result};
use crate::report::Side;

/// The limit on the reconciler's frames: half a million ids.
pub(super) const MAX_RANGES_BYTES: usize = 4 << 20;

/// A descent settles nothing until it ends. After this many turns that no longer counts as
/// progress, so the caller's time-out starts to run.
const PATIENT_TURNS: u32 = 8;
/// Far more turns than any descent takes.
const MAX_FRUITLESS_TURNS: u32 = 256;

pub(super) struct Exchange {
    pub context: Context,
    sender: Sender,
    receiver: Receiver,
    /// Only for the initiator of a diff.
    differences: Option<Differences>,
    strays: Option<Strays>,
    /// Our hello or welcome, until it is sent.
    greeting: Option<Message>,
    /// The reconciler's frame, until it is sent.
    ranges: Option<Vec<u8>>,
    /// The last item of the peer's surplus since its last ranges.
    last_item: Vec<u8>,
    /// The kind of the last message in the peer's current turn.
    last_kind: Option<MessageKind>,
    greeted: bool,
    /// Whether our current turn cannot be the last.
    wants_reply: bool,
    /// The differing records known of: our surplus, and what has come of the peer's.
    found: u64,
    /// The records dealt with and the items settled, when the peer's last turn ended.
    milestone: (u64, u64),
    fruitless_turns: u32,
}

impl Exchange {
    /// The next message of our turn, with how the turn ends if that is its last.
    pub fn next_message(&mut self) -> Result<(Message, Option<Ending>)> {
        if let Some(message) = self.next_content()? {
            return Ok((message, None));
        }
        let awaits_welcome = self.context.terms.hands_over() && !self.greeted;
        let ending = if self.sender.has_more() || awaits_welcome {
            Ending::More
        } else if self.wants_reply
            || self.context.terms.peer_ends()
            || !self.is_compared()
            || self.has_postponed()
        {
            Ending::Reply
        } else {
            self.conclude()?;
            Ending::Final
        };
        self.wants_reply = false;
        Ok((Message::new(MessageKind::End, self.context.ledger.encode_end(ending)), Some(ending)))
    }

    fn next_content(&mut self) -> Result<Option<Message>> {
        if let Some(greeting) = self.greeting.take() {
            return Ok(Some(greeting));
        }
        if let Some((verdicts, demanding)) = self.receiver.take_verdicts() {
            self.wants_reply |= demanding;
            return Ok(Some(Message::new(MessageKind::Verdicts, verdicts)));
        }
        if let Some(records) = self.sender.next_requested(&mut self.context)? {
            self.wants_reply = true;
            return Ok(Some(Message::new(MessageKind::Requested, records)));
        }
        if let Some(records) = self.sender.next_records(&mut self.context)? {
            self.wants_reply |= !self.context.terms.is_diff();
            return Ok(Some(Message::new(MessageKind::Records, records)));
        }
        let Some(ranges) = self.ranges.take_if(|_| !self.sender.has_more()) else {
            return Ok(None);
        };
        self.wants_reply |=
            self.context.reconciler.expects_items() && self.context.terms.sends(Side::There);
        Ok(Some(Message::new(MessageKind::Ranges, ranges)))
    }

    /// How long a message of this kind may be, if the peer may send one now.
    pub fn limit_bytes(&self, kind: MessageKind) -> Result<usize> {
        let in_order =
            self.last_kind < Some(kind) || (self.last_kind == Some(kind) && kind.repeats());
        if !in_order || self.greeted == (kind == MessageKind::Welcome) {
            return Err(Violation::Unasked("a message").into());
        }
        if self.sender.awaits_verdicts() && kind != MessageKind::Verdicts {
            return Err(Error::protocol("no verdicts on our offers"));
        }
        match kind {
            MessageKind::Requested | MessageKind::Records
                if !self.context.terms.sends(Side::There) =>
            {
                Err(Violation::Unasked("a record").into())
            }
            MessageKind::Ranges if self.context.terms.hands_over() => {
                Err(Violation::Unasked("a message").into())
            }
            MessageKind::Records | MessageKind::Ranges if self.ranges.is_some() => {
                Err(Violation::Unasked("a message").into())
            }
            MessageKind::Requested | MessageKind::Records if self.context.terms.is_diff() => {
                Ok(MAX_PIECE_BYTES)
            }
            MessageKind::Requested | MessageKind::Records => Ok(MAX_RECORDS_BYTES),
            MessageKind::Welcome => Ok(self.context.terms.request.offered().max_greeting_bytes()),
            MessageKind::Verdicts => Ok(Verdict::MAX_PER_TURN),
            MessageKind::Ranges => Ok(MAX_RANGES_BYTES),
            MessageKind::End => Ok(MAX_END_BYTES),
            MessageKind::Hello | MessageKind::Farewell => {
                Err(Violation::Unasked("a message").into())
            }
        }
    }

    /// Takes a message within [`limit_bytes`](Self::limit_bytes). Returns how the peer's turn ends
    /// if that was its last.
    pub fn handle(&mut self, kind: MessageKind, body: &[u8]) -> Result<Option<Ending>> {
        if self.last_kind.replace(kind) <= Some(MessageKind::Requested)
            && kind > MessageKind::Requested
        {
            self.receiver.close_requests()?;
        }
        match kind {
            MessageKind::Welcome => self.handle_welcome(Input(body))?,
            MessageKind::Verdicts => {
                self.sender.handle_verdicts(&mut self.context, &mut self.receiver.batch, body)?
            }
            MessageKind::Requested => {
                let mut reader = RecordReader::new(body)?;
                while let Some(arrival) = reader.next()? {
                    self.receiver.accept_requested(&mut self.context, arrival)?;
                }
            }
            MessageKind::Records => self.handle_records(body)?,
            MessageKind::Ranges => self.handle_ranges(body)?,
            MessageKind::End => return self.handle_end(body).map(Some),
            MessageKind::Hello | MessageKind::Farewell => {}
        }
        if self.receiver.batch.is_overdue() {
            self.commit()?;
        }
        Ok(None)
    }

    fn handle_records(&mut self, body: &[u8]) -> Result<()> {
        let mut reader = RecordReader::new(body)?;
        while let Some(arrival) = reader.next()? {
            let (tree, key) = split_item(arrival.item)?;
            if !self.context.terms.admits(tree, key) {
                return Err(Violation::OutOfScope.into());
            }
            if *arrival.item <= *self.last_item {
                return Err(Violation::OutOfOrder.into());
            }
            if !self.context.terms.hands_over() && !self.context.reconciler.expects(arrival.item) {
                return Err(Violation::Unasked("a record").into());
            }
            arrival.item.clone_into(&mut self.last_item);
            if let Some(strays) = &mut self.strays {
                strays.claim(&mut self.context, arrival.item)?;
            }
            match &mut self.differences {
                Some(differences) => differences.accept(&mut self.context, arrival)?,
                None => self.receiver.accept(&mut self.context, arrival)?,
            }
            self.context.ledger.records += 1;
            self.found += 1;
        }
        Ok(())
    }

    fn handle_ranges(&mut self, body: &[u8]) -> Result<()> {
        self.ranges = self.context.reconciler.handle_frame(body)?;
        self.last_item.clear();
        let surplus = self.context.reconciler.take_surplus();
        let records: u64 = surplus.iter().map(|run| run.ranks.end - run.ranks.start).sum();
        tracing::trace!(bytes = body.len(), surplus = records, "compared ranges");
        if let Some(differences) = &mut self.differences {
            self.found += records;
            differences.advance(&mut self.context, surplus)?;
        } else if let Some(strays) = &mut self.strays {
            strays.advance(&mut self.context, &mut self.receiver.batch, surplus)?;
        } else if self.context.terms.sends(Side::Here) {
            self.found += records;
            self.sender.refill(surplus);
        }
        Ok(())
    }

    fn handle_end(&mut self, body: &[u8]) -> Result<Ending> {
        let ending = self.context.ledger.decode_end(Input(body), self.context.terms.protocol)?;
        self.last_kind = None;
        self.commit()?;
        self.wants_reply = ending == Ending::More;
        let all_sent = self.is_compared() && !self.sender.has_more();
        if ending == Ending::Final {
            if !all_sent || !self.receiver.is_idle() || self.has_postponed() {
                return Err(Error::protocol("the end of the sync before it was done"));
            }
            self.conclude()?;
        } else if all_sent && ending == Ending::Reply && !self.receiver.awaits_records() {
            self.sender.release_postponed(self.receiver.smallest_postponed());
        }
        let milestone = (
            self.context.ledger.records,
            self.context.reconciler.settled_items().unwrap_or(u64::MAX),
        );
        self.fruitless_turns =
            if milestone == self.milestone { self.fruitless_turns + 1 } else { 0 };
        self.milestone = milestone;
        if self.fruitless_turns == MAX_FRUITLESS_TURNS {
            return Err(Violation::NoProgress.into());
        }
        Ok(ending)
    }

    /// Whether all differences have been found, and the peer has been shown its own.
    fn is_compared(&self) -> bool {
        self.context.terms.hands_over()
            || (self.context.reconciler.is_done() && self.ranges.is_none())
    }

    fn has_postponed(&self) -> bool {
        self.sender.has_postponed() || self.receiver.smallest_postponed().is_some()
    }

    /// Commits the whole records that have come.
    pub fn commit(&mut self) -> Result<()> {
        self.receiver.batch.commit(&mut self.context)
    }

    /// Whether a whole message of this kind, from either side, brings the end nearer.
    pub fn advances(&self, kind: MessageKind) -> bool {
        kind < MessageKind::Ranges
            || (kind == MessageKind::Ranges && self.fruitless_turns < PATIENT_TURNS)
    }

    /// How many differing records will be dealt with, at least.
    pub fn records_expected(&self) -> u64 {
        let (ours, theirs) = (self.context.terms.ours.records, self.context.terms.theirs.records);
        if self.context.terms.hands_over() {
            return if self.context.terms.initiator { ours } else { theirs };
        }
        let sender = if ours > theirs { Side::Here } else { Side::There };
        let counts_show =
            self.greeted && (self.context.terms.sends(sender) || self.differences.is_some());
        self.found.max(if counts_show { ours.abs_diff(theirs) } else { 0 })
    }
}
