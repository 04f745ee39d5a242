//! The metrics of a run of `sync`.
//!
//! A collector joins all files of its folder, and drops a series that another file has too, or that
//! has another help text there. So each metric has one text, and a follower has a label of its own.

use std::path::Path;

use rangekv::{FollowState, FollowStatus, SyncError};

use super::repair::Repair;
use crate::metrics::{DAMAGED, LAST_RUN, Metric, Page, label, now};
use crate::replicate::summary::{Attempt, COUNTS};

const SUCCESS: Metric = ("success", "Whether the sync ran to its end.");
const DURATION: Metric = ("duration_seconds", "How long the sync took.");
const REFUSED_DELETES: Metric =
    ("refused_deletes", "Live keys counted by a limit on deletes that refused.");
const REPAIRED: Metric = ("repaired_ranges", "Damaged ranges that have all their records again.");
const LOST: Metric = ("lost_ranges", "Damaged ranges that were mended, but may lack records.");
const LIVE: Metric = ("live", "Whether commits are passed on as they happen.");
const LAG: Metric = ("lag_seconds", "For how long the two may have differed.");

/// The counts of a sync that broke off are left out, since zero would be untrue.
pub fn text(store: &Path, scope: &str, attempts: &[Attempt], repair: Option<&Repair>) -> String {
    let mut page =
        Page::new("sync", store, attempts.iter().map(|it| (labels(&it.peer, scope), it)));
    let is_repaired = repair.is_none_or(|repair| repair.failure.is_none());
    page.gauge(SUCCESS, |attempts| {
        Some(u8::from(is_repaired && attempts.iter().all(|attempt| attempt.outcome.is_ok())))
    });
    page.gauge(LAST_RUN, |_| Some(now()));
    page.gauge(DURATION, |attempts| {
        Some(attempts.iter().map(|attempt| attempt.elapsed.as_secs_f64()).sum::<f64>())
    });
    page.gauge(REFUSED_DELETES, |attempts| attempts.iter().map(|it| it.refused_deletes()).max());
    if let Some(Repair { repairs, left, .. }) = repair {
        page.gauge(REPAIRED, |_| Some(repairs.repaired.len()));
        page.gauge(LOST, |_| Some(repairs.lost.len()));
        page.gauge(DAMAGED, |_| *left);
    }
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
    let mut page = Page::new(
        "sync",
        store,
        peers.map(|(peer, it)| (labels(peer, scope) + r#",mode="follow""#, it)),
    );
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
            "unsent" => |status| status.unsent as f64,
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

/// The labels of one peer's series, after that of the store.
fn labels(peer: &str, scope: &str) -> String {
    format!(",peer={},scope={}", label(peer), label(scope))
}
