//! What a sync tells people and scripts. Keys and names come from a peer, so all are escaped.

use std::time::Duration;

use indicatif::HumanCount;
use rangekv::{FutureHorizon, HeldBack, HoldReason, LostGrant, Report, Side, Stranded, SyncError};
use serde_json::{Value, json};

use super::attention::{self, Formats, Manner};
use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::json::{with_name, with_names};
use crate::output;

/// A number in a report: its name in JSON and in metrics, what it means, and how to read it.
pub struct Count {
    pub field: &'static str,
    pub metric: &'static str,
    pub meaning: &'static str,
    pub of: fn(&Report) -> u64,
}

#[rustfmt::skip]
pub const COUNTS: [Count; 16] = [
    Count { field: "sent", metric: "sent_records", meaning: "Records that changed the peer.", of: |report| report.sent },
    Count { field: "received", metric: "received_records", meaning: "Records that changed the store.", of: |report| report.received },
    Count { field: "held_back", metric: "held_back_records", meaning: "Records that either side did not apply.", of: |report| report.held_back },
    Count { field: "late_kept", metric: "late_kept_records", meaning: "Late records given a new version.", of: |report| report.late_kept },
    Count { field: "late_dropped", metric: "late_dropped_records", meaning: "Late records removed.", of: |report| report.late_dropped },
    Count { field: "reverted", metric: "reverted_records", meaning: "Records of the store that were undone because the peer rejected them.", of: |report| report.reverted },
    Count { field: "healed", metric: "healed_files", meaning: "Damaged packs and manifests of an archive that the sync replaced.", of: |report| report.healed },
    Count { field: "replaced", metric: "replaced_records", meaning: "Live records of the store that were overwritten or deleted.", of: |report| report.replaced },
    Count { field: "stranded", metric: "stranded_records", meaning: "Records that a one-way sync left, though their source has purged past them.", of: |report| report.stranded },
    Count { field: "unsent", metric: "unsent_records", meaning: "Local writes that the peer lacks, in ranges that are only pulled.", of: |report| report.unsent },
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
    pub formats: Formats,
}

impl Attempt {
    pub fn new(peer: String) -> Self {
        let (outcome, elapsed) = (Ok(Report::default()), Duration::ZERO);
        Self { peer, outcome, partial: None, elapsed, formats: Formats::default() }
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
    pub fn tell(&self, json: bool, manner: Manner, globals: &Globals) -> Result<()> {
        let Some(report) = self.report() else {
            return Ok(());
        };
        attention::warn(report, self.formats, manner, globals);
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
            object["reverted_records"] = report.reverted_records.iter().map(held_json).collect();
            object["stranded_records"] =
                report.stranded_records.iter().map(stranded_json).collect();
            object["lost_grants"] = report.lost_grants.iter().map(lost_grant_json).collect();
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

pub fn held_json(held: &HeldBack) -> Value {
    let object = json!({
        "version": held.version.as_micros(),
        "reason": reason_json(held.reason),
        "message": held.message,
        "side": side_json(held.side),
        "can_drop": held.can_drop,
    });
    with_names(object, &[("tree", &held.tree), ("key", &held.key)])
}

pub fn reason_json(reason: HoldReason) -> &'static str {
    match reason {
        HoldReason::Future => "future",
        HoldReason::Late => "late",
        HoldReason::Rejected => "rejected",
        _ => "other",
    }
}

fn stranded_json(record: &Stranded) -> Value {
    let object = json!({ "version": record.version.as_micros(), "side": side_json(record.side), "firm": record.is_firm });
    with_names(object, &[("tree", &record.tree), ("key", &record.key)])
}

fn horizon_json(refused: &FutureHorizon) -> Value {
    let object = json!({ "horizon": refused.horizon.as_micros(), "side": side_json(refused.side) });
    with_names(object, &[("tree", &refused.tree)])
}

pub fn lost_grant_json(lost: &LostGrant) -> Value {
    let object = json!({ "read": lost.read, "write": lost.write });
    let object = with_name(object, "tree", lost.tree.as_deref());
    with_name(with_names(object, &[("from", &lost.from)]), "to", lost.to.as_deref())
}

pub fn side_json(side: Side) -> &'static str {
    if side == Side::Here { "here" } else { "there" }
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
        ("reverted", report.reverted),
        ("healed", report.healed),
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
