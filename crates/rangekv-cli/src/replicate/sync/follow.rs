//! `rangekv sync --follow`. Each peer has a follower, and a thread that prints its events. A peer
//! that stops for good does not stop the rest.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rangekv::{
    Cancel, FollowEvent, FollowState, FollowStatus, Follower, Options, StorageError, Store,
    SyncError, SyncOptions,
};

use super::followed::Followed;
use super::metrics;
use crate::args::Globals;
use crate::clock::warn_of_clock;
use crate::error::{Error, Outcome, Result};
use crate::replicate::attention::{self, Formats, Manner};
use crate::replicate::job::{self, Job};
use crate::{draft, escape, output};

/// The metrics file is written this often while records move or a peer lags, and else this often.
const BUSY_METRICS: Duration = Duration::from_secs(1);
const IDLE_METRICS: Duration = Duration::from_secs(5);

pub struct Follow<'a> {
    pub store: &'a Path,
    /// What the store is opened or made with.
    pub opening: Options,
    pub job: &'a Job,
    pub options: SyncOptions,
    pub manner: Manner,
    pub may_create: bool,
    pub label_secret: Option<Vec<u8>>,
    pub metrics_file: Option<&'a Path>,
    pub globals: &'a Globals,
    pub cancel: &'a Cancel,
}

impl Follow<'_> {
    /// Runs until a signal, or until every peer has stopped. Gives the errors that stopped any.
    pub fn run(&self, typed: &[OsString], writes_peers: bool) -> Result<Vec<Result<Outcome>>> {
        let store = match self.opening.clone().create(false).open(self.store) {
            Err(rangekv::Error::Storage(
                StorageError::Missing { .. } | StorageError::NotAStore { empty: true, .. },
            )) if self.may_create => None,
            opened => Some(opened?),
        };
        let mut named = BTreeSet::new();
        let open = |typed: &OsString| {
            let opened = self.job.open_peer(typed, writes_peers, self.globals);
            let name = job::peer_name(typed);
            Ok(Followed::new(opened.map_err(|error| error.at(&name))?, name, self.job.json))
        };
        let peers: Vec<_> =
            typed.iter().filter(|typed| named.insert(*typed)).map(open).collect::<Result<_>>()?;
        // A full disk is waited out, and warned of with the next write.
        self.write_metrics(&peers)
            .or_else(|it| if it.is_disk_full() { Ok(()) } else { Err(it) })?;
        let (main, going) = (thread::current(), AtomicUsize::new(peers.len()));
        let outcomes = thread::scope(|scope| {
            let work = scope.spawn(|| {
                let outcomes = self.follow_all(store, &peers, &going, &main);
                going.store(0, SeqCst);
                main.unpark();
                outcomes
            });
            self.keep_metrics_fresh(&peers, || going.load(SeqCst) == 0 || work.is_finished());
            work.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        Ok(outcomes
            .into_iter()
            .chain([self.write_metrics(&peers).map(|()| Outcome::Done)])
            .collect())
    }

    fn follow_all(
        &self,
        store: Option<Store>,
        peers: &[Followed],
        going: &AtomicUsize,
        main: &Thread,
    ) -> Vec<Result<Outcome>> {
        let (mut peers, mut outcomes): (Vec<_>, _) = (peers.iter().collect(), Vec::new());
        let Some(store) = store.or_else(|| self.make_store(&mut peers, &mut outcomes)) else {
            return outcomes;
        };
        going.store(peers.len(), SeqCst);
        let store = &store;
        thread::scope(|scope| {
            let start = |peer| scope.spawn(move || self.follow(store, peer, going, main));
            let threads: Vec<_> = peers.into_iter().map(start).collect();
            outcomes.extend(threads.into_iter().filter_map(|thread| thread.join().ok()));
        });
        outcomes
    }

    /// Fills the missing store from the first peer that answers. Those that refuse are left out.
    fn make_store(
        &self,
        peers: &mut Vec<&Followed>,
        outcomes: &mut Vec<Result<Outcome>>,
    ) -> Option<Store> {
        let round = |_: &mut _| {
            for peer in peers.clone() {
                let filled = peer.fill(&self.options, |peer, options| {
                    let label_secret = self.label_secret.as_deref();
                    self.opening.replicate(self.store, peer, label_secret, options)
                });
                let store = self.opening.clone().create(false).open(self.store).ok();
                if store.is_some() {
                    self.job.tell_of_new_store(self.store, self.globals);
                }
                if self.cancel.is_cancelled() {
                    return Err(SyncError::Cancelled.into());
                }
                if let Err(error) = filled {
                    peers.retain(|other| other.name != peer.name);
                    outcomes.push(Err(peer.stop(error, !peers.is_empty())));
                }
                if store.is_some() || peers.is_empty() {
                    return Ok(Some(store));
                }
            }
            Ok(None)
        };
        rangekv::run_attempts(round, |pause| self.cancel.sleep(pause)).ok().flatten()
    }

    fn follow(
        &self,
        store: &Store,
        peer: &Followed,
        going: &AtomicUsize,
        main: &Thread,
    ) -> Result<Outcome> {
        let ended = store.follow(peer.opened.as_peer(), &self.options).map_err(Arc::new).and_then(
            |follower| {
                let follower = peer.follower.get_or_init(|| follower);
                self.print_events(store, peer, follower, main);
                follower.status().last_error.map_or(Ok(()), |error| match *error {
                    rangekv::Error::Sync(SyncError::Cancelled) => Ok(()),
                    _ => Err(error),
                })
            },
        );
        let others_go_on = going.fetch_sub(1, SeqCst) > 1 && !self.cancel.is_cancelled();
        main.unpark();
        ended.map(|()| Outcome::Done).map_err(|error| {
            let advised = job::advice(&error).into_iter().fold(Error::new(error), Error::hint);
            peer.stop(advised, others_go_on)
        })
    }

    /// Until the follower has stopped.
    fn print_events(&self, store: &Store, peer: &Followed, follower: &Follower, main: &Thread) {
        let mut has_been_live = false;
        while let Some(event) = follower.next_event(Duration::MAX) {
            match event {
                FollowEvent::State(FollowStatus { state: FollowState::Stopped, .. }) => {}
                FollowEvent::State(status) => {
                    peer.print(&status);
                    if status.state == FollowState::Live && !has_been_live {
                        has_been_live = true;
                        self.warn_after_first_sync(store);
                    }
                }
                FollowEvent::RepeatsSyncs => output::warn(format_args!(
                    "{}: the peer cannot be followed, so plain syncs are repeated every few seconds; \
                     it runs rangekv 0.1, or has as many followers as it allows, or runs 0.2 and is asked \
                     for several ranges",
                    peer.name
                )),
                FollowEvent::Attention(report) => {
                    output::note(format_args!("{}:", peer.name));
                    let formats = Formats::of(Some(store), &peer.opened);
                    attention::warn(&report, formats, self.manner, self.globals);
                    peer.print_lists(&report);
                }
                _ => {}
            }
            main.unpark();
        }
    }

    fn warn_after_first_sync(&self, store: &Store) {
        warn_of_clock(store);
        for name in self.job.unknown_trees(store).unwrap_or_default() {
            output::warn(format_args!("the store has no tree {} so far", escape::quoted(name)));
        }
    }

    /// A file that cannot be written is warned of once, and following goes on.
    fn keep_metrics_fresh(&self, peers: &[Followed], is_over: impl Fn() -> bool) {
        let (mut written, mut written_at, mut has_warned) = (Vec::new(), Instant::now(), false);
        while !is_over() {
            let brief = |it: FollowStatus| {
                (it.state, it.sent, it.received, it.held_back, it.unsent, it.lag)
            };
            let now: Vec<_> = peers.iter().map(Followed::status).map(brief).collect();
            if now != written || written_at.elapsed() >= IDLE_METRICS {
                (written, written_at) = (now, Instant::now());
                let failure = self.write_metrics(peers).err();
                failure.iter().filter(|_| !has_warned).for_each(output::warn);
                has_warned = failure.is_some();
            }
            thread::park_timeout(BUSY_METRICS);
        }
    }

    fn write_metrics(&self, peers: &[Followed]) -> Result<(), Error> {
        let Some(path) = self.metrics_file else { return Ok(()) };
        let statuses = peers.iter().map(|peer| (&peer.name[..], peer.status()));
        let text = metrics::following(self.store, &self.job.scope_name(self.globals), statuses);
        // The store may have been made there, under another spelling of the path.
        self.globals.refuse_a_store(path, "--metrics-file")?;
        draft::write_atomically(path, text.as_bytes())
    }
}
