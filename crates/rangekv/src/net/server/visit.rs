//! One client's link, as the operator is to see it: in the server's counters, and in the list of clients.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::counters::Counters;
use super::register::Register;
use crate::error::Result;
use crate::record::Version;
use crate::report::{Report, Side, Traffic};
use crate::store::Store;
use crate::store::replica::{Contact, Finding, Flow, HEARTBEAT};
use crate::sync::{LiveSession, Session};

/// A follower tells the register that it is still there no more often than this.
const POST_GAP: Duration = Duration::from_secs(1);

pub(super) struct Visit<'a> {
    counters: Option<&'a Counters>,
    /// With the client's name.
    register: Option<(&'a Register, &'a str)>,
    /// What each of its contacts says.
    origin: Contact,
    /// The sum so far.
    counted: Report,
    /// While it follows: what was last posted.
    following: Option<Standing>,
    /// The hub's time when it was last heard.
    heard_at: Version,
    /// Each way that its last sync moved records.
    flow: Flow,
}

struct Standing {
    posted_at: Instant,
    /// The records that were held back, and those that were withheld.
    counts: (u64, u64),
    was_in_step: bool,
    received_bytes: u64,
}

impl<'a> Visit<'a> {
    /// The client has just come to `store`.
    pub fn new(
        store: &Store,
        (counters, register): (Option<&'a Counters>, Option<(&'a Register, &'a str)>),
        (address, secret_file): (Option<SocketAddr>, Option<String>),
    ) -> Self {
        let address = address.map(|address| address.ip().to_string());
        let origin = Contact { address, secret_file, ..Contact::default() };
        let (counted, heard_at) = (Report::default(), store.now());
        let visit = Self {
            counters,
            register,
            origin,
            counted,
            following: None,
            heard_at,
            flow: Flow::default(),
        };
        // Most syncs are over before that, and then take one write.
        visit.post(POST_GAP, |_| {});
        visit
    }

    /// Runs a sync by `answer`, and notes how it went.
    pub fn sync(
        &mut self,
        session: &mut Session,
        answer: impl FnOnce(&mut Session) -> Result<Report>,
    ) -> Result<Report> {
        let began_at = session.store().now();
        let (outcome, caller) = (answer(session), session.caller());
        let is_diff = caller.as_ref().is_some_and(|caller| caller.is_diff);
        self.counters.inspect(|it| it.count_sync(&outcome, is_diff, session.elapsed()));
        let Some(caller) = caller else { return outcome };
        self.heard_at = if outcome.is_ok() { session.store().now() } else { began_at };
        self.flow = caller.flow;
        let found = |report: &Report| {
            Finding::new(
                (began_at, caller.flow),
                (report.held_back, caller.withheld),
                report.held.iter(),
            )
        };
        let finding = outcome.as_ref().ok().filter(|_| !is_diff).map(found).unwrap_or_default();
        self.post(Duration::ZERO, |it| (it.release, it.finding) = (Some(caller.release), finding));
        outcome
    }

    /// Adds what has been `done`, and takes the link's `traffic` so far. Gives the sum.
    pub fn count(&mut self, done: &Report, traffic: Traffic) -> &Report {
        let Report { bytes_sent, bytes_received, .. } = self.counted;
        let more = Traffic {
            sent: traffic.sent - bytes_sent,
            received: traffic.received - bytes_received,
        };
        self.counters.inspect(|it| it.count_work(done, more));
        self.counted.add_counts(done);
        (self.counted.bytes_sent, self.counted.bytes_received) = (traffic.sent, traffic.received);
        &self.counted
    }

    /// For each time that a follower's thread wakes in the live phase.
    pub fn attend(&mut self, session: &LiveSession) {
        let Some((register, _)) = self.register else { return };
        let (peer, received_bytes) = (&session.peer_state, self.counted.bytes_received);
        let (counts, mut was_in_step) =
            ((peer.held_back(), peer.withheld), peer.behind_since.is_none());
        let mut delay = Duration::ZERO;
        if let Some(last) = &self.following {
            was_in_step |= last.was_in_step;
            // Times alone are not worth a commit of their own.
            if (counts, was_in_step) == (last.counts, last.was_in_step) {
                if received_bytes == last.received_bytes || last.posted_at.elapsed() < POST_GAP {
                    return;
                }
                delay = HEARTBEAT;
            }
        } else {
            register.keep_in_background();
        }
        self.following =
            Some(Standing { posted_at: Instant::now(), counts, was_in_step, received_bytes });
        self.heard_at = session.store().now();
        let behind = peer.behind_since.map(|since| since.elapsed().as_micros() as u64);
        let in_step_at =
            Version::from_micros(self.heard_at.as_micros().saturating_sub(behind.unwrap_or(0)));
        let held = peer.held_by(Side::Here).chain(peer.held_by(Side::There));
        let finding = Finding::new((in_step_at, self.flow), counts, held);
        self.post(delay, |it| it.finding = finding);
    }

    fn post(&self, delay: Duration, fill: impl FnOnce(&mut Contact)) {
        if let Some((register, name)) = self.register {
            let (at, is_following) = (self.heard_at, self.following.is_some());
            let mut contact = Contact { at, is_following, ..self.origin.clone() };
            fill(&mut contact);
            register.post(name, contact, delay);
        }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        if self.following.take().is_some() {
            self.post(Duration::ZERO, |_| {});
        }
    }
}
