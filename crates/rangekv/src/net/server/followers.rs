//! A server's followers. Each keeps its thread, which sleeps until there is something to do, and
//! takes a slot only for as long as it syncs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::slots::{Claim, Slots};
use crate::error::Result;
use crate::net::link::Link;
use crate::net::live;
use crate::net::live::Host;
use crate::net::wake::Wake;
use crate::report::Report;
use crate::store::Store;
use crate::sync::{AnswerOptions, LiveSession};

pub(super) struct Followers {
    count: AtomicUsize,
    limit: usize,
    /// For a commit, and for a cancellation.
    wake: Arc<Wake>,
}

/// One follower, counted until this is dropped.
pub(super) struct Counted<'a>(&'a Followers);

impl Followers {
    pub fn new(limit: usize, wake: &Arc<Wake>) -> Self {
        Self { count: AtomicUsize::new(0), limit, wake: Arc::clone(wake) }
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// `None` at the limit.
    pub fn add(&self) -> Option<Counted<'_>> {
        let counted = Counted(self);
        (self.count.fetch_add(1, Relaxed) < self.limit).then_some(counted)
    }
}

impl Counted<'_> {
    /// A follower whose rights are reduced is only cancelled. It comes back, and is then refused if
    /// those that are left do not cover it.
    pub fn answer(
        self,
        store: &Store,
        link: &mut Link<'_>,
        hello: Vec<u8>,
        options: &AnswerOptions,
        host: &ServerHost<'_>,
    ) -> Result<Report> {
        live::answer(&mut LiveSession::answer(store, options), link, hello, &self.0.wake, host)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, Relaxed);
    }
}

pub(super) struct ServerHost<'a> {
    pub slots: &'a Slots,
    pub observe: &'a dyn Fn(&Result<Report>),
}

impl<'a> Host for ServerHost<'a> {
    type Slot = Claim<'a>;
    const LONGEST_SLEEP: Duration = Duration::MAX;

    fn take_slot(&self, link: &mut Link<'_>) -> Result<Claim<'a>> {
        self.slots.take(link, true)
    }

    fn note_first_sync(&self, report: Report) {
        (self.observe)(&Ok(report));
    }
}
