//! The change feed, a batch at a time.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::prelude::*;
use rangekv::{Change, ChangeOptions};

use crate::callback::refuse_in_a_callback;
use crate::convert::Span;
use crate::error::Result;
use crate::file::File;
use crate::held::{Detached, Held, lock};
use crate::report::{self, ChangeRow};

const BATCH_CHANGES: usize = 256;
const BATCH_BYTES: usize = 128 << 10;

#[pyclass(frozen, module = "rangekv._core")]
pub struct Changes {
    /// `None` after the last change, so that the snapshot goes then.
    left: Detached<Arc<Held<Mutex<Option<rangekv::Changes>>>>>,
    #[pyo3(get)]
    cursor: String,
}

fn batch(left: &mut Option<rangekv::Changes>) -> rangekv::Result<Vec<Change>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_CHANGES && bytes < BATCH_BYTES {
        let Some(change) = left.as_mut().and_then(Iterator::next).transpose()? else {
            *left = None;
            break;
        };
        bytes += change.value.as_ref().map_or(0, |value| value.len());
        batch.push(change);
    }
    Ok(batch)
}

#[pymethods]
impl Changes {
    /// Nothing cuts `wait` short, so it must be brief.
    #[new]
    fn new(
        py: Python<'_>,
        file: &File,
        since: Option<&str>,
        trees: Option<Vec<Vec<u8>>>,
        span: Span,
        wait: Duration,
    ) -> Result<Self> {
        if !wait.is_zero() {
            refuse_in_a_callback()?;
        }
        let options = ChangeOptions::new().range(span.range()).wait(wait);
        let (options, held) = (trees.iter().fold(options, ChangeOptions::trees), file.store(py)?);
        let (cursor, left) = held.call(py, |store| {
            let changes = store.changes_with(since, &options)?;
            let owner = held.owner.below("list of changes");
            Ok((changes.cursor().to_owned(), owner.hold(Mutex::new(Some(changes)))?))
        })?;
        Ok(Self { left: left.into(), cursor })
    }

    fn take(&self, py: Python<'_>) -> Result<Vec<ChangeRow>> {
        let take =
            |left: &Mutex<_>| Ok(batch(&mut lock(left))?.iter().map(report::change).collect());
        // A later call must not make a failed list look complete.
        self.left.call(py, take).inspect_err(|_| drop(self.close(py)))
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.left.close_reader(py)
    }
}
