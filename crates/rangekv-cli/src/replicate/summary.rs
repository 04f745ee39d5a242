//! What a sync tells people and scripts. Keys and names come from a peer, so all are escaped.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use indicatif::HumanCount;
use rangekv::{FutureHorizon, HeldBack, HoldReason, Report, Side, Stranded, SyncError};
use serde_json::{Value, json};

use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::{escape, output};

/// How many held-back or stranded keys are named to people. `--json` has all that the report has.
pub const NAMED_KEYS: usize = 20;

/// A number in a report: its name in JSON and in metrics, what it means, and how to read it.
pub struct Count {
    pub field: &'static str,
    pub metric: &'static str,
    pub meaning: &'static str,
    pub of: fn(&Report) -> u64,
}

#[rustfmt::skip]
pub const COUNTS: [Count; 13] = [
    Count { field: "sent", metric: "sent_records", meaning: "Records that changed the peer.", of: |report| report.sent },
    Count { field: "received", metric: "received_records", meaning: "Records that changed the store.", of: |report| report.received },
    Count { field: "held_back", metric: "held_back_records", meaning: "Records that either side did not apply.", of: |report| report.held_back },
    Count { field: "late_kept", metric: "late_kept_records", meaning: "Late records given a new version.", of: |report| report.late_kept },
    Count { field: "late_dropped", metric: "late_dropped_records", meaning: "Late records removed.", of: |report| report.late_dropped },
    Count { field: "replaced", metric: "replaced_records", meaning: "Live records of the store that were overwritten or deleted.", of: |report| report.replaced },
    Count { field: "stranded", metric: "stranded_records", meaning: "Records that a one-way sync left, though their source has purged past them.", of: |report| report.stranded },
    Count { field: "removed", metric: "removed_records", meaning: "Live records that a mirror removed because its source lacks them.", of: |report| report.removed },
    Count { field: "evicted", metric: "evicted_records", meaning: "Records that were handed over and forgotten.", of: |report| report.evicted },
    Count { field: "refused_horizons", metric: "refused_horizons", meaning: "Purges that either side refused as being in its future.", of: |report| report.future_horizons.len() as u64 },
    Count { field: "bytes_sent", metric: "sent_bytes", meaning: "Bytes sent to the peer.", of: |report| report.bytes_sent },
    Count { field: "bytes_received", metric: "received_bytes", meaning: "Bytes received from the peer.", of: |report| report.bytes_received },
    Count { field: "round_trips", metric: "round_trips", meaning: "Waits for the peer's turn.", of: |report| report.round_trips },
];

/// The sync with one peer.
pub struct Attempt {
    pub peer: String,
    pub outcome: Result<Report>,
    /// Of a sync that ran to its end, and failed only because it left a tree out.
    pub partial: Option<Report>,
    pub elapsed: Duration,
}

impl Attempt {
    pub fn new(peer: String) -> Self {
        let (outcome, elapsed) = (Ok(Report::default()), Duration::ZERO);
        Self { peer, outcome, partial: None, elapsed }
    }

    /// Notes what an error of the library tells.
    pub fn note(&mut self, error: &rangekv::Error) {
        if let rangekv::Error::Sync(SyncError::Merge { report, .. }) = error {
            self.partial = Some(Report::clone(report));
        }
    }

    /// The live keys that the limit on deletes counted, if it refused.
    pub fn refused_deletes(&self) -> u64 {
        self.outcome.as_ref().err().map_or(0, Error::refused_deletes)
    }

    pub fn report(&self) -> Option<&Report> {
        self.outcome.as_ref().ok().or(self.partial.as_ref())
    }

    pub fn verdict(self) -> Result<Outcome> {
        Ok(if self.outcome?.held_back > 0 { Outcome::Negative } else { Outcome::Done })
    }

    /// Prints what needs attention to standard error, and the summary unless JSON is to follow.
    pub fn tell(&self, json: bool, globals: &Globals) -> Result<()> {
        let Some(report) = self.report() else {
            return Ok(());
        };
        warn(report, globals);
        if json {
            return Ok(());
        }
        let replaced = match report.replaced {
            0 => String::new(),
            records => format!("; {} replaced here", HumanCount(records)),
        };
        output::print(format_args!("{}: {}{replaced}", self.peer, line(report)))
    }

    fn json(&self) -> Value {
        // Records may have moved before a failure, so a count of zero would be untrue.
        let mut object = json!({ "seconds": self.elapsed.as_secs_f64() });
        if let Some(report) = self.report() {
            object = totals(std::slice::from_ref(self));
            object["held"] = report.held.iter().map(held_json).collect();
            object["stranded_records"] =
                report.stranded_records.iter().map(stranded_json).collect();
            object["horizons"] = report.future_horizons.iter().map(horizon_json).collect();
        }
        if let Err(error) = &self.outcome {
            object["error"] = error.to_string().into();
            object["refused_deletes"] = error.refused_deletes().into();
        }
        object["peer"] = self.peer.as_str().into();
        object
    }
}

/// The totals of the syncs that ran to their end, and each peer's own part.
pub fn json(attempts: &[Attempt]) -> Value {
    let mut object = totals(attempts);
    object["failed"] = attempts.iter().filter(|attempt| attempt.outcome.is_err()).count().into();
    object["peers"] = attempts.iter().map(Attempt::json).collect();
    object
}

fn totals(attempts: &[Attempt]) -> Value {
    let elapsed: Duration = attempts.iter().map(|attempt| attempt.elapsed).sum();
    let mut object = json!({ "seconds": elapsed.as_secs_f64() });
    for count in COUNTS {
        let reports = attempts.iter().filter_map(Attempt::report);
        object[count.field] = reports.map(count.of).fold(0, u64::saturating_add).into();
    }
    object
}

fn held_json(held: &HeldBack) -> Value {
    let object = json!({
        "version": held.version.as_micros(),
        "reason": if held.reason == HoldReason::Late { "late" } else { "future" },
        "side": side_json(held.side),
    });
    with_names(object, &[("tree", &held.tree), ("key", &held.key)])
}

fn stranded_json(record: &Stranded) -> Value {
    let object = json!({ "version": record.version.as_micros(), "side": side_json(record.side) });
    with_names(object, &[("tree", &record.tree), ("key", &record.key)])
}

fn horizon_json(refused: &FutureHorizon) -> Value {
    let object = json!({ "horizon": refused.horizon.as_micros(), "side": side_json(refused.side) });
    with_names(object, &[("tree", &refused.tree)])
}

pub fn side_json(side: Side) -> &'static str {
    if side == Side::Here { "here" } else { "there" }
}

pub fn with_names(mut object: Value, names: &[(&str, &[u8])]) -> Value {
    for &(field, bytes) in names {
        // Control characters beyond ASCII would reach a terminal unescaped by JSON.
        match str::from_utf8(bytes) {
            Ok(text) if !text.chars().any(|c| c >= '\x7f' && escape::is_control(c)) => {
                object[field] = text.into()
            }
            _ => object[format!("{field}_b64")] = BASE64_STANDARD.encode(bytes).into(),
        }
    }
    object
}

/// A report in one line.
pub fn line(report: &Report) -> String {
    let mut line = format!(
        "sent {}, received {}",
        output::count(report.sent, "record"),
        HumanCount(report.received)
    );
    for (what, count) in [
        ("removed", report.removed),
        ("evicted", report.evicted),
        ("stranded", report.stranded),
        ("held back", report.held_back),
        ("kept", report.late_kept),
        ("dropped", report.late_dropped),
    ] {
        if count > 0 {
            line += &format!(", {what} {}", HumanCount(count));
        }
    }
    let cost = cost(report.bytes_sent, report.bytes_received, report.round_trips, report.elapsed);
    format!("{line}; {cost}")
}

pub fn cost(bytes_sent: u64, bytes_received: u64, round_trips: u64, elapsed: Duration) -> String {
    let (sent, received) = (output::size(bytes_sent), output::size(bytes_received));
    let round_trips = output::count(round_trips, "round trip");
    format!("{sent} out, {received} in, {round_trips}, {:.3} s", elapsed.as_secs_f64())
}

/// Prints what needs attention to standard error.
pub fn warn(report: &Report, globals: &Globals) {
    warn_of_held(report, globals);
    warn_of_stranded(report, globals);
    for refused in &report.future_horizons {
        output::warn(format_args!(
            "{} refused a purge{} up to {} (Unix microseconds), which is in its future; check both clocks, and run `rangekv repair-clock` where one was wrong",
            side_name(refused.side),
            in_tree(&refused.tree),
            refused.horizon
        ));
    }
}

fn warn_of_held(report: &Report, globals: &Globals) {
    for held in report.held.iter().take(NAMED_KEYS) {
        let why = match held.reason {
            HoldReason::Late => "it is older than that side's last purge",
            _ => "its version is in that side's future",
        };
        let (side, key) = (side_name(held.side), globals.show_key(&held.key));
        output::warn(format_args!("{side} held back \"{key}\"{}: {why}", in_tree(&held.tree)));
    }
    let unnamed = report.held_back.saturating_sub(report.held.len().min(NAMED_KEYS) as u64);
    if unnamed > 0 {
        output::warn(format_args!(
            "and {} more; `rangekv diff` lists them all",
            HumanCount(unnamed)
        ));
    }
    let any = |reason| report.held.iter().any(|held| held.reason == reason);
    if any(HoldReason::Late) {
        output::note(
            "hint: an old record may be a deleted key coming back, or a write that was never seen; \
             sync again with --late keep to spread such records, or with --late drop to remove them",
        );
    }
    if any(HoldReason::Future) {
        output::note(
            "hint: check both machines' clocks; a record from the future syncs once the receiver's \
             clock is within an hour of its version. If it was written under a wrong clock, run \
             `rangekv repair-clock` on the store that has it",
        );
    }
}

fn warn_of_stranded(report: &Report, globals: &Globals) {
    let Some(first) = report.stranded_records.first() else { return };
    for record in report.stranded_records.iter().take(NAMED_KEYS) {
        output::warn(format_args!(
            "{} still has \"{}\"{}, which the other side lacks and has purged past",
            side_name(record.side),
            globals.show_key(&record.key),
            in_tree(&record.tree)
        ));
    }
    let named = report.stranded_records.len().min(NAMED_KEYS) as u64;
    if report.stranded > named {
        output::warn(format_args!("and {} more", HumanCount(report.stranded - named)));
    }
    output::note(format_args!(
        "hint: such a record was most likely deleted, too long ago for the delete to travel; \
         `rangekv sync --mirror`{} removes it, and undoes that store's own edits too",
        if first.side == Side::Here { "" } else { " on the peer" }
    ));
}

fn side_name(side: Side) -> &'static str {
    match side {
        Side::Here => "this store",
        Side::There => "the peer",
    }
}

fn in_tree(name: &[u8]) -> String {
    match name {
        [] => String::new(),
        _ => format!(" in tree {}", escape::quoted(name)),
    }
}
