//! A sync or a diff, on a thread of its own. The caller's thread takes its messages, so callbacks
//! and signal handlers run there, and may do anything.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use rangekv::{Cancel, DiffReport, Difference, Progress, Replaced, Report, SyncError, SyncOptions};

use super::settings::Settings;
use crate::error::{Error, Result, of_io};
use crate::file::File;
use crate::held::{Detached, Held, lock};
use crate::report;
use crate::wait::TICK;

/// With this many waiting, progress goes untold and other messages hold the sync up.
const QUEUED_MESSAGES: usize = 256;

enum Message {
    Progress(Progress),
    Difference(Difference),
    /// The sync waits for [`Job::resume`].
    Replacing(Vec<Replaced>),
    /// What the other trees did, before the error of one that was left out.
    Partial(Report),
    Synced(Report),
    Compared(DiffReport),
    Failed(rangekv::Error),
}

/// Its drop cancels the sync, hangs up on it, and waits for it, in the order of the fields.
struct Running {
    cancel: CancelOnDrop,
    messages: Mutex<Receiver<Message>>,
    resume: Sender<()>,
    _thread: JoinOnDrop,
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

/// Makes `options` send the kinds of message that are `wanted`.
fn telling(
    mut options: SyncOptions,
    wanted: &[String],
    sender: &SyncSender<Message>,
    resumed: Receiver<()>,
) -> SyncOptions {
    let sender_if = |kind: &str| wanted.iter().any(|it| it == kind).then(|| sender.clone());
    if let Some(sender) = sender_if("on_progress") {
        options = options.on_progress(move |it| drop(sender.try_send(Message::Progress(*it))));
    }
    if let Some(sender) = sender_if("on_difference") {
        options =
            options.on_difference(move |it| drop(sender.send(Message::Difference(it.clone()))));
    }
    if let Some(sender) = sender_if("on_replace") {
        let resumed = Mutex::new(resumed);
        options = options.on_replace(move |records| {
            let _ = sender.send(Message::Replacing(records.to_vec()));
            lock(&resumed).recv().map_err(io::Error::other)
        });
    }
    options
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Job(Detached<Arc<Held<Running>>>);

#[pymethods]
impl Job {
    #[new]
    fn new(
        py: Python<'_>,
        file: &File,
        settings: Settings,
        is_diff: bool,
        wanted: Vec<String>,
    ) -> Result<Self> {
        let writes_peer = !is_diff && settings.writes_peer();
        let here = Some(file).filter(|_| !is_diff);
        for written in here.into_iter().chain(settings.peer_file().filter(|_| writes_peer)) {
            written.refuse_own_transaction(py)?;
        }
        let ((sender, messages), (resume, resumed)) =
            (mpsc::sync_channel(QUEUED_MESSAGES), mpsc::channel());
        let cancel = CancelOnDrop(Cancel::new());
        let options =
            telling(settings.options().cancel(cancel.0.clone()), &wanted, &sender, resumed);
        let held = settings.start(py, file, ("sync", writes_peer), |store, peer| {
            let store = store.clone();
            let run = move || {
                let outcome = match is_diff {
                    true => store.diff_with(peer.as_peer(), &options).map(Message::Compared),
                    false => store.reconcile_with(peer.as_peer(), &options).map(Message::Synced),
                };
                if let Err(rangekv::Error::Sync(SyncError::Merge { report, .. })) = &outcome {
                    let _ = sender.send(Message::Partial(Report::clone(report)));
                }
                let _ = sender.send(outcome.unwrap_or_else(Message::Failed));
            };
            let thread = (thread::Builder::new().name("rangekv-sync".to_owned()).spawn(run))
                .map_err(|error| {
                    of_io(&error, format!("cannot start a thread to sync: {error}"))
                })?;
            let _thread = JoinOnDrop(Some(thread));
            Ok(Running { cancel, messages: Mutex::new(messages), resume, _thread })
        })?;
        Ok(Self(held.into()))
    }

    fn wait(&self, py: Python<'_>) -> Result<Option<(&'static str, Py<PyAny>)>> {
        let message = match self.0.call(py, |job| Ok(lock(&job.messages).recv_timeout(TICK)))? {
            Ok(message) => message,
            Err(RecvTimeoutError::Timeout) => return Ok(None),
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new_err("the sync's thread has panicked").into());
            }
        };
        Ok(Some(match message {
            Message::Progress(it) => ("on_progress", report::progress(&it).into_py_any(py)?),
            Message::Difference(it) => ("on_difference", report::difference(&it).into_py_any(py)?),
            Message::Replacing(it) => ("on_replace", report::replaced(&it).into_py_any(py)?),
            Message::Partial(it) => ("partial", report::sync(py, &it)?.into_py_any(py)?),
            Message::Synced(it) => ("done", report::sync(py, &it)?.into_py_any(py)?),
            Message::Compared(it) => ("done", report::diff(py, &it)?.into_py_any(py)?),
            Message::Failed(error) => return Err(error.into()),
        }))
    }

    fn resume(&self, py: Python<'_>) -> Result<()> {
        self.0.call(py, |job| {
            let _ = job.resume.send(());
            Ok(())
        })
    }

    fn cancel(&self, py: Python<'_>) -> Result<()> {
        self.0.call(py, |job| {
            job.cancel.0.cancel();
            Ok(())
        })
    }

    fn close(&self, py: Python<'_>) {
        self.0.close(py);
    }
}
