//! The log of `serve --listen`. A thread of its own prints it, so that serving goes on while standard
//! error is blocked.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use rangekv::{Access, Error, LinkError, Report, Server, SyncError};
use serde_json::json;

use crate::output::{self, Event};
use crate::replicate::summary::{self, COUNTS};

/// Events past this many are dropped, and counted.
const BACKLOG: usize = 1024;
const DRAIN_WAIT: Duration = Duration::from_secs(1);
/// An event names no more held-back records than this.
const MAX_HELD: usize = 5;

#[derive(Clone)]
pub struct Log {
    events: SyncSender<Event>,
    dropped: Arc<AtomicU64>,
}

/// The other end of a [`Log`].
pub struct Printer {
    events: Receiver<Event>,
    dropped: Arc<AtomicU64>,
}

impl Log {
    pub fn new() -> (Self, Printer) {
        let ((sender, events), dropped) = (mpsc::sync_channel(BACKLOG), Arc::default());
        (Self { events: sender, dropped: Arc::clone(&dropped) }, Printer { events, dropped })
    }

    pub fn add(&self, event: Event) {
        self.dropped.fetch_add(self.events.try_send(event).is_err().into(), Relaxed);
    }
}

impl Printer {
    /// Prints in the background. What it gives waits a moment for the last events, once every [`Log`] is
    /// dropped.
    pub fn start(self) -> impl FnOnce() {
        let (drained, when_drained) = mpsc::channel();
        std::thread::spawn(move || {
            for event in self.events {
                event.print();
                if let dropped @ 1.. = self.dropped.swap(0, Relaxed) {
                    let message = format!(
                        "the log was blocked, and lacks {}",
                        output::count(dropped, "event")
                    );
                    Event::new("warning", "dropped", message, json!({ "events": dropped })).print();
                }
            }
            let _ = drained.send(());
        });
        move || when_drained.recv_timeout(DRAIN_WAIT).unwrap_or_default()
    }
}

pub fn listening(server: &Server) -> Event {
    let (address, metrics) = (server.local_addr().to_string(), server.metrics_addr());
    let message = format!("listening on {address}");
    let fields = json!({ "address": address, "metrics_address": metrics.map(|it| it.to_string()) });
    Event::new("info", "listening", message, fields)
}

pub fn serving_metrics(address: SocketAddr) -> Event {
    let message = format!("metrics at http://{address}/metrics");
    Event::new("info", "metrics", message, json!({ "address": address.to_string() }))
}

/// A sync has ended, a follower has left, or a connection has been refused.
pub fn client(name: Option<&str>, address: SocketAddr, outcome: &rangekv::Result<Report>) -> Event {
    let who = name.map_or(address.to_string(), |name| format!("{name} at {address}"));
    let mut fields = json!({ "client": name, "address": address.to_string() });
    match outcome {
        Ok(report) => {
            COUNTS.iter().for_each(|count| fields[count.field] = (count.of)(report).into());
            fields["seconds"] = report.elapsed.as_secs_f64().into();
            fields["held"] = report.held.iter().take(MAX_HELD).map(summary::held_json).collect();
            Event::new("info", "sync", format!("{who}: {}", summary::line(report)), fields)
        }
        Err(error) => {
            fields["error"] = error.to_string().into();
            let (level, name) = match error {
                _ if is_refusal(error) => ("warning", "refused"),
                Error::Sync(_) => ("warning", "failed"),
                _ => ("error", "failed"),
            };
            Event::new(level, name, format!("{who}: {error}"), fields)
        }
    }
}

fn is_refusal(error: &Error) -> bool {
    use LinkError::{Busy, NotAPeer, Request, Version, WrongSecret};
    matches!(
        error,
        Error::Sync(
            SyncError::Denied { .. }
                | SyncError::ReadOnly { .. }
                | SyncError::Link(
                    Busy | NotAPeer { .. } | Request { .. } | Version { .. } | WrongSecret
                )
        )
    )
}

/// The store can no longer be served, or can be again.
pub fn health(outcome: &rangekv::Result<()>) -> Event {
    let fields = json!({ "healthy": outcome.is_ok() });
    match outcome {
        Ok(()) => Event::new("info", "health", "healthy again", fields),
        Err(error) => Event::new("error", "health", format!("unhealthy: {error}"), fields),
    }
}

/// The access file has been read again.
pub fn reloaded(file: &Path, outcome: &rangekv::Result<Access>) -> Event {
    match outcome {
        Ok(access) => {
            let clients = access.clients().len() as u64;
            let message =
                format!("read {} again: {}", file.display(), output::count(clients, "client"));
            Event::new("info", "reload", message, json!({ "clients": clients }))
        }
        Err(error) => {
            let message = format!("{error}; the old rules stay");
            Event::new("error", "reload", message, json!({ "error": error.to_string() }))
        }
    }
}
