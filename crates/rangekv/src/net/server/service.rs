//! What becomes of a client once it has proved its secret, on a thread of its own.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::access::Access;
use super::answer::{Host, answer_once, first_frame};
use super::counters::Counters;
use super::guest::Client;
use super::register::Register;
use super::roster::{Admission, Roster};
use super::slots::Slots;
use super::visit::Visit;
use crate::cancel::Cancel;
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::noise;
use crate::net::link::{Link, Polled, TimedStream};
use crate::net::pump::{Lookouts, Sleep};
use crate::net::transport::linger;
use crate::report::Report;
use crate::store::replica::Served;
use crate::sync::{AnswerOptions, LiveSession, asks_for_grants, asks_to_follow, offers_protocol_2};

pub(super) type Observer = Arc<dyn Fn(Option<&str>, SocketAddr, &Result<Report>) + Send + Sync>;

/// So many followers wait for their own sockets, which is quickest and takes a pipe each.
const FEW_FOLLOWERS: usize = 8;

/// What the threads of one server share.
pub(super) struct Service {
    pub served: Arc<Served>,
    pub slots: Slots,
    /// The most clients that have a thread, besides followers.
    pub max_workers: usize,
    pub followers: Followers,
    pub roster: Roster,
    /// A read-only server has none.
    pub register: Option<Register>,
    pub counters: Counters,
    pub answer: AnswerOptions,
    pub on_sync: Observer,
    pub stop: Cancel,
}

impl Service {
    /// Cancels the syncs under way, and lets no further client in.
    pub fn stop(&self) {
        self.stop.cancel();
        self.roster.replace(Access::new());
    }

    pub fn check_health(&self) -> Result<()> {
        self.served.current()?.check_health()
    }

    /// Has the store list the clients of `access`.
    pub fn enrol(&self, access: &Access) {
        if let (Some(register), Some(enrolment)) = (&self.register, access.enrolment()) {
            register.enrol(Arc::new(enrolment));
            register.write();
            register.keep_in_background();
        }
    }

    pub fn serve(&self, client: Client) {
        let Client { socket, entrance, address, cipher, key } = client;
        let (socket, admission) = (Arc::new(socket), self.roster.admit(key));
        let name = admission.as_ref().and_then(|admission| admission.account.name.as_deref());
        let _span = tracing::info_span!("client", name, %address).entered();
        let options = self.options_for(admission.as_ref());
        let outcome = match Polled::socket(Arc::clone(&socket)) {
            Ok(stream) => {
                let stream = entrance.into_stream(Box::new(stream));
                let mut timed = TimedStream::new(stream, (&options).into());
                timed.traffic = noise::SERVER_HANDSHAKE;
                let link = &mut Link::new(timed, Some(cipher));
                self.answer(link, (&socket, address), admission.as_ref(), &options)
            }
            Err(source) => Err(LinkError::from_io(source).into()),
        };
        if let Err(error) = &outcome {
            self.counters.count_refusal(error, true);
        }
        self.observe(name, address, &outcome);
        if outcome.is_err() {
            linger(&socket);
        }
    }

    /// Tells of a connection that has got no thread.
    pub fn refuse(&self, name: Option<&str>, address: SocketAddr, error: LinkError) {
        let error = error.into();
        self.counters.count_refusal(&error, false);
        self.observe(name, address, &Err(error));
    }

    pub fn observe(&self, name: Option<&str>, address: SocketAddr, outcome: &Result<Report>) {
        if let Err(error) = outcome {
            tracing::debug!(name, %address, %error, "a client failed");
        }
        (self.on_sync)(name, address, outcome);
    }

    fn options_for(&self, admission: Option<&Admission<'_>>) -> AnswerOptions {
        let options = self.answer.clone();
        let Some(Admission { account, cancel, .. }) = admission else {
            let cancel = Cancel::new();
            cancel.cancel();
            return options.cancel(cancel);
        };
        let options = account.name.as_deref().into_iter().fold(options, AnswerOptions::client);
        account
            .rights
            .clone()
            .into_iter()
            .fold(options.cancel(cancel.clone()), AnswerOptions::rights)
    }

    fn answer(
        &self,
        link: &mut Link<'_>,
        (socket, address): (&Arc<TcpStream>, SocketAddr),
        admission: Option<&Admission<'_>>,
        options: &AnswerOptions,
    ) -> Result<Report> {
        let mut store = self.served.current().unwrap_or_else(|_| self.served.last());
        let (name, secret_file) =
            (options.client_name(), admission.and_then(|it| it.account.secret_file.clone()));
        let books = (Some(&self.counters), self.register.as_ref().zip(name));
        let visit = Visit::new(&store, books, (Some(address), secret_file));
        let (mut slot, first) = (None, first_frame(&store, link));
        if let Ok(hello) = &first
            && asks_to_follow(hello)
            && let (Ok(store), Some(_counted)) = (self.served.current(), self.followers.add())
        {
            admission.filter(|_| asks_for_grants(hello)).inspect(|it| it.follow_grants());
            let wake = &admission.map(|it| Arc::clone(&it.wake)).unwrap_or_default();
            let is_crowded = self.followers.count() > FEW_FOLLOWERS;
            let seat = is_crowded.then(|| self.followers.lookouts.seat(socket, wake)).transpose();
            let seat = seat.map_err(LinkError::from_io)?;
            let sleep = Sleep { wake, longest: Duration::MAX, seat: seat.as_ref() };
            // A follower whose rights are reduced is only cancelled. It comes back, and is then refused
            // if those that are left do not cover it.
            let note_first_sync = &|report| self.observe(name, address, &Ok(report));
            let host = Host { slots: Some(&self.slots), sleep, note_first_sync };
            return host.answer_follower(
                &mut LiveSession::answer(&store, options),
                link,
                first?,
                visit,
            );
        }
        let first = first.and_then(|frame| {
            slot = Some(self.slots.take(link, offers_protocol_2(&frame))?);
            store = self.served.current()?;
            Ok(frame)
        });
        answer_once((&store, options), link, first, visit, |error| match error {
            Error::Sync(SyncError::Cancelled) if !self.stop.is_cancelled() => {
                let reason = "refused: this client's rights were revoked or reduced".to_owned();
                SyncError::Denied { reason }.into()
            }
            error => error,
        })
    }
}

/// A server's followers. Each keeps its thread, which sleeps until there is something to do.
pub(super) struct Followers {
    count: AtomicUsize,
    limit: usize,
    lookouts: Lookouts,
}

/// One follower, counted until this is dropped.
struct Counted<'a>(&'a Followers);

impl Followers {
    pub fn new(limit: usize) -> Self {
        Self { count: AtomicUsize::new(0), limit, lookouts: Lookouts::default() }
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// `None` at the limit.
    fn add(&self) -> Option<Counted<'_>> {
        let counted = Counted(self);
        (self.count.fetch_add(1, Relaxed) < self.limit).then_some(counted)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, Relaxed);
    }
}
