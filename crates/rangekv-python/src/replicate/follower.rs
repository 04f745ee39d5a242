//! Following a peer.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use rangekv::{FollowEvent, FollowState};

use super::settings::Settings;
use crate::callback::refuse_in_a_callback;
use crate::error::Result;
use crate::file::File;
use crate::held::{Detached, Held};
use crate::pending::Pending;
use crate::report::{self, Fields};

#[pyclass(frozen, module = "rangekv._core")]
pub struct Follower(Detached<Arc<Held<rangekv::Follower>>>);

#[pymethods]
impl Follower {
    #[new]
    fn new(py: Python<'_>, file: &File, settings: Settings) -> Result<Self> {
        let held = settings.start(
            py,
            (file, &[]),
            ("follower", settings.writes_peer()),
            |store, peer, _| Ok(store.follow(peer.as_peer(), &settings.options())?),
        )?;
        Ok(Self(held.into()))
    }

    fn synced(&self, py: Python<'_>) -> Result<Pending> {
        self.0.call(py, |it| Pending::of_future(&self.0.owner, it.synced())).map(Pending::from)
    }

    fn first_sync(&self, py: Python<'_>) -> Result<Pending> {
        self.0.call(py, |it| Pending::of_future(&self.0.owner, it.first_sync())).map(Pending::from)
    }

    fn status<'py>(&self, py: Python<'py>) -> Result<Fields<'py>> {
        Ok(report::status(py, &self.0.call(py, |follower| Ok(follower.status()))?)?)
    }

    fn wait<'py>(
        &self,
        py: Python<'py>,
        timeout: Duration,
    ) -> Result<Option<(&'static str, Fields<'py>)>> {
        refuse_in_a_callback()?;
        let (before, event) = self.0.call(py, |it| Ok((it.status(), it.next_event(timeout))))?;
        Ok(Some(match event {
            Some(FollowEvent::State(status)) => ("status", report::status(py, &status)?),
            Some(FollowEvent::Attention(report)) => ("report", report::sync(py, &report)?),
            Some(_) => ("status", self.status(py)?),
            None if before.state == FollowState::Stopped => ("ended", report::status(py, &before)?),
            None => return Ok(None),
        }))
    }

    fn retry_now(&self, py: Python<'_>) -> Result<()> {
        self.0.call(py, |follower| {
            follower.retry_now();
            Ok(())
        })
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py)
    }
}
