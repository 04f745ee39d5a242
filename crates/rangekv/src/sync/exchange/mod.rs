//! The turns of a sync, message by message.
//!
//! A side answers the peer's ranges only after it has sent the surplus that they showed. That keeps
//! the work in hand bounded, and lets the peer check each record against its own last ranges.
//!
//! Protocol 3 has two detours: by the lists of a `known` peer, and to compare `again`.

mod again;
mod known;
mod limits;
mod overtaking;

use std::time::Duration;

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Config, Reconciler, Violation};

use self::again::Crowding;
use self::overtaking::Overtaking;
use super::job::{Job, Search};
use super::ledger::Ending;
use super::opening::{Opening, Telling, take_welcome};
use super::recent::{Acquaintance, Listing};
use super::transfer::{Context, Receiver, Sender, Trial, Whole};
use super::wire::{
    Message, MessageKind, Payload, Protocol, Purpose, RecordReader, Request, Tables,
};
use crate::error::{Error, Result, SyncError};
use crate::report::Side;
use crate::store::replica::{Flow, Forest, Inventory, Run, split_item};

/// A descent settles nothing until it ends. After this many turns that no longer counts as
/// progress, so the caller's time-out starts to run.
const PATIENT_TURNS: u32 = 8;
/// Far more turns than any descent takes.
const MAX_FRUITLESS_TURNS: u32 = 256;

/// The side that has started a session, for a server's list of clients.
pub(crate) struct Caller {
    pub release: String,
    pub is_diff: bool,
    /// Each way that it has asked records to move.
    pub flow: Flow,
    /// The records that it has not sent, as they were rejected before. They are in no report here.
    pub withheld: u64,
}

pub(super) struct Exchange {
    pub job: Job,
    pub request: Request,
    pub context: Box<Context>,
    pub telling: Telling,
    acquaintance: Acquaintance,
    listing: Option<Box<Listing>>,
    crowding: Crowding,
    overtaking: Overtaking,
    /// The reconciler's.
    config: Config,
    search: Search,
    sender: Sender,
    receiver: Receiver,
    /// Our hello or welcome, until it is sent.
    greeting: Option<Message>,
    /// The message that begins a detour, until it is sent.
    detour: Option<Message>,
    /// The reconciler's frame, until it is sent.
    ranges: Option<Vec<u8>>,
    /// The last item of the peer's surplus since its last ranges.
    last_item: Vec<u8>,
    /// The kind of the last message in the peer's current turn.
    last_kind: Option<MessageKind>,
    /// Whether that turn has brought records or ranges.
    has_compared: bool,
    greeted: bool,
    /// Whether this side has begun its first turn after both greetings.
    has_answered: bool,
    /// Whether our current turn cannot be the last.
    wants_reply: bool,
    /// Where the answerer is to finish first, whether it has.
    is_settled: bool,
    /// The differing records known of: our surplus, and what has come of the peer's.
    found: u64,
    /// The records dealt with, the items settled and the steps of streams, when the peer's last turn
    /// ended.
    milestone: [u64; 3],
    fruitless_turns: u32,
}

impl Exchange {
    pub fn new(opening: Opening, timeout: Duration) -> Self {
        let Opening { job, request, context, greeting, ranges, telling, acquaintance, config } =
            opening;
        let mut exchange = Self {
            search: job.search(),
            sender: Sender::new(job.cargo()),
            receiver: Receiver::default(),
            job,
            request,
            context,
            telling,
            acquaintance,
            listing: None,
            crowding: Crowding::new(timeout),
            overtaking: Overtaking::default(),
            config,
            greeting: Some(greeting),
            detour: None,
            has_compared: false,
            ranges,
            last_item: Vec::new(),
            last_kind: None,
            greeted: false,
            has_answered: false,
            wants_reply: false,
            is_settled: false,
            found: 0,
            milestone: [0; 3],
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
        let settles = self.context.terms.settles;
        let awaits_welcome = self.search == Search::Everything && !self.greeted;
        let ending = if self.context.trial == Trial::Failed {
            Ending::Final
        } else if self.sender.has_more() || self.sender.outbox.has_pieces() || awaits_welcome {
            Ending::More
        } else if self.has_postponed() {
            Ending::Reply
        } else if self.wants_reply || !self.is_compared() || self.has_streams() {
            // After `Reply` the peer may end the sync, and adopt our horizons, though we have yet
            // to take its deletes or refuse them.
            let is_waiting = self.context.has_deletes_waiting()
                || (self.context.has_whole_waiting() && !settles);
            if is_waiting { Ending::More } else { Ending::Reply }
        } else if settles && !self.context.terms.initiator {
            if !std::mem::replace(&mut self.is_settled, true) {
                // Its place comes after what it has committed.
                return self.finish().and_then(|()| self.next_message());
            }
            Ending::Settled
        } else if !self.is_settled && (settles || self.job.peer_ends(&self.context.terms)) {
            self.context.apply_deletes(self.job.intake())?;
            Ending::Reply
        } else {
            self.finish()?;
            Ending::Final
        };
        self.wants_reply = false;
        let Context { ledger, rejections, terms, .. } = &mut *self.context;
        if terms.initiator {
            ledger.tell_withheld(rejections.withheld_count());
        }
        Ok((Message::new(MessageKind::End, ledger.encode_end(ending)), Some(ending)))
    }

    /// What the answerer has learnt of its peer.
    pub fn caller(&self) -> Caller {
        let Context { terms, ledger, .. } = &*self.context;
        // A mirror whose dry run finds the two equal needs no second session. One whose trial has failed
        // ends well here, though nothing has changed there.
        let are_equal = ledger.records == 0 && terms.ours.records == terms.theirs.records;
        let is_dry =
            matches!(self.job, Job::Diff(_)) && !(self.acquaintance.would_pull && are_equal);
        Caller {
            release: match terms.their_release {
                Some([major, minor, patch]) => format!("{major}.{minor}.{patch}"),
                None => terms.protocol.first_release().to_owned(),
            },
            is_diff: is_dry || self.crowding.has_quit,
            flow: self.request.purpose.flow(),
            withheld: ledger.told_withheld,
        }
    }

    fn next_content(&mut self) -> Result<Option<Message>> {
        if let Some(greeting) = self.greeting.take() {
            return Ok(Some(greeting));
        }
        if let Some(claims) = self.next_claims() {
            return Ok(Some(claims));
        }
        if self.detour.is_some() || self.context.trial == Trial::Failed {
            return Ok(self.detour.take());
        }
        if let Some((verdicts, demanding)) = self.receiver.take_verdicts(self.job.intake()) {
            self.wants_reply |= demanding;
            return Ok(Some(Message::new(MessageKind::Verdicts, verdicts)));
        }
        if let Some(asks) = self.receiver.next_asks(&mut self.context, self.job.intake())? {
            return Ok(Some(Message::new(MessageKind::Asks, asks)));
        }
        if let Some(records) = self.sender.next_requested(&mut self.context)? {
            self.wants_reply = true;
            return Ok(Some(Message::new(MessageKind::Requested, records)));
        }
        if let Some(records) = self.sender.next_records(&mut self.context)? {
            self.wants_reply |= self.sender.cargo.needs_reply();
            return Ok(Some(Message::new(MessageKind::Records, records)));
        }
        if let Some(listed) = self.end_own_list()? {
            return Ok(Some(Message::new(MessageKind::Listed, listed)));
        }
        if let Some(ranges) = self.ranges.take_if(|_| !self.sender.has_more()) {
            self.wants_reply |=
                self.context.reconciler.expects_items() && self.context.terms.sends(Side::There);
            return Ok(Some(Message::new(MessageKind::Ranges, ranges)));
        }
        if !self.holds_pieces()
            && let Some(pieces) = self.sender.next_pieces(&self.context.terms)?
        {
            self.overtaking.has_pieces[Side::Here as usize] = true;
            return Ok(Some(Message::new(MessageKind::Pieces, pieces)));
        }
        Ok(self.next_place().map(|place| Message::new(MessageKind::Place, place)))
    }

    /// Claims go out in the first turn after both greetings.
    fn next_claims(&mut self) -> Option<Message> {
        let Context { terms, reconciler, .. } = &*self.context;
        // The initiator's horizons come in its next turn, so there must be one.
        let is_first = !std::mem::replace(&mut self.has_answered, self.greeted) && !terms.initiator;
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

    /// Takes a message within [`limit_bytes`](Self::limit_bytes). Returns how the peer's turn ends
    /// if that was its last.
    pub fn handle(&mut self, kind: MessageKind, body: &[u8]) -> Result<Option<Ending>> {
        if self.last_kind.replace(kind) <= Some(MessageKind::Requested)
            && kind > MessageKind::Requested
        {
            self.receiver.close_requests()?;
        }
        self.has_compared |= matches!(kind, MessageKind::Records | MessageKind::Ranges);
        self.crowding.count(kind, body);
        match kind {
            MessageKind::Welcome => {
                let hints = take_welcome(
                    &self.request,
                    &mut self.context.terms,
                    &mut self.telling,
                    Input(body),
                )?;
                self.acquaintance.take_welcome(&hints)?;
                let Context { terms, reconciler, .. } = &mut *self.context;
                terms.agree_on_documents(reconciler.set_mut())?;
                self.agree();
                if let Some(left_out) =
                    self.context.terms.unmergeable().next().filter(|_| self.context.terms.is_atomic)
                {
                    return Err(SyncError::NotWhole { tree: left_out.tree }.into());
                }
                self.context.recall_rejections(hints.check)?;
                if !self.acquaintance.would_pull {
                    self.context.note_own_scopes()?;
                }
            }
            MessageKind::Again => self.handle_again(body)?,
            MessageKind::Recent => self.handle_recent(body)?,
            MessageKind::Listed => self.handle_listed(body)?,
            MessageKind::Asks => self.sender.handle_asks(self.job.intake(), body)?,
            MessageKind::Pieces => {
                self.overtaking.has_pieces[Side::There as usize] = true;
                self.receiver.accept_pieces(&mut self.context, self.job.intake(), body)?
            }
            MessageKind::Place => self.acquaintance.take_place(body)?,
            MessageKind::Claims => self.telling.take(&mut self.context.terms, body)?,
            MessageKind::Verdicts => {
                self.sender.handle_verdicts(&mut self.context, self.job.intake(), body)?
            }
            MessageKind::Requested => {
                let mut reader = RecordReader::new(body, self.context.terms.protocol)?;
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
        let Context { terms, reconciler, ledger, whole, .. } = &mut *self.context;
        self.greeted = true;
        ledger.tells_rejections = terms.protocol == Protocol::Three;
        *whole = (terms.is_atomic && terms.sends(Side::There)).then(Whole::default);
        self.job.agree(terms);
        reconciler.set_mut().leave_out(|tree| terms.left_out.contains(tree));
        let records = reconciler.set_mut().len();
        if self.search == Search::Everything && terms.sends(Side::Here) && records > 0 {
            self.sender.refill([Run { ranks: 0..records, contested: true }]);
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
        let mut reader = RecordReader::new(body, self.context.terms.protocol)?;
        while let Some(arrival) = reader.next()? {
            let (tree, key) = split_item(arrival.item)?;
            if !self.context.terms.admits(Side::There, tree, key) {
                return Err(Violation::OutOfScope.into());
            }
            if *arrival.item <= *self.last_item {
                return Err(Violation::OutOfOrder.into());
            }
            arrival.item.clone_into(&mut self.last_item);
            self.context.meet_rejected(arrival)?;
            if let Some(listing) = &mut self.listing {
                if !listing.meet(&mut self.context, arrival)? {
                    if let Payload::Offer(_) = arrival.payload {
                        self.receiver.skip()?;
                    }
                    continue;
                }
            } else if self.search == Search::Ranges
                && !self.context.reconciler.expects(arrival.item)
            {
                return Err(Violation::Unasked("a record").into());
            }
            self.job.take_arrival(&mut self.context, &mut self.receiver, arrival)?;
            self.context.ledger.records += 1;
            self.found += 1;
        }
        Ok(())
    }

    fn handle_ranges(&mut self, body: &[u8]) -> Result<()> {
        self.ranges = self.context.reconciler.handle_frame(body)?;
        self.last_item.clear();
        if self.propose_lists()? {
            return Ok(());
        }
        let Context { terms, reconciler, .. } = &mut *self.context;
        let (surplus, forest) = (reconciler.take_surplus(), &*reconciler.set_mut());
        let [sent, kept] =
            forest.partition(forest.runs_of(surplus), |flow| terms.sends_in(Side::Here, flow));
        let count =
            |runs: &[Run]| runs.iter().map(|run| run.ranks.end - run.ranks.start).sum::<u64>();
        tracing::trace!(
            bytes = body.len(),
            surplus = count(&sent) + count(&kept),
            "compared ranges"
        );
        if self.job.deals_with(Side::Here, terms) {
            self.found += count(if terms.sends(Side::Here) { &sent } else { &kept });
        }
        self.sender.refill(sent);
        self.job.take_surplus(&mut self.context, kept)?;
        Ok(())
    }

    fn handle_end(&mut self, body: &[u8]) -> Result<Ending> {
        let ending = self.context.ledger.decode_end(Input(body), self.context.terms.protocol)?;
        self.last_kind = None;
        let was_settled = self.check_settling(ending)?;
        self.sender.begin_turn();
        if self.crowding.has_quit {
            return (ending == Ending::Final)
                .then_some(ending)
                .ok_or(Violation::Unasked("a turn").into());
        }
        self.job.end_turn(&mut self.context)?;
        self.judge_trial(ending)?;
        self.commit()?;
        self.receiver.shelve(&self.context)?;
        self.wants_reply = ending == Ending::More;
        let all_sent = self.is_compared() && !self.sender.has_more();
        let is_quiet = !std::mem::take(&mut self.has_compared) || ending == Ending::Reply;
        if matches!(ending, Ending::Final | Ending::Settled) {
            if !all_sent || !self.receiver.is_idle() || self.has_postponed() || self.has_streams() {
                return Err(Error::protocol("the end of the sync before it was done"));
            } else if ending == Ending::Final && !was_settled {
                self.finish()?;
            }
        } else if all_sent && is_quiet && !self.receiver.awaits_records() {
            self.receiver.takes_large = true;
            if ending == Ending::Reply {
                self.sender.release_postponed(self.receiver.smallest_postponed());
            }
        }
        self.compare_again_if_due(ending)?;
        let Context { ledger, reconciler, .. } = &*self.context;
        let milestone = [
            ledger.records + ledger.listed,
            reconciler.settled_items().unwrap_or(u64::MAX),
            self.receiver.inbox.steps + self.sender.outbox.steps,
        ];
        self.fruitless_turns =
            if milestone == self.milestone { self.fruitless_turns + 1 } else { 0 };
        self.milestone = milestone;
        if self.fruitless_turns == MAX_FRUITLESS_TURNS {
            return Err(Violation::NoProgress.into());
        }
        Ok(ending)
    }

    /// Refuses an `ending` that is not the peer's to give. Says whether this side had settled.
    fn check_settling(&mut self, ending: Ending) -> Result<bool> {
        let (settles, initiator) = (self.context.terms.settles, self.context.terms.initiator);
        let was_settled =
            std::mem::replace(&mut self.is_settled, ending == Ending::Settled) && !initiator;
        match ending {
            Ending::Settled if !settles || !initiator => {
                Err(Violation::Malformed("end of turn").into())
            }
            Ending::Final if settles && !was_settled => {
                Err(Error::protocol("the end of the sync before it was done"))
            }
            _ => Ok(was_settled),
        }
    }

    /// Whether all differences have been found, and the peer has been shown its own.
    fn is_compared(&self) -> bool {
        self.search == Search::Everything
            || (self.context.reconciler.is_done() && self.ranges.is_none())
    }

    fn finish(&mut self) -> Result<()> {
        if self.context.trial == Trial::Failed {
            return Ok(());
        }
        self.job.finish(&mut self.context)?;
        if self.job.syncs() || self.job.differences().total() == 0 {
            self.acquaintance.remember(&mut self.context);
        }
        if !matches!(self.job, Job::Diff(_)) && self.context.terms.sends(Side::There) {
            self.context.store.sweep_leftovers();
        }
        Ok(())
    }

    fn has_streams(&self) -> bool {
        self.sender.outbox.len() + self.receiver.inbox.len() > 0
    }

    /// The item and the size of a large value that has begun to travel by a stream.
    pub fn large_value(&self) -> Option<(Vec<u8>, usize)> {
        self.receiver.inbox.large_value().or_else(|| self.sender.outbox.large_value())
    }

    /// Keeps all that has come, for a session that ends early.
    pub fn keep_all(&mut self) -> Result<()> {
        // A trial keeps nothing, so on a link that is always cut it would never get further.
        if self.context.trial == Trial::Running && !self.context.batch.is_empty() {
            self.acquaintance.forget(&self.context.store)?;
        }
        self.commit()?;
        self.receiver.shelve(&self.context)
    }

    fn has_postponed(&self) -> bool {
        self.sender.has_postponed() || self.receiver.smallest_postponed().is_some()
    }

    /// Commits the whole records that have come.
    fn commit(&mut self) -> Result<()> {
        self.context.commit(self.job.intake())
    }

    /// Keeps only the terms and the results, once no message is to come or go.
    pub fn release(&mut self) {
        self.context.reconciler = Reconciler::answer(Forest::default(), &Config::new());
        (self.context.batch, self.context.deletes, self.context.on_replace) = Default::default();
        (self.sender, self.receiver, self.greeting, self.ranges) = Default::default();
        (self.listing, self.detour, self.context.whole) = (None, None, None);
        self.context.rejections = Default::default();
        self.job.release();
    }

    /// Whether a whole message of this kind, from either side, brings the end nearer.
    pub fn advances(&self, kind: MessageKind) -> bool {
        kind < MessageKind::Ranges
            || kind == MessageKind::Pieces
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
