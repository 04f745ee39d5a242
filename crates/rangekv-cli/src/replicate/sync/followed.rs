//! One peer of `rangekv sync --follow`, and how its state is shown.

use std::sync::{Arc, Mutex, MutexGuard, Once, OnceLock, PoisonError};
use std::time::Instant;

use indicatif::HumanCount;
use rangekv::{
    FollowState, FollowStatus, Follower, Peer, Report, StorageError, Store, SyncError, SyncOptions,
};
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::escape;
use crate::output;
use crate::replicate::peer::Opened;
use crate::replicate::{job, summary};

pub struct Followed {
    pub name: String,
    pub opened: Opened,
    pub follower: OnceLock<Follower>,
    json: bool,
    /// The status until there is a follower. Its counts are those of filling a missing store.
    early: Arc<Mutex<FollowStatus>>,
    started: Instant,
}

impl Followed {
    pub fn new(opened: Opened, name: String, json: bool) -> Self {
        let (follower, early) = Default::default();
        Self { name, opened, follower, json, early, started: Instant::now() }
    }

    pub fn status(&self) -> FollowStatus {
        match self.follower.get() {
            Some(follower) => self.with_early_counts(follower.status()),
            None => {
                let mut status = lock(&self.early).clone();
                status.lag = self.started.elapsed();
                status
            }
        }
    }

    pub fn print(&self, status: &FollowStatus) {
        print(&self.name, self.json, &self.with_early_counts(status.clone()));
    }

    /// With `--json`, a line of status that also has those lists of `report` that are not empty.
    pub fn print_lists(&self, report: &Report) {
        let mut lists: Vec<(_, Vec<_>)> = vec![
            ("lost_grants", report.lost_grants.iter().map(summary::lost_grant_json).collect()),
            ("held", report.held.iter().map(summary::held_json).collect()),
            ("reverted_records", report.reverted_records.iter().map(summary::held_json).collect()),
        ];
        lists.retain(|(_, list)| !list.is_empty());
        if self.json && !lists.is_empty() {
            let mut line = status_json(&self.name, &self.status());
            lists.into_iter().for_each(|(name, list)| line[name] = list.into());
            let _ = output::print(escape::json(line.to_string().as_bytes()));
        }
    }

    /// Tries once to make the store from this peer. Fails only if no further try could succeed.
    pub fn fill(
        &self,
        options: &SyncOptions,
        replicate: impl FnOnce(Peer<'_>, &SyncOptions) -> rangekv::Result<(Store, Report)>,
    ) -> Result<()> {
        let (name, json, early) = (self.name.clone(), self.json, Arc::clone(&self.early));
        let enter = move |state| {
            lock(&early).state = state;
            let status = lock(&early).clone();
            print(&name, json, &status);
        };
        enter(FollowState::Connecting);
        let (once, syncs) = (Once::new(), enter.clone());
        let options = (options.clone().retries(0))
            .on_progress(move |_| once.call_once(|| syncs(FollowState::Syncing)));
        match replicate(self.opened.as_peer(), &options) {
            Ok((_, report)) => {
                let mut early = lock(&self.early);
                (early.received, early.last_error) = (report.received, None);
                (early.bytes_sent, early.bytes_received) =
                    (report.bytes_sent, report.bytes_received);
            }
            Err(rangekv::Error::Sync(SyncError::Merge { .. })) => {}
            Err(error) if is_worth_waiting_out(&error) => {
                lock(&self.early).last_error = Some(Arc::new(error));
                enter(FollowState::Waiting);
            }
            Err(error) => return Err(job::advise(error)),
        }
        Ok(())
    }

    /// The command's errors are printed when it ends. While it goes on, this one cannot wait.
    pub fn stop(&self, error: Error, others_go_on: bool) -> Error {
        lock(&self.early).state = FollowState::Stopped;
        if others_go_on && self.json {
            let line = json!({ "peer": self.name, "state": "stopped", "error": error.to_string() });
            let _ = output::print(line);
        }
        let error = error.at(&self.name);
        if others_go_on {
            output::report(&error);
        }
        error
    }

    fn with_early_counts(&self, mut status: FollowStatus) -> FollowStatus {
        let early = lock(&self.early);
        status.received += early.received;
        status.bytes_sent += early.bytes_sent;
        status.bytes_received += early.bytes_received;
        status
    }
}

/// Unlike a full disk, a fault such as a missing folder means that the command itself is wrong.
fn is_worth_waiting_out(error: &rangekv::Error) -> bool {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match error {
        rangekv::Error::Storage(error) => {
            error.is_disk_full() || matches!(error, StorageError::Busy { .. })
        }
        rangekv::Error::Io { source, .. } => {
            matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge)
        }
        rangekv::Error::Sync(_) | rangekv::Error::TooManyDeletes { .. } => {
            !error.stops_a_follower()
        }
        _ => false,
    }
}

fn lock(status: &Mutex<FollowStatus>) -> MutexGuard<'_, FollowStatus> {
    status.lock().unwrap_or_else(PoisonError::into_inner)
}

fn status_json(peer: &str, status: &FollowStatus) -> Value {
    json!({
        "peer": peer,
        "state": status.state.to_string(),
        "lag_seconds": status.lag.as_secs_f64(),
        "sent": status.sent,
        "received": status.received,
        "held_back": status.held_back,
        "unsent": status.unsent,
        "refused_deletes": status.refused_deletes,
    })
}

/// Following goes on whatever becomes of standard output.
fn print(peer: &str, json: bool, status: &FollowStatus) {
    let FollowStatus { state, sent, received, .. } = *status;
    let is_news = matches!(state, FollowState::Waiting | FollowState::Live | FollowState::Blocked);
    // A follower resumes by itself.
    let text =
        |error: &Arc<rangekv::Error>| error.to_string().replace("; sync again to resume", "");
    let mut error = status.last_error.as_ref().filter(|_| is_news).map(text);
    if let (Some(error), FollowState::Blocked) = (&mut error, state) {
        *error += "; if it is, sync once with a higher limit, and following goes on by itself";
    }
    let _ = if json {
        let mut line = status_json(peer, status);
        error.into_iter().for_each(|error| line["error"] = error.into());
        output::print(line)
    } else {
        let mut line = format!("{peer}: {state}");
        if state == FollowState::Live {
            line += &format!(
                "; sent {}, received {}",
                output::count(sent, "record"),
                HumanCount(received)
            );
        }
        error.into_iter().for_each(|error| line += &format!("; {error}"));
        output::print(line)
    };
}
