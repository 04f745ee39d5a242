//! Keeps the store's list of clients up to date, at a cost that does not grow with the syncs.
//!
//! News waits in memory. A thread writes it in deferred commits, of which a few may come at once and
//! then one every few seconds, and flushes those now and then. No sync waits for any of that.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::cancel::Cancel;
use crate::mutex::lock;
use crate::net::pump::Wake;
use crate::store::replica::{Contact, Enrolment, Served};

/// Over any stretch of time there is one commit for each gap, and a burst more.
const COMMIT_GAP: Duration = Duration::from_secs(2);
const BURST: u32 = 8;
/// Until the flush, a power cut would have the store warn of lost commits.
const FLUSH_DELAY: Duration = Duration::from_secs(10);

pub(super) struct Register {
    shared: Arc<Shared>,
    keeper: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    served: Arc<Served>,
    /// The list's times may be behind by this much, if that saves a commit.
    slack: Duration,
    news: Mutex<News>,
    /// Held while news is written, so that it is written in order.
    writing: Mutex<()>,
    wake: Wake,
    stop: Cancel,
}

#[derive(Default)]
struct News {
    enrolment: Option<Arc<Enrolment>>,
    contacts: BTreeMap<String, Contact>,
    /// When it should be in the store.
    due_at: Option<Instant>,
    /// When what is in the store should be on disk.
    flush_at: Option<Instant>,
    /// How many links each follower has. One that comes back may be there before its old link ends.
    followers: BTreeMap<String, usize>,
}

impl Register {
    pub fn new(served: Arc<Served>, slack: Duration) -> Self {
        let (news, writing, wake, stop) = Default::default();
        let shared = Arc::new(Shared { served, slack, news, writing, wake, stop });
        Self { shared, keeper: Mutex::new(None) }
    }

    /// Without this, news is written only when the register is dropped.
    pub fn keep_in_background(&self) {
        let (mut keeper, shared) = (lock(&self.keeper), Arc::clone(&self.shared));
        if keeper.is_none() {
            let thread = thread::Builder::new().name("rangekv-clients".to_owned());
            *keeper = thread.spawn(move || shared.keep()).ok();
        }
    }

    pub fn enrol(&self, enrolment: Arc<Enrolment>) {
        lock(&self.shared.news).enrolment = Some(enrolment);
        self.shared.note(Duration::ZERO, |_| {});
    }

    /// Writes the news on this thread, if the writer's turn is free.
    pub fn write(&self) {
        self.shared.write();
        self.shared.wake.wake_all();
    }

    /// Has `contact` in the list after about `delay`. If it says whether the client follows, it stands for
    /// one link's start or end.
    pub fn post(&self, name: &str, mut contact: Contact, delay: Duration) {
        self.shared.note(delay, |news| {
            if let Some(starts) = contact.is_following {
                let links = news.followers.remove(name).unwrap_or(0);
                let links = if starts { links + 1 } else { links.saturating_sub(1) };
                news.followers.extend((links > 0).then(|| (name.to_owned(), links)));
            }
            contact.is_following = Some(news.followers.contains_key(name));
            news.contacts.entry(name.to_owned()).or_default().add(contact);
        });
    }
}

impl Drop for Register {
    fn drop(&mut self) {
        self.shared.stop.cancel();
        self.shared.wake.wake_all();
        lock(&self.keeper).take().map(JoinHandle::join);
        self.shared.write();
    }
}

impl Shared {
    fn note(&self, delay: Duration, change: impl FnOnce(&mut News)) {
        let (mut news, due_at) = (lock(&self.news), Instant::now() + delay);
        change(&mut news);
        if news.due_at.is_none_or(|at| due_at < at) {
            news.due_at = Some(due_at);
            self.wake.wake_all();
        }
    }

    fn keep(&self) {
        // When the commits so far would be over, had each waited for its gap.
        let mut paid_at = Instant::now();
        while !self.stop.is_cancelled() {
            let (now, mut news) = (Instant::now(), lock(&self.news));
            let debt = paid_at.saturating_duration_since(now).saturating_sub(COMMIT_GAP * BURST);
            let write_in = news.due_at.map(|at| at.saturating_duration_since(now).max(debt));
            let flushes = news.flush_at.take_if(|at| *at <= now).is_some();
            let flush_in = news.flush_at.map(|at| at - now);
            drop(news);
            if flushes {
                let _ = self.served.last().await_flush(&self.stop);
            } else if write_in == Some(Duration::ZERO) {
                paid_at = paid_at.max(now) + COMMIT_GAP;
                self.write();
            } else {
                self.wake.park(write_in.into_iter().chain(flush_in).min().unwrap_or(Duration::MAX));
            }
        }
    }

    fn write(&self) {
        let (_turn, mut news) = (lock(&self.writing), lock(&self.news));
        let Some(_) = news.due_at.take() else { return };
        let (enrolment, mut contacts) =
            (news.enrolment.clone(), std::mem::take(&mut news.contacts));
        drop(news);
        let outcome = (self.served.current())
            .and_then(|store| store.note_clients(enrolment.as_deref(), &contacts, self.slack));
        let (mut news, now) = (lock(&self.news), Instant::now());
        let pause = match outcome {
            Ok(true) => {
                news.flush_at.get_or_insert(now + FLUSH_DELAY);
                return;
            }
            Ok(false) => COMMIT_GAP,
            Err(error) => {
                tracing::warn!(%error, "cannot write the list of clients");
                FLUSH_DELAY
            }
        };
        for (name, later) in std::mem::take(&mut news.contacts) {
            contacts.entry(name).or_default().add(later);
        }
        (news.contacts, news.due_at) = (contacts, Some(now + pause));
    }
}
