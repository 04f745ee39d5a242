//! Keeps the store's list of clients up to date, at a cost that does not grow with the syncs.
//!
//! News waits in memory. A thread writes it in deferred commits, of which a few may come at once and
//! then one every few seconds, and flushes those now and then. No sync waits for that thread.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};

use crate::cancel::Cancel;
use crate::mutex::lock;
use crate::net::pump::Wake;
use crate::store::replica::{Contact, Enrolment, HEARTBEAT, Noted, Served};

/// Over any stretch of time there is one commit for each gap, and a burst more.
const COMMIT_GAP: Duration = Duration::from_secs(2);
const BURST: u32 = 8;
/// Until the flush, a power cut would have the store warn of lost commits.
const FLUSH_DELAY: Duration = Duration::from_secs(10);
/// How often it looks whether the list still has all clients, as a backup may have taken its place.
const LOOK_INTERVAL: Duration = Duration::from_secs(5);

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
    /// When they should be in the store.
    due_at: Option<Instant>,
    /// When what is in the store should be on disk.
    flush_at: Option<Instant>,
    /// For each follower its links, the oldest first, by the threads that serve them. A client may have
    /// several, as when it comes back before its old link has ended.
    followers: BTreeMap<String, Vec<(ThreadId, Contact)>>,
}

impl News {
    /// While a client follows, its row tells of its oldest link, and so of the secret that it still needs.
    fn add(&mut self, name: &str, mut contact: Contact) {
        let oldest = self.followers.get(name).and_then(|links| links.first());
        contact.is_following = oldest.is_some();
        if let Some((_, link)) = oldest {
            (contact.address, contact.secret_file) =
                (link.address.clone(), link.secret_file.clone());
        }
        self.contacts.entry(name.to_owned()).or_default().add(contact);
    }

    fn hurry(&mut self, due_at: Instant) -> bool {
        let is_sooner = self.due_at.is_none_or(|at| due_at < at);
        if is_sooner {
            self.due_at = Some(due_at);
        }
        is_sooner
    }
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
    }

    /// Writes the news on this thread, if the writer's turn is free.
    pub fn write(&self) {
        self.shared.write(true);
        self.shared.wake.wake_all();
    }

    /// Has `contact` in the list after about `delay`. It says whether this thread's link is followed.
    pub fn post(&self, name: &str, contact: Contact, delay: Duration) {
        let (mut news, link) = (lock(&self.shared.news), thread::current().id());
        let mut links = news.followers.remove(name).unwrap_or_default();
        let bare = Contact { finding: Default::default(), ..contact.clone() };
        match links.iter().position(|(other, _)| *other == link) {
            Some(place) if contact.is_following => links[place].1 = bare,
            Some(place) => drop(links.remove(place)),
            None => links.extend(contact.is_following.then_some((link, bare))),
        }
        news.followers.extend((!links.is_empty()).then(|| (name.to_owned(), links)));
        news.add(name, contact);
        if news.hurry(Instant::now() + delay) {
            self.shared.wake.wake_all();
        }
    }
}

impl Drop for Register {
    fn drop(&mut self) {
        self.shared.stop.cancel();
        self.shared.wake.wake_all();
        lock(&self.keeper).take().map(JoinHandle::join);
        self.shared.write(true);
    }
}

impl Shared {
    fn keep(&self) {
        // `paid_at` is when the commits so far would be over, had each waited for its gap.
        let [mut paid_at, mut looked_at, mut beat_at] = [Instant::now(); 3];
        while !self.stop.is_cancelled() {
            let (now, mut news) = (Instant::now(), lock(&self.news));
            if now >= beat_at + HEARTBEAT {
                let latest = |links: &[(_, Contact)]| {
                    links.iter().map(|it| it.1.clone()).max_by_key(|it| it.at)
                };
                for (name, links) in news.followers.clone() {
                    latest(&links).into_iter().for_each(|contact| news.add(&name, contact));
                    news.hurry(now);
                }
                beat_at = now;
            }
            let debt = paid_at.saturating_duration_since(now).saturating_sub(COMMIT_GAP * BURST);
            let write_at = news.due_at.map(|at| at.max(now + debt));
            let flushes = news.flush_at.take_if(|at| *at <= now).is_some();
            let next_at = write_at
                .into_iter()
                .chain(news.flush_at)
                .fold(looked_at + LOOK_INTERVAL, Instant::min);
            drop(news);
            if flushes {
                let _ = self.served.last().await_flush(&self.stop);
            } else if next_at > now {
                self.wake.park(next_at - now);
            } else {
                if self.write(write_at.is_some_and(|at| at <= now)) {
                    paid_at = paid_at.max(now) + COMMIT_GAP;
                }
                looked_at = Instant::now();
            }
        }
    }

    /// Enters the access file's clients if they are missing, and perhaps the contacts. Says whether that
    /// took a commit.
    fn write(&self, with_contacts: bool) -> bool {
        let (_turn, mut news) = (lock(&self.writing), lock(&self.news));
        let (enrolment, mut contacts) = (news.enrolment.clone(), BTreeMap::new());
        if with_contacts {
            (contacts, news.due_at) = (std::mem::take(&mut news.contacts), None);
        }
        drop(news);
        let outcome = (self.served.current())
            .and_then(|store| store.note_clients(enrolment.as_deref(), &contacts, self.slack))
            .inspect_err(|error| tracing::warn!(%error, "cannot write the list of clients"));
        let (mut news, now) = (lock(&self.news), Instant::now());
        match outcome {
            Ok(Noted::Written) => news.flush_at = news.flush_at.or(Some(now + FLUSH_DELAY)),
            Ok(Noted::NotYet) | Err(_) if with_contacts => {
                for (name, later) in std::mem::take(&mut news.contacts) {
                    contacts.entry(name).or_default().add(later);
                }
                (news.contacts, news.due_at) = (contacts, Some(now + COMMIT_GAP));
            }
            _ => {}
        }
        matches!(outcome, Ok(Noted::Written))
    }
}
