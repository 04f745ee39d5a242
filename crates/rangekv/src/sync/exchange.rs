//! The turns of a sync, message by message.
//!
//! A side answers the peer's ranges only after it has sent the surplus that they showed. That keeps
//! the work in hand bounded, and lets the peer check each record against its own last ranges.

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Config, Reconciler, Surplus, Violation};

use super::job::{Job, Search};
use super::ledger::{Ending, MAX_END_BYTES};
use super::opening::{MAX_RANGES_BYTES, Opening, Telling, take_welcome};
use super::transfer::{Context, Receiver, Sender};
use super::wire::{
    Message, MessageKind, Protocol, Purpose, RecordReader, Request, Tables, Verdict,
};
use crate::error::{Error, Result};
use crate::report::Side;
use crate::store::replica::{Forest, Inventory, split_item};

/// A descent settles nothing until it ends. After this many turns that no longer counts as
/// progress, so the caller's time-out starts to run.
const PATIENT_TURNS: u32 = 8;
/// Far more turns than any descent takes.
const MAX_FRUITLESS_TURNS: u32 = 256;

pub(super) struct Exchange {
    pub job: Job,
    pub request: Request,
    pub context: Box<Context>,
    pub telling: Telling,
    search: Search,
    sender: Sender,
    receiver: Receiver,
    /// Our hello or welcome, until it is sent.
    greeting: Option<Message>,
    /// The reconciler's frame, until it is sent.
    ranges: Option<Vec<u8>>,
    /// The last item of the peer's surplus since its last ranges.
    last_item: Vec<u8>,
    /// The kind of the last message in the peer's current turn.
    last_kind: Option<MessageKind>,
    greeted: bool,
    /// Whether the answerer has begun its first turn.
    has_answered: bool,
    /// Whether our current turn cannot be the last.
    wants_reply: bool,
    /// The differing records known of: our surplus, and what has come of the peer's.
    found: u64,
    /// The records dealt with and the items settled, when the peer's last turn ended.
    milestone: (u64, u64),
    fruitless_turns: u32,
}

impl Exchange {
    pub fn new(Opening { job, request, context, greeting, ranges, telling }: Opening) -> Self {
        let mut exchange = Self {
            search: job.search(),
            sender: Sender::new(job.cargo()),
            receiver: Receiver::default(),
            job,
            request,
            context,
            telling,
            greeting: Some(greeting),
            ranges,
            last_item: Vec::new(),
            last_kind: None,
            greeted: false,
            has_answered: false,
            wants_reply: false,
            found: 0,
            milestone: (0, 0),
            fruitless_turns: 0,
        };
        if !exchange.context.terms.initiator {
            exchange.agree();
        }
        exchange
    }

    /// The next message of our turn, with how the turn ends if that is its last.
    pub fn next_message(&mut self) -> Result<(Message, Option<Ending>)> {
        if let Some(message) = self.next_content()? {
            return Ok((message, None));
        }
        let awaits_welcome = self.search == Search::Everything && !self.greeted;
        let ending = if self.sender.has_more() || awaits_welcome {
            Ending::More
        } else if self.has_postponed() {
            Ending::Reply
        } else if self.wants_reply || !self.is_compared() {
            // After `Reply` the peer may end the sync, and adopt our horizons, though we have yet
            // to take its deletes or refuse them.
            if self.context.has_deletes_waiting() { Ending::More } else { Ending::Reply }
        } else if self.job.peer_ends(&self.context.terms) {
            self.context.apply_deletes(self.job.intake())?;
            Ending::Reply
        } else {
            self.job.finish(&mut self.context)?;
            Ending::Final
        };
        self.wants_reply = false;
        Ok((Message::new(MessageKind::End, self.context.ledger.encode_end(ending)), Some(ending)))
    }

    fn next_content(&mut self) -> Result<Option<Message>> {
        if let Some(greeting) = self.greeting.take() {
            return Ok(Some(greeting));
        }
        if let Some(claims) = self.next_claims() {
            return Ok(Some(claims));
        }
        if let Some((verdicts, demanding)) = self.receiver.take_verdicts(self.job.intake()) {
            self.wants_reply |= demanding;
            return Ok(Some(Message::new(MessageKind::Verdicts, verdicts)));
        }
        if let Some(records) = self.sender.next_requested(&mut self.context)? {
            self.wants_reply = true;
            return Ok(Some(Message::new(MessageKind::Requested, records)));
        }
        if let Some(records) = self.sender.next_records(&mut self.context)? {
            self.wants_reply |= self.sender.cargo.needs_reply();
            return Ok(Some(Message::new(MessageKind::Records, records)));
        }
        let Some(ranges) = self.ranges.take_if(|_| !self.sender.has_more()) else {
            return Ok(None);
        };
        self.wants_reply |=
            self.context.reconciler.expects_items() && self.context.terms.sends(Side::There);
        Ok(Some(Message::new(MessageKind::Ranges, ranges)))
    }

    /// Claims go out in the first turn after both greetings.
    fn next_claims(&mut self) -> Option<Message> {
        let Context { terms, reconciler, .. } = &*self.context;
        // The initiator's horizons come in its next turn, so there must be one.
        let is_first = !terms.initiator && !std::mem::replace(&mut self.has_answered, true);
        let are_equal =
            reconciler.is_done() && !reconciler.expects_items() && !self.sender.has_more();
        // A range that has forgotten records takes no horizon, and an older format takes one for a
        // tree. So the tables may differ for ever, and equal stores leave them to the next difference.
        let cannot_take = |side: &Inventory| side.has_forgotten() || !side.has_tables;
        let is_futile = are_equal && (cannot_take(&terms.ours) || cannot_take(&terms.theirs));
        self.wants_reply |=
            is_first && !is_futile && self.telling.awaits_horizons() && terms.sends(Side::There);
        let with_lacks = terms.initiator || !are_equal || self.request.purpose != Purpose::Both;
        let is_idle = is_futile && !terms.initiator && self.request.purpose == Purpose::Both;
        let of_use = Tables { horizons: !is_idle, lacks: with_lacks };
        if self.greeted { self.telling.next_message(of_use) } else { None }
    }

    /// How long a message of this kind may be, if the peer may send one now.
    pub fn limit_bytes(&self, kind: MessageKind) -> Result<usize> {
        let in_order =
            self.last_kind < Some(kind) || (self.last_kind == Some(kind) && kind.repeats());
        if !in_order || self.greeted == (kind == MessageKind::Welcome) {
            return Err(Violation::Unasked("a message").into());
        }
        if self.sender.awaits_verdicts()
            && !matches!(kind, MessageKind::Claims | MessageKind::Verdicts)
        {
            return Err(Error::protocol("no verdicts on our offers"));
        }
        match kind {
            MessageKind::Requested | MessageKind::Records
                if !self.context.terms.sends(Side::There) =>
            {
                Err(Violation::Unasked("a record").into())
            }
            MessageKind::Ranges if self.search != Search::Ranges => {
                Err(Violation::Unasked("a message").into())
            }
            MessageKind::Records | MessageKind::Ranges if self.ranges.is_some() => {
                Err(Violation::Unasked("a message").into())
            }
            MessageKind::Requested | MessageKind::Records => {
                Ok(self.sender.cargo.max_message_bytes())
            }
            MessageKind::Welcome => Ok(self.request.offered().max_greeting_bytes()),
            MessageKind::Verdicts => Ok(Verdict::MAX_PER_TURN),
            MessageKind::Ranges => Ok(MAX_RANGES_BYTES),
            MessageKind::End => Ok(MAX_END_BYTES),
            MessageKind::Claims if self.telling.awaits_any() => {
                Ok(Protocol::Three.max_greeting_bytes())
            }
            MessageKind::Hello | MessageKind::Claims | MessageKind::Farewell => {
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
            MessageKind::Welcome => {
                take_welcome(
                    &self.request,
                    &mut self.context.terms,
                    &mut self.telling,
                    Input(body),
                )?;
                self.agree();
                self.context.note_own_scopes()?;
            }
            MessageKind::Claims => self.telling.take(&mut self.context.terms, body)?,
            MessageKind::Verdicts => {
                self.sender.handle_verdicts(&mut self.context, self.job.intake(), body)?
            }
            MessageKind::Requested => {
                let mut reader = RecordReader::new(body)?;
                while let Some(arrival) = reader.next()? {
                    self.receiver.accept_requested(
                        &mut self.context,
                        self.job.intake(),
                        arrival,
                    )?;
                }
            }
            MessageKind::Records => self.handle_records(body)?,
            MessageKind::Ranges => self.handle_ranges(body)?,
            MessageKind::End => return self.handle_end(body).map(Some),
            MessageKind::Hello | MessageKind::Farewell => {}
        }
        if self.context.batch.is_overdue() {
            self.commit()?;
        }
        Ok(None)
    }

    /// Goes on from the terms, now that both sides have told of their trees.
    fn agree(&mut self) {
        let Context { terms, reconciler, .. } = &mut *self.context;
        self.greeted = true;
        self.job.agree(terms);
        reconciler.set_mut().leave_out(|tree| terms.left_out.contains(tree));
        let records = reconciler.set_mut().len();
        if self.search == Search::Everything && terms.sends(Side::Here) && records > 0 {
            self.sender.refill([(0..records, true)]);
        }
        tracing::debug!(
            purpose = ?self.request.purpose,
            metered = self.request.metered,
            records_here = terms.ours.records,
            records_there = terms.theirs.records,
            "agreed on terms"
        );
    }

    fn handle_records(&mut self, body: &[u8]) -> Result<()> {
        let mut reader = RecordReader::new(body)?;
        while let Some(arrival) = reader.next()? {
            let (tree, key) = split_item(arrival.item)?;
            if !self.context.terms.admits(Side::There, tree, key) {
                return Err(Violation::OutOfScope.into());
            }
            if *arrival.item <= *self.last_item {
                return Err(Violation::OutOfOrder.into());
            }
            if self.search == Search::Ranges && !self.context.reconciler.expects(arrival.item) {
                return Err(Violation::Unasked("a record").into());
            }
            arrival.item.clone_into(&mut self.last_item);
            self.job.take_arrival(&mut self.context, &mut self.receiver, arrival)?;
            self.context.ledger.records += 1;
            self.found += 1;
        }
        Ok(())
    }

    fn handle_ranges(&mut self, body: &[u8]) -> Result<()> {
        self.ranges = self.context.reconciler.handle_frame(body)?;
        self.last_item.clear();
        let Context { terms, reconciler, .. } = &mut *self.context;
        let surplus = reconciler.take_surplus();
        let [sent, kept] =
            reconciler.set_mut().partition(surplus, |flow| terms.sends_in(Side::Here, flow));
        let count =
            |runs: &[Surplus]| runs.iter().map(|run| run.ranks.end - run.ranks.start).sum::<u64>();
        tracing::trace!(
            bytes = body.len(),
            surplus = count(&sent) + count(&kept),
            "compared ranges"
        );
        if self.job.deals_with(Side::Here, terms) {
            self.found += count(if terms.sends(Side::Here) { &sent } else { &kept });
        }
        self.sender.refill(sent.into_iter().map(|run| (run.ranks, run.contested)));
        self.job.take_surplus(&mut self.context, kept)?;
        Ok(())
    }

    fn handle_end(&mut self, body: &[u8]) -> Result<Ending> {
        let ending = self.context.ledger.decode_end(Input(body), self.context.terms.protocol)?;
        self.last_kind = None;
        self.job.end_turn(&mut self.context)?;
        self.commit()?;
        self.wants_reply = ending == Ending::More;
        let all_sent = self.is_compared() && !self.sender.has_more();
        if ending == Ending::Final {
            if !all_sent || !self.receiver.is_idle() || self.has_postponed() {
                return Err(Error::protocol("the end of the sync before it was done"));
            }
            self.job.finish(&mut self.context)?;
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
        self.search == Search::Everything
            || (self.context.reconciler.is_done() && self.ranges.is_none())
    }

    fn has_postponed(&self) -> bool {
        self.sender.has_postponed() || self.receiver.smallest_postponed().is_some()
    }

    /// Commits the whole records that have come.
    pub fn commit(&mut self) -> Result<()> {
        self.context.commit(self.job.intake())
    }

    /// Keeps only the terms and the results, once no message is to come or go.
    pub fn release(&mut self) {
        self.context.reconciler = Reconciler::answer(Forest::default(), &Config::new());
        (self.context.batch, self.context.deletes, self.context.on_replace) = Default::default();
        (self.sender, self.receiver, self.greeting, self.ranges) = Default::default();
        self.job.release();
    }

    /// Whether a whole message of this kind, from either side, brings the end nearer.
    pub fn advances(&self, kind: MessageKind) -> bool {
        kind < MessageKind::Ranges
            || (kind == MessageKind::Ranges && self.fruitless_turns < PATIENT_TURNS)
    }

    /// How many differing records will be dealt with, at least.
    pub fn records_expected(&self) -> u64 {
        let terms = &self.context.terms;
        let (ours, theirs) = (terms.ours.records, terms.theirs.records);
        if self.search == Search::Everything {
            return if terms.sends(Side::Here) { ours } else { theirs };
        }
        let sender = if ours > theirs { Side::Here } else { Side::There };
        let counts_show = self.greeted && self.job.deals_with(sender, terms);
        self.found.max(if counts_show { ours.abs_diff(theirs) } else { 0 })
    }
}
