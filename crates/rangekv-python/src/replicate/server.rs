//! Serving a store to `tcp://` and `ws://` clients.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::prelude::*;
use rangekv::{Access, Report, ServerOptions};

use super::check::{with_audit, with_check};
use super::secret::GivenSecret;
use crate::callback::{Callback, refuse_in_a_callback};
use crate::error::Result;
use crate::error::describe;
use crate::file::File;
use crate::held::{Detached, Held, lock};
use crate::report::{self, Fields};

/// With this many waiting to be read, further syncs go untold.
const QUEUED_SYNCS: usize = 256;

/// While those that wait list this many records, further reports list [`FEW_LISTED`] of each kind.
const QUEUED_LISTED: usize = 10_000;
const FEW_LISTED: usize = 3;

const NO_SECRET: &str = "a server needs a secret; give secret, secret_file or access_file";

/// A report that waits to be read. Its records count towards the queue's until it is dropped.
struct Queued {
    report: Report,
    listed: usize,
    all_listed: Arc<AtomicUsize>,
}

impl Queued {
    fn new(report: &Report, all_listed: &Arc<AtomicUsize>) -> Self {
        let mut report = report.clone();
        let whole =
            report.held.len() + report.stranded_records.len() + report.future_horizons.len();
        let add = |all| (all < QUEUED_LISTED).then_some(all + whole);
        let fits = all_listed.fetch_update(Relaxed, Relaxed, add).is_ok();
        if !fits {
            keep_few(&mut report.held);
            keep_few(&mut report.stranded_records);
            keep_few(&mut report.future_horizons);
        }
        Self { report, listed: if fits { whole } else { 0 }, all_listed: Arc::clone(all_listed) }
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.all_listed.fetch_sub(self.listed, Relaxed);
    }
}

fn keep_few<T>(list: &mut Vec<T>) {
    // A new list, since one that is shrunk in place would keep its large block from being reused.
    *list = list.drain(..).take(FEW_LISTED).collect();
}

/// A client's name and address, and its sync's report or else its error.
type Served<R> = (Option<String>, String, Option<R>, Option<String>);

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct ServerSettings {
    secret: GivenSecret,
    access_file: Option<PathBuf>,
    read_only: bool,
    timeout: Option<Duration>,
    max_clients: Option<usize>,
    max_queued: Option<usize>,
    metrics_listen: Option<String>,
    proxy_protocol: bool,
    check: Option<Callback>,
    audit: Option<Callback>,
}

struct Serving {
    server: rangekv::Server,
    syncs: Mutex<Receiver<Served<Queued>>>,
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Server {
    held: Detached<Arc<Held<Serving>>>,
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    metrics_address: Option<String>,
}

#[pymethods]
impl Server {
    #[new]
    fn new(py: Python<'_>, file: &File, address: &str, settings: ServerSettings) -> Result<Self> {
        refuse_in_a_callback()?;
        let (sender, syncs) = mpsc::sync_channel(QUEUED_SYNCS);
        let all_listed = Arc::default();
        let mut options = ServerOptions::new()
            .read_only(settings.read_only)
            .proxy_protocol(settings.proxy_protocol);
        options = options.on_named_sync(move |name, address, outcome| {
            let error = outcome.as_ref().err().map(describe);
            let report = outcome.as_ref().ok().map(|report| Queued::new(report, &all_listed));
            let _ = sender.try_send((name.map(str::to_owned), address.to_string(), report, error));
        });
        options = settings.timeout.into_iter().fold(options, ServerOptions::timeout);
        options = settings.max_clients.into_iter().fold(options, ServerOptions::max_clients);
        options = settings.max_queued.into_iter().fold(options, ServerOptions::max_queued);
        options = settings.metrics_listen.iter().fold(options, ServerOptions::metrics_listen);
        options = settings.check.into_iter().fold(options, with_check);
        options = settings.audit.into_iter().fold(options, with_audit);
        let served = file.store(py)?;
        served.call(py, |store| {
            let server = match &settings.access_file {
                Some(path) => options.start_with_access(store, address, &Access::read(path)?)?,
                None => options.start(store, address, &settings.secret.read(NO_SECRET)?)?,
            };
            let address = server.local_addr().to_string();
            let metrics_address = server.metrics_addr().map(|it| it.to_string());
            let held =
                served.owner.below("server").hold(Serving { server, syncs: syncs.into() })?;
            Ok(Self { held: held.into(), address, metrics_address })
        })
    }

    fn wait<'py>(&self, py: Python<'py>, timeout: Duration) -> Result<Option<Served<Fields<'py>>>> {
        refuse_in_a_callback()?;
        let served = self.held.call(py, |it| Ok(lock(&it.syncs).recv_timeout(timeout).ok()))?;
        let Some((name, address, report, error)) = served else { return Ok(None) };
        Ok(Some((name, address, report.map(|it| report::sync(py, &it.report)).transpose()?, error)))
    }

    fn metrics(&self, py: Python<'_>) -> Result<String> {
        self.held.call(py, |it| Ok(it.server.metrics()))
    }

    fn set_access(&self, py: Python<'_>, path: PathBuf) -> Result<()> {
        refuse_in_a_callback()?;
        self.held.call(py, |it| {
            it.server.set_access(&Access::read(path)?);
            Ok(())
        })
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.held.close(py)
    }
}
