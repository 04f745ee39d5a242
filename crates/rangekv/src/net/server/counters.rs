//! What a server has done since it started, and Prometheus' text format. Every series exists from the
//! start, and no label comes from a client, so their number is fixed.

use std::fmt::{Display, Write};
use std::sync::Mutex;
use std::time::Duration;

use crate::error::{Error, LinkError, Result, SyncError};
use crate::mutex::lock;
use crate::report::{Report, Traffic};

const OUTCOMES: [&str; 6] =
    ["complete", "diff", "denied", "interrupted", "client_error", "server_error"];
const REFUSALS: [&str; 5] = ["secret", "rights", "busy", "request", "crowd"];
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
    work: Report,
}

impl Counters {
    pub fn count_sync(&self, outcome: &Result<Report>, is_diff: bool, took: Duration) {
        let name = match outcome {
            Ok(_) if is_diff => "diff",
            Ok(_) => "complete",
            Err(error) => kind_of(error),
        };
        let mut counts = lock(&self.0);
        add_one(&mut counts.outcomes, &OUTCOMES, name);
        counts.seconds += took.as_secs_f64();
        for (count, bound) in counts.buckets.iter_mut().zip(BUCKETS) {
            *count += u64::from(took.as_secs_f64() <= bound);
        }
    }

    /// Counts a client's failure, if it is a refusal.
    pub fn count_refusal(&self, error: &Error, has_proved: bool) {
        let reason = match error {
            Error::Sync(SyncError::Link(LinkError::Busy)) => "busy",
            Error::Sync(SyncError::Link(LinkError::WrongSecret)) => "secret",
            _ if kind_of(error) == "denied" => "rights",
            _ if !has_proved => "request",
            _ => return,
        };
        add_one(&mut lock(&self.0).refusals, &REFUSALS, reason);
    }

    /// Counts connections that were closed to make room.
    pub fn count_evictions(&self, connections: usize) {
        (0..connections).for_each(|_| add_one(&mut lock(&self.0).refusals, &REFUSALS, "crowd"));
    }

    pub fn count_work(&self, done: &Report, traffic: Traffic) {
        let work = &mut lock(&self.0).work;
        // Some of these are the peer's word.
        for (sum, more) in [
            (&mut work.sent, done.sent),
            (&mut work.received, done.received),
            (&mut work.held_back, done.held_back),
            (&mut work.bytes_sent, traffic.sent),
            (&mut work.bytes_received, traffic.received),
        ] {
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
        for (name, meaning, count) in [
            ("sent_bytes_total", "Bytes sent to clients.", work.bytes_sent),
            ("received_bytes_total", "Bytes received from clients.", work.bytes_received),
            ("sent_records_total", "Records that changed a client.", work.sent),
            ("received_records_total", "Records that changed the store.", work.received),
            (
                "held_back_records_total",
                "Times that either side held a record back.",
                work.held_back,
            ),
        ] {
            page.head(name, meaning, "counter");
            page.line(name, count);
        }
        page
    }
}

fn add_one(counts: &mut [u64], names: &[&str], name: &str) {
    counts.iter_mut().zip(names).for_each(|(count, it)| *count += u64::from(*it == name));
}

fn kind_of(error: &Error) -> &'static str {
    use LinkError::{Busy, Closed, Io, NoProgress, PeerBusy, Silent};
    match error {
        Error::Sync(SyncError::Denied { .. } | SyncError::ReadOnly { .. }) => "denied",
        Error::Sync(
            SyncError::Link(
                Busy | Closed | Io { .. } | NoProgress { .. } | PeerBusy { .. } | Silent { .. },
            )
            | SyncError::LargeValue { .. }
            | SyncError::Cancelled
            | SyncError::Crossed,
        ) => "interrupted",
        Error::Sync(SyncError::Replaced { .. } | SyncError::Audit { .. }) => "server_error",
        Error::Sync(_) => "client_error",
        _ => "server_error",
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
