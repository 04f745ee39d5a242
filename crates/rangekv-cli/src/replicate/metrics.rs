//! A run of `sync` in Prometheus' text format. No series appears twice, and no label can leave its
//! quotes, since either would make a collector discard the whole file.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::path::Path;
use std::time::SystemTime;

use rangekv::{FollowState, FollowStatus, SyncError};

use super::summary::{Attempt, COUNTS};
use crate::escape;

/// The counts of a sync that broke off are left out, since zero would be untrue.
pub fn text(store: &Path, scope: &str, attempts: &[Attempt]) -> String {
    let mut page = Page::new(store, scope, attempts.iter().map(|it| (&it.peer[..], it)));
    page.gauge("success", "Whether the sync ran to its end.", |attempts| {
        Some(u8::from(attempts.iter().all(|attempt| attempt.outcome.is_ok())))
    });
    page.gauge("last_run_timestamp_seconds", "When the run ended.", |_| Some(now()));
    page.gauge("duration_seconds", "How long the sync took.", |attempts| {
        Some(attempts.iter().map(|attempt| attempt.elapsed.as_secs_f64()).sum::<f64>())
    });
    for count in COUNTS {
        page.gauge(count.metric, count.meaning, |attempts| {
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
    let mut page = Page::new(store, scope, peers);
    let mut gauge = |name, meaning, of: fn(&FollowStatus) -> f64| {
        page.gauge(name, meaning, |statuses| statuses.first().map(of));
    };
    gauge("success", "Whether it has synced, and nothing has failed since.", |status| {
        let was_stopped = |error| matches!(error, &rangekv::Error::Sync(SyncError::Cancelled));
        (status.first_sync_done && status.last_error.as_deref().is_none_or(was_stopped)).into()
    });
    gauge("last_run_timestamp_seconds", "When this was written.", |_| now() as f64);
    gauge("live", "Whether commits are passed on as they happen.", |status| {
        (status.state == FollowState::Live).into()
    });
    gauge("lag_seconds", "For how long the two may have differed.", |it| it.lag.as_secs_f64());
    gauge("held_back_records", "Records that either side holds back.", |it| it.held_back as f64);
    gauge("sent_records", "Records that changed the peer.", |it| it.sent as f64);
    gauge("received_records", "Records that changed the store.", |it| it.received as f64);
    gauge("sent_bytes", "Bytes sent to the peer.", |it| it.bytes_sent as f64);
    gauge("received_bytes", "Bytes received from the peer.", |it| it.bytes_received as f64);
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
    fn new<'a>(store: &Path, scope: &str, peers: impl Iterator<Item = (&'a str, S)>) -> Self {
        let store = label(&escape::line(store.as_os_str().as_encoded_bytes()));
        let mut series = BTreeMap::<_, Vec<_>>::new();
        for (peer, source) in peers {
            let labels = format!("store={store},peer={},scope={}", label(peer), label(scope));
            series.entry(labels).or_default().push(source);
        }
        Self { series, text: String::new() }
    }

    fn gauge<T: Display>(&mut self, name: &str, meaning: &str, value: impl Fn(&[S]) -> Option<T>) {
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
