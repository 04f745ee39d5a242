//! What a server has done since it started, and Prometheus' text format. Every series exists from the
//! start, and no label comes from a client, so their number is fixed.

use std::fmt::{Display, Write};
use std::sync::Mutex;
use std::time::Duration;

use crate::error::{Error, LinkError, Result, SyncError};
use crate::mutex::lock;
use crate::report::{Report, Traffic};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Complete,
    Diff,
    Denied,
    Interrupted,
    ClientError,
    ServerError,
}

#[derive(Clone, Copy)]
enum Refusal {
    Secret,
    Rights,
    Busy,
    Request,
    Crowd,
}

/// The labels of both, in their order.
const OUTCOMES: [&str; 6] =
    ["complete", "diff", "denied", "interrupted", "client_error", "server_error"];
const REFUSALS: [&str; 5] = ["secret", "rights", "busy", "request", "crowd"];
/// In the order in which [`Counters::count_work`] adds them up.
const WORK: [(&str, &str); 5] = [
    ("sent_bytes_total", "Bytes sent to clients."),
    ("received_bytes_total", "Bytes received from clients."),
    ("sent_records_total", "Records that changed a client."),
    ("received_records_total", "Records that changed the store."),
    ("held_back_records_total", "Times that either side held a record back."),
];
/// The upper bounds of the buckets of a sync's time, in seconds.
const BUCKETS: [f64; 9] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0, 1800.0];

#[derive(Default)]
pub(super) struct Counters(Mutex<Counts>);

#[derive(Clone, Default)]
struct Counts {
    outcomes: [u64; OUTCOMES.len()],
    refusals: [u64; REFUSALS.len()],
    buckets: [u64; BUCKETS.len()],
    seconds: f64,
    work: [u64; WORK.len()],
}

impl Counters {
    pub fn count_sync(&self, outcome: &Result<Report>, is_diff: bool, took: Duration) {
        let outcome = match outcome {
            Ok(_) if is_diff => Outcome::Diff,
            Ok(_) => Outcome::Complete,
            Err(error) => kind_of(error),
        };
        let mut counts = lock(&self.0);
        counts.outcomes[outcome as usize] += 1;
        counts.seconds += took.as_secs_f64();
        for (count, bound) in counts.buckets.iter_mut().zip(BUCKETS) {
            *count += u64::from(took.as_secs_f64() <= bound);
        }
    }

    /// Counts a client's failure, if it is a refusal.
    pub fn count_refusal(&self, error: &Error, has_proved: bool) {
        let reason = match error {
            Error::Sync(SyncError::Link(LinkError::Busy)) => Refusal::Busy,
            Error::Sync(SyncError::Link(LinkError::WrongSecret)) => Refusal::Secret,
            _ if kind_of(error) == Outcome::Denied => Refusal::Rights,
            _ if !has_proved => Refusal::Request,
            _ => return,
        };
        lock(&self.0).refusals[reason as usize] += 1;
    }

    /// Counts connections that were closed to make room.
    pub fn count_evictions(&self, connections: usize) {
        lock(&self.0).refusals[Refusal::Crowd as usize] += connections as u64;
    }

    pub fn count_work(&self, done: &Report, traffic: Traffic) {
        let work = [traffic.sent, traffic.received, done.sent, done.received, done.held_back];
        // Some of these are the peer's word, and a counter that saturated would stand still for good.
        for (sum, more) in lock(&self.0).work.iter_mut().zip(work) {
            *sum = sum.wrapping_add(more);
        }
    }

    pub fn page(&self) -> Page {
        let Counts { outcomes, refusals, buckets, seconds, work } = lock(&self.0).clone();
        let mut page = Page(String::new());
        page.labelled(("syncs_total", "Syncs that have ended."), "outcome", &OUTCOMES, &outcomes);
        page.labelled(
            ("refusals_total", "Connections that were refused."),
            "reason",
            &REFUSALS,
            &refusals,
        );
        let (name, syncs) = ("sync_duration_seconds", outcomes.iter().sum::<u64>());
        page.head(name, "How long syncs took.", "histogram");
        for (bound, count) in BUCKETS.iter().zip(buckets) {
            page.line(format_args!("{name}_bucket{{le=\"{bound}\"}}"), count);
        }
        page.line(format_args!("{name}_bucket{{le=\"+Inf\"}}"), syncs);
        page.line(format_args!("{name}_sum"), seconds);
        page.line(format_args!("{name}_count"), syncs);
        for ((name, meaning), count) in WORK.into_iter().zip(work) {
            page.head(name, meaning, "counter");
            page.line(name, count);
        }
        page
    }
}

fn kind_of(error: &Error) -> Outcome {
    use LinkError::{Busy, Closed, Io, NoProgress, PeerBusy, Silent};
    match error {
        Error::Sync(SyncError::Denied { .. } | SyncError::ReadOnly { .. }) => Outcome::Denied,
        Error::Sync(
            SyncError::Link(
                Busy | Closed | Io { .. } | NoProgress { .. } | PeerBusy { .. } | Silent { .. },
            )
            | SyncError::LargeValue { .. }
            | SyncError::Cancelled
            | SyncError::Crossed,
        ) => Outcome::Interrupted,
        Error::Sync(SyncError::Replaced { .. } | SyncError::Audit { .. }) => Outcome::ServerError,
        Error::Sync(_) => Outcome::ClientError,
        _ => Outcome::ServerError,
    }
}

pub(super) struct Page(pub String);

impl Page {
    /// A value that is not known is left out.
    pub fn gauge(&mut self, name: &str, meaning: &str, value: Option<impl Display>) {
        self.head(name, meaning, "gauge");
        value.into_iter().for_each(|value| self.line(name, value));
    }

    fn labelled(
        &mut self,
        (name, meaning): (&str, &str),
        label: &str,
        values: &[&str],
        counts: &[u64],
    ) {
        self.head(name, meaning, "counter");
        for (value, count) in values.iter().zip(counts) {
            self.line(format_args!("{name}{{{label}=\"{value}\"}}"), count);
        }
    }

    fn head(&mut self, name: &str, meaning: &str, kind: &str) {
        let _ = writeln!(
            self.0,
            "# HELP rangekv_serve_{name} {meaning}\n# TYPE rangekv_serve_{name} {kind}"
        );
    }

    fn line(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "rangekv_serve_{series} {value}");
    }
}
