//! The face of a sync: frames in, frames out, and a report.
//!
//! A session lets go of its snapshot as soon as it is done or has failed, and commits the whole
//! records that it has received however it ends. Only a drop does not wait for the writer's turn.

use std::fmt;
use std::time::{Duration, Instant};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use super::exchange::{Caller, Exchange};
use super::grants::{Asking, Next};
use super::job::{Call, Job};
use super::ledger::Ending;
use super::opening::{Opening, needs_new_peer};
use super::options::AnswerOptions;
use super::options::{Direction, SyncOptions};
use super::transfer::Trial;
use super::wire::farewell;
use super::wire::{
    Assembly, Message, MessageKind, Packing, Protocol, large_value, offers_protocol_2,
};
use crate::cancel::Cancel;
use crate::error::{Error, Result, SyncError};
use crate::report::{DiffReport, Progress, Report};
use crate::store::Store;
use crate::store::replica::split_item;

enum Phase {
    Sending,
    Receiving,
    /// The last turn is over, but the sync is to fail, as when a tree was left out.
    Failing(Error),
    Done,
    Failed {
        peer_knows: bool,
    },
}

/// One side of a sync or a diff, for an application that carries the frames itself.
///
/// The two sides take turns. Send every frame that [`poll_frame`](Self::poll_frame) returns, in
/// order. When it returns `None` and the session [is not done](Self::is_done), pass the peer's next
/// frame to [`handle_frame`](Self::handle_frame), and poll again. Both calls may block on the store.
/// Time-outs, the bandwidth limit and the progress callback are the carrier's business.
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{AnswerOptions, Session, Store, SyncOptions};
///
/// let (here, there) = (Store::temporary()?, Store::temporary()?);
/// there.insert("apple", "red")?;
///
/// let mut ours = Session::reconcile(&here, &SyncOptions::new())?;
/// let mut theirs = Session::answer(&there, &AnswerOptions::new());
/// while !ours.is_done() {
///     while let Some(frame) = ours.poll_frame()? {
///         theirs.handle_frame(&frame)?;
///     }
///     while let Some(frame) = theirs.poll_frame()? {
///         ours.handle_frame(&frame)?;
///     }
/// }
/// assert_eq!(ours.report().received, 1);
/// # Ok(()) }
/// ```
pub struct Session {
    store: Store,
    phase: Phase,
    /// Only for an answerer that has had no hello yet.
    waiting: Option<AnswerOptions>,
    /// The question for grants and its answer, before the hello.
    asking: Option<Box<Asking>>,
    exchange: Option<Box<Exchange>>,
    /// The message being sent, and how our turn ends if that is its last.
    outgoing: Option<(Message, Option<Ending>)>,
    incoming: Assembly,
    /// Once both sides have agreed to compress.
    packing: Option<Box<Packing>>,
    /// Whether the last turn is over.
    has_run_to_its_end: bool,
    /// The bytes and turns so far. The records are counted in the ledger.
    progress: Progress,
    steps: u64,
    new_peer: bool,
    has_limited_peer: bool,
    /// The item and size of a large value that has begun to travel, and is not known to be there.
    large_value: Option<(Vec<u8>, usize)>,
    cancel: Cancel,
    started: Instant,
    elapsed: Option<Duration>,
    span: tracing::Span,
}

impl Session {
    /// Starts a sync of everything that `store` has committed by now. A mirror is refused: it
    /// takes two sessions, which [`Store::reconcile_with`] runs.
    pub fn reconcile(store: &Store, options: &SyncOptions) -> Result<Self> {
        Self::start(store, options, Call::OneSession)
    }

    /// Starts a diff, which writes to neither side.
    pub fn diff(store: &Store, options: &SyncOptions) -> Result<Self> {
        Self::start(store, options, Call::Diff)
    }

    /// Makes the side that answers a sync or a diff. It reads nothing until the first frame comes.
    pub fn answer(store: &Store, options: &AnswerOptions) -> Self {
        let mut session =
            Self::new(store, &options.cancel, tracing::info_span!("answer", path = ?store.path()));
        session.waiting = Some(options.clone());
        session.has_limited_peer = options.rights.is_some();
        session
    }

    /// The next frame for the peer, of at most [`MAX_FRAME_BYTES`](crate::MAX_FRAME_BYTES). `None`
    /// when it is the peer's turn, or the session is done.
    pub fn poll_frame(&mut self) -> Result<Option<Vec<u8>>> {
        self.step(Self::next_frame)
    }

    /// Takes the peer's next frame.
    pub fn handle_frame(&mut self, frame: &[u8]) -> Result<()> {
        self.progress.bytes_received += frame.len() as u64;
        self.step(|session| {
            let unpacked =
                session.packing.as_mut().map(|it| it.unpack(frame)).transpose()?.flatten();
            session.take_frame(unpacked.as_deref().unwrap_or(frame))
        })
    }

    /// Whether the sync has ended well. The peer has then durably committed all that it was sent.
    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// Ends the session because of `error`, whether its own or the carrier's. Returns a last frame
    /// that tells the peer why, unless the peer knows.
    pub fn farewell(&mut self, error: &Error) -> Option<Vec<u8>> {
        if let Phase::Done | Phase::Failing(_) | Phase::Failed { peer_knows: true } = self.phase {
            return None;
        }
        self.close(Phase::Failed { peer_knows: true });
        Some(farewell::encode(error, self.store.scheme(), self.has_limited_peer))
    }

    /// A number that grows only while the sync gets nearer to its end. If it stands still for long,
    /// the peer is stalling, however much it talks.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// How far the session has come. Its bytes are those of the frames.
    pub fn progress(&self) -> Progress {
        let records = self.exchange.as_ref().map_or(0, |it| it.context.ledger.records);
        let expected =
            self.exchange.as_ref().filter(|_| self.is_open()).map(|it| it.records_expected());
        Progress { records, records_expected: expected.unwrap_or(records), ..self.progress }
    }

    /// What the sync has done so far, also after a failure.
    pub fn report(&self) -> Report {
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.progress;
        let elapsed = self.elapsed();
        Report { bytes_sent, bytes_received, round_trips, elapsed, ..self.records_report() }
    }

    /// What the diff has found; complete once it is done.
    pub fn diff_report(&self) -> DiffReport {
        let Progress { bytes_sent, bytes_received, round_trips, .. } = self.progress;
        let (found, elapsed) = (self.job().map(Job::differences), self.elapsed());
        DiffReport { bytes_sent, bytes_received, round_trips, elapsed, ..found.unwrap_or_default() }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// For the side that answers, once it has taken a hello.
    pub(crate) fn caller(&self) -> Option<Caller> {
        self.exchange.as_deref().map(Exchange::caller)
    }

    /// Whether the peer is known to speak protocol 2.
    pub(crate) fn has_new_peer(&self) -> bool {
        self.new_peer
    }

    /// Adds what the session knows to an error of its link.
    pub(crate) fn explain(&self, error: Error) -> Error {
        let (Some((item, bytes)), Error::Sync(SyncError::Link(_))) = (&self.large_value, &error)
        else {
            return error;
        };
        match (split_item(item), error) {
            (Ok((tree, key)), Error::Sync(SyncError::Link(source))) => {
                let (tree, key, source) = (tree.to_vec(), key.to_vec(), Box::new(source));
                SyncError::LargeValue { tree, key, bytes: *bytes, source }.into()
            }
            (_, error) => error,
        }
    }

    fn new(store: &Store, cancel: &Cancel, span: tracing::Span) -> Self {
        Self {
            store: store.clone(),
            phase: Phase::Receiving,
            waiting: None,
            asking: None,
            exchange: None,
            outgoing: None,
            incoming: Assembly::default(),
            packing: None,
            has_run_to_its_end: false,
            progress: Progress::default(),
            steps: 0,
            new_peer: false,
            has_limited_peer: false,
            large_value: None,
            cancel: cancel.clone(),
            started: Instant::now(),
            elapsed: None,
            span,
        }
    }

    /// Starts the side that sends the hello.
    pub(super) fn start(store: &Store, options: &SyncOptions, call: Call) -> Result<Self> {
        let span = match (call, options.overall_direction()) {
            (Call::Diff, _) => tracing::info_span!("diff", path = ?store.path()),
            (_, Direction::Mirror) => tracing::info_span!("mirror", path = ?store.path()),
            _ => tracing::info_span!("sync", path = ?store.path()),
        };
        let mut session = Self::new(store, &options.cancel, span);
        if options.granted {
            call.purpose(store, options)?;
            session.asking = Some(Box::new(Asking::ask(store, options, call)));
        } else {
            session.open(options, call)?;
        }
        session.phase = Phase::Sending;
        Ok(session)
    }

    fn open(&mut self, options: &SyncOptions, call: Call) -> Result<()> {
        let (job, request) = Job::choose(&self.store, options, call)?;
        let opening = Opening::hello(&self.store, options, job, request)?;
        self.exchange = Some(Box::new(Exchange::new(opening, options.timeout)));
        Ok(())
    }

    fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Sending | Phase::Receiving)
    }

    /// Runs one call inside the span. Any error ends the session.
    fn step<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let _span = self.span.clone().entered();
        let outcome = match self.phase {
            Phase::Failed { .. } => return Err(SyncError::Over.into()),
            _ if self.is_open() && self.cancel.is_cancelled() => Err(SyncError::Cancelled.into()),
            _ => call(self),
        };
        outcome.inspect_err(|_| {
            // The error may quote a key, so it is left to the caller to log.
            tracing::debug!("failed");
            if self.is_open() {
                self.close(Phase::Failed { peer_knows: false });
            }
        })
    }

    fn next_frame(&mut self) -> Result<Option<Vec<u8>>> {
        if !matches!(self.phase, Phase::Sending) {
            return self.check_complete().map(|()| None);
        }
        let next = self.outgoing.take().or_else(|| self.asking.as_mut()?.next_message());
        let (mut message, ending) = match (next, &mut self.exchange) {
            (Some(next), _) => next,
            (None, Some(exchange)) => exchange.next_message()?,
            (None, None) => return Ok(None),
        };
        let first = message.is_unsent();
        let (mut frame, last) = message.next_frame();
        if first && let Some(value) = large_value(message.kind, &frame) {
            self.large_value = Some(value);
        }
        if let Some(packing) = &mut self.packing {
            frame = packing.pack(frame);
        }
        self.progress.bytes_sent += frame.len() as u64;
        self.steps +=
            u64::from(!last || self.exchange.as_ref().is_none_or(|it| it.advances(message.kind)));
        match ending {
            _ if !last => self.outgoing = Some((message, ending)),
            Some(ending) => {
                self.asking.take_if(|asking| !asking.is_initiator());
                self.end_turn(ending, Phase::Receiving);
            }
            None => {}
        }
        Ok(Some(frame))
    }

    fn take_frame(&mut self, frame: &[u8]) -> Result<()> {
        let kind = MessageKind::of(frame)?;
        if kind == MessageKind::Farewell {
            let open = self.exchange.as_ref().filter(|_| self.is_open());
            let needs = open.and_then(|it| needs_new_peer(&it.request, &it.context.terms));
            let asks = self.asking.as_ref().filter(|asking| asking.is_initiator());
            let needs = needs.or(asks.map(|_| ("a sync of what is granted", Protocol::Three)));
            self.close(Phase::Failed { peer_knows: true });
            return Err(farewell::decode(&frame[1..], self.store.scheme(), needs).into());
        }
        let limit_bytes = match (&self.phase, &self.exchange) {
            (Phase::Receiving, None) if self.asking.is_some() => {
                self.asking.as_ref().map_or(Ok(0), |asking| asking.limit_bytes(kind))?
            }
            (Phase::Receiving, Some(exchange)) => exchange.limit_bytes(kind)?,
            (Phase::Receiving, None) if kind == MessageKind::Hello => {
                self.new_peer |= self.steps == 0 && offers_protocol_2(frame);
                (if self.new_peer { Protocol::Two } else { Protocol::One }).max_greeting_bytes()
            }
            (Phase::Receiving, None) => return Err(Violation::Malformed("hello").into()),
            _ => return Err(Error::protocol("a frame out of turn")),
        };
        if self.incoming.is_empty() {
            self.large_value = large_value(kind, frame);
        }
        let Some(body) = self.incoming.push(kind, frame, limit_bytes)? else {
            self.steps += 1;
            return Ok(());
        };
        self.large_value = None;
        if self.exchange.is_none() {
            self.take_opening(kind, &body)?;
        } else if let Some(exchange) = &mut self.exchange {
            self.steps += u64::from(exchange.advances(kind));
            let ending = exchange.handle(kind, &body)?;
            self.new_peer |= exchange.context.terms.protocol >= Protocol::Two;
            if let Some(ending) = ending {
                self.progress.round_trips += 1;
                self.end_turn(ending, Phase::Sending);
            }
        }
        if kind <= MessageKind::Welcome {
            let terms = self.exchange.as_ref().map(|it| &it.context.terms);
            self.packing = terms.filter(|it| it.compresses).map(|it| Packing::for_sync(it.is_slow));
        }
        self.check_complete()
    }

    /// Takes a hello, or a message of the round trip before one.
    fn take_opening(&mut self, kind: MessageKind, body: &[u8]) -> Result<()> {
        let is_first = self.progress.round_trips == 0;
        self.steps += 1;
        if let Some(asking) = &mut self.asking {
            let Some(next) = asking.handle(kind, body)? else { return Ok(()) };
            if let Next::Start(options, call) = next {
                (self.asking, self.new_peer) = (None, true);
                self.open(&options, call)?;
            }
            self.progress.round_trips += 1;
            self.phase = Phase::Sending;
        } else if let Some(options) = &self.waiting {
            self.asking =
                Asking::answer(&self.store, options, body)?.filter(|_| is_first).map(Box::new);
            if self.asking.is_none() {
                let opening = Opening::welcome(&self.store, options, Input(body))?;
                (self.exchange, self.waiting) =
                    (Some(Box::new(Exchange::new(opening, options.timeout))), None);
            }
        }
        Ok(())
    }

    fn end_turn(&mut self, ending: Ending, next: Phase) {
        if ending != Ending::Final {
            self.phase = next;
            return;
        }
        let report = self.report();
        let exchange = self.exchange.as_deref();
        let error = exchange.and_then(|it| it.job.last_error(&it.context.terms, &report));
        self.has_run_to_its_end = true;
        self.close(error.map_or(Phase::Done, Phase::Failing));
        let Report { sent, received, held_back, bytes_sent, bytes_received, round_trips, .. } =
            report;
        tracing::info!(sent, received, held_back, bytes_sent, bytes_received, round_trips, "done");
    }

    /// Fails, once, if the last turn is over and the sync is to fail.
    fn check_complete(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.phase, Phase::Failed { peer_knows: true }) {
            Phase::Failing(error) => return Err(error),
            phase => self.phase = phase,
        }
        Ok(())
    }

    fn close(&mut self, phase: Phase) {
        self.phase = phase;
        if let Some(exchange) = &mut self.exchange {
            self.large_value = exchange.large_value().or(self.large_value.take());
            // Nobody has been promised these records, so losing them costs only sending them again.
            if exchange.keep_all().is_err() {
                tracing::debug!("could not commit the last records of a failed sync");
            }
            exchange.release();
        }
        (self.outgoing, self.incoming, self.packing) = (None, Assembly::default(), None);
        self.elapsed = Some(self.elapsed());
    }

    /// The exchange, for what comes after it, once the last turn is over.
    pub(super) fn take_ending(&mut self) -> Option<Box<Exchange>> {
        self.exchange.take_if(|_| self.has_run_to_its_end)
    }

    pub(super) fn has_found_nothing_to_do(&self) -> Result<bool> {
        self.exchange.as_ref().map_or(Ok(false), |it| it.job.has_found_nothing_to_do(&it.context))
    }

    pub(super) fn trial(&self) -> Trial {
        self.exchange.as_ref().map(|it| it.context.trial).unwrap_or_default()
    }

    /// Whether it is a mirror that some source could take past its limit on deletes.
    pub(super) fn needs_dry_run(&self) -> bool {
        let exchange = self.exchange.as_ref();
        exchange.is_some_and(|it| matches!(it.job, Job::Mirror(_)) && it.context.deletes.is_some())
    }

    /// Whether the peer is of an older release, and has not been told all our horizons.
    pub(super) fn was_too_short(&self) -> bool {
        self.exchange.as_ref().is_some_and(|it| it.telling.is_short_for_old_peer)
    }

    fn job(&self) -> Option<&Job> {
        self.exchange.as_ref().map(|exchange| &exchange.job)
    }

    /// The report without its bytes and times.
    pub(crate) fn records_report(&self) -> Report {
        self.exchange
            .as_ref()
            .map(|it| it.context.ledger.report(&it.context.terms))
            .unwrap_or_default()
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.elapsed.unwrap_or_else(|| self.started.elapsed())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            if let Some(exchange) = &mut self.exchange {
                // The last records are then committed only if the writer's turn is free.
                exchange.context.cancel = Cancel::new();
                exchange.context.cancel.cancel();
            }
            self.close(Phase::Done);
        }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("progress", &self.progress()).finish_non_exhaustive()
    }
}
