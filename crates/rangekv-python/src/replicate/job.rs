//! A sync, a diff, a repair or a restore, on a thread of its own. The caller's thread takes its
//! messages, so callbacks and signal handlers run there, and may do anything.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use rangekv::{
    Cancel, DiffReport, Difference, Progress, Repairs, Replaced, Report, RestoreKind,
    RestoreOptions, RestoreReport, Store, SyncError, SyncOptions, Version,
};

use super::settings::{Opened, RestoreFlags, Settings};
use crate::error::{Error, InvalidError, Result, of_io};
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
    Repaired(Repairs),
    /// A tree's name, a key, and what a restore does with it.
    Change(Vec<u8>, Vec<u8>, RestoreKind),
    Restored(RestoreReport),
    Failed(rangekv::Error),
}

/// Python gives a restore's flags, a list of a repair's further peers, or whether it is a diff.
#[derive(FromPyObject)]
enum Task {
    Reconcile(bool),
    Repair(Vec<Settings>),
    Restore(RestoreFlags),
}

type Work = Box<dyn FnOnce(&Store) -> rangekv::Result<Message> + Send>;

fn restoring(backup: Opened, at: Option<Version>, options: RestoreOptions) -> Result<Work> {
    match backup {
        Opened::Store(backup) => {
            Ok(Box::new(move |store| store.restore(&backup, &options).map(Message::Restored)))
        }
        Opened::Archive(archive) => Ok(Box::new(move |store| {
            store.restore_archive(&archive, at, &options).map(Message::Restored)
        })),
        Opened::Remote(_) => {
            Err(InvalidError::new_err("a backup must be a store, a path or an archive").into())
        }
    }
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
        task: Task,
        wanted: Vec<String>,
    ) -> Result<Self> {
        let is_diff = matches!(task, Task::Reconcile(true));
        let writes_peer = matches!(task, Task::Reconcile(false)) && settings.writes_peer();
        let here = Some(file).filter(|_| !is_diff);
        for written in here.into_iter().chain(settings.peer_file().filter(|_| writes_peer)) {
            written.refuse_own_transaction(py)?;
        }
        let ((sender, messages), (resume, resumed)) =
            (mpsc::sync_channel(QUEUED_MESSAGES), mpsc::channel());
        let cancel = CancelOnDrop(Cancel::new());
        let options =
            telling(settings.options().cancel(cancel.0.clone()), &wanted, &sender, resumed);
        let others = if let Task::Repair(others) = &task { &others[..] } else { &[] };
        let held =
            settings.start(py, (file, others), ("sync", writes_peer), |store, peer, others| {
                let work: Work = match &task {
                    Task::Reconcile(true) => Box::new(move |store| {
                        store.diff_with(peer.as_peer(), &options).map(Message::Compared)
                    }),
                    Task::Reconcile(false) => Box::new(move |store| {
                        store.reconcile_with(peer.as_peer(), &options).map(Message::Synced)
                    }),
                    Task::Repair(_) => Box::new(move |store| {
                        let peers = [&peer].into_iter().chain(&others).map(Opened::as_peer);
                        store.repair(peers, &options).map(Message::Repaired)
                    }),
                    Task::Restore(flags) => {
                        let mut options = settings.restore_options(flags).cancel(cancel.0.clone());
                        if wanted.iter().any(|kind| kind == "on_change") {
                            let sender = sender.clone();
                            options = options.on_change(move |it| {
                                drop(sender.send(Message::Change(
                                    it.tree.into(),
                                    it.key.into(),
                                    it.kind,
                                )))
                            });
                        }
                        restoring(peer, flags.at.map(Version::from_micros), options)?
                    }
                };
                let store = store.clone();
                let run = move || {
                    let outcome = work(&store);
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
            Message::Repaired(it) => ("done", report::repairs(py, it)?.into_py_any(py)?),
            Message::Change(tree, key, kind) => {
                ("on_change", (tree, key, report::restore_kind(kind)).into_py_any(py)?)
            }
            Message::Restored(it) => ("done", report::restore(py, &it)?.into_py_any(py)?),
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

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py)
    }
}
