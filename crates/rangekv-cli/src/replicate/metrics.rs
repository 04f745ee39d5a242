//! A run of `sync` in Prometheus' text format. No series appears twice, and no label can leave its
//! quotes, since either would make a collector discard the whole file.
//!
//! A collector joins all files of its folder, and drops a series that another file has too, or that
//! has another help text there. So each metric has one text, and a follower has a label of its own.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::path::Path;
use std::time::SystemTime;

use rangekv::{FollowState, FollowStatus, SyncError};

use super::summary::{Attempt, COUNTS};
use crate::escape;

/// A metric's name and help text.
type Metric = (&'static str, &'static str);

const SUCCESS: Metric = ("success", "Whether the sync ran to its end.");
const LAST_RUN: Metric = ("last_run_timestamp_seconds", "When the run ended.");
const DURATION: Metric = ("duration_seconds", "How long the sync took.");
const REFUSED_DELETES: Metric =
    ("refused_deletes", "Live keys counted by a limit on deletes that refused.");
const LIVE: Metric = ("live", "Whether commits are passed on as they happen.");
const LAG: Metric = ("lag_seconds", "For how long the two may have differed.");

/// The counts of a sync that broke off are left out, since zero would be untrue.
pub fn text(store: &Path, scope: &str, attempts: &[Attempt]) -> String {
    let mut page = Page::new(store, scope, "", attempts.iter().map(|it| (&it.peer[..], it)));
    page.gauge(SUCCESS, |attempts| {
        Some(u8::from(attempts.iter().all(|attempt| attempt.outcome.is_ok())))
    });
    page.gauge(LAST_RUN, |_| Some(now()));
    page.gauge(DURATION, |attempts| {
        Some(attempts.iter().map(|attempt| attempt.elapsed.as_secs_f64()).sum::<f64>())
    });
    page.gauge(REFUSED_DELETES, |attempts| attempts.iter().map(|it| it.refused_deletes).max());
    for count in COUNTS {
        page.gauge((count.metric, count.meaning), |attempts| {
            let reports = attempts.iter().filter_map(|attempt| attempt.report());
            reports.map(count.of).reduce(u64::saturating_add)
        });
    }
    page.text
}

/// The same for `sync --follow`, whose counts are since it began. The series that alerts go by
/// keep their names.
pub fn following<'a>(
    store: &Path,
    scope: &str,
    peers: impl Iterator<Item = (&'a str, FollowStatus)>,
) -> String {
    let mut page = Page::new(store, scope, r#",mode="follow""#, peers);
    let mut gauge = |metric, of: fn(&FollowStatus) -> f64| {
        page.gauge(metric, |statuses| statuses.first().map(of));
    };
    gauge(SUCCESS, |status| {
        let was_stopped = |error| matches!(error, &rangekv::Error::Sync(SyncError::Cancelled));
        (status.first_sync_done && status.last_error.as_deref().is_none_or(was_stopped)).into()
    });
    gauge(LAST_RUN, |_| now() as f64);
    gauge(LIVE, |status| (status.state == FollowState::Live).into());
    gauge(LAG, |status| status.lag.as_secs_f64());
    gauge(REFUSED_DELETES, |status| status.refused_deletes as f64);
    for count in COUNTS {
        let of: fn(&FollowStatus) -> f64 = match count.field {
            "held_back" => |status| status.held_back as f64,
            "sent" => |status| status.sent as f64,
            "received" => |status| status.received as f64,
            "bytes_sent" => |status| status.bytes_sent as f64,
            "bytes_received" => |status| status.bytes_received as f64,
            _ => continue,
        };
        gauge((count.metric, count.meaning), of);
    }
    page.text
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

struct Page<S> {
    /// By their labels. A peer that was named twice has two attempts.
    series: BTreeMap<String, Vec<S>>,
    text: String,
}

impl<S> Page<S> {
    fn new<'a>(
        store: &Path,
        scope: &str,
        more_labels: &str,
        peers: impl Iterator<Item = (&'a str, S)>,
    ) -> Self {
        let store = label(&escape::line(store.as_os_str().as_encoded_bytes()));
        let mut series = BTreeMap::<_, Vec<_>>::new();
        for (peer, source) in peers {
            let labels =
                format!("store={store},peer={},scope={}{more_labels}", label(peer), label(scope));
            series.entry(labels).or_default().push(source);
        }
        Self { series, text: String::new() }
    }

    fn gauge<T: Display>(&mut self, (name, meaning): Metric, value: impl Fn(&[S]) -> Option<T>) {
        let name = format!("rangekv_sync_{name}");
        let _ = writeln!(self.text, "# HELP {name} {meaning}\n# TYPE {name} gauge");
        for (labels, attempts) in &self.series {
            if let Some(value) = value(attempts) {
                let _ = writeln!(self.text, "{name}{{{labels}}} {value}");
            }
        }
    }
}

fn label(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}
