//! What becomes of a client once it has proved its secret, on a thread of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use super::followers::{Followers, ServerHost};
use super::lobby::Client;
use super::roster::{Admission, Roster};
use super::served::Served;
use super::slots::Slots;
use crate::cancel::Cancel;
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::noise;
use crate::net::link::{Link, Polled, TimedStream};
use crate::net::{driver, tcp};
use crate::report::Report;
use crate::sync::{AnswerOptions, asks_to_follow, offers_protocol_2};

pub(super) type Observer = Arc<dyn Fn(Option<&str>, SocketAddr, &Result<Report>) + Send + Sync>;

/// What the threads of one server share.
pub(super) struct Service {
    pub served: Served,
    pub slots: Slots,
    pub followers: Followers,
    pub roster: Arc<Roster>,
    pub answer: AnswerOptions,
    pub on_sync: Observer,
    pub stop: Cancel,
}

impl Service {
    pub fn serve(&self, client: Client) {
        let Client { socket, address, cipher, key } = client;
        let (socket, admission) = (Arc::new(socket), self.roster.admit(key));
        let name = admission.as_ref().and_then(|admission| admission.account.name.as_deref());
        let _span = tracing::info_span!("client", name, %address).entered();
        let options = self.options_for(admission.as_ref());
        let outcome = match Polled::socket(Arc::clone(&socket)) {
            Ok(stream) => {
                let mut timed = TimedStream::new(Box::new(stream), (&options).into());
                timed.traffic = noise::SERVER_HANDSHAKE;
                let observe = |outcome: &_| self.observe(name, address, outcome);
                self.answer(&mut Link::new(timed, Some(cipher)), &options, &observe)
            }
            Err(source) => Err(LinkError::from_io(source).into()),
        };
        self.observe(name, address, &outcome);
        if outcome.is_err() {
            tcp::linger(&socket);
        }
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
        account
            .rights
            .clone()
            .into_iter()
            .fold(options.cancel(cancel.clone()), AnswerOptions::rights)
    }

    fn answer(
        &self,
        link: &mut Link<'_>,
        options: &AnswerOptions,
        observe: &dyn Fn(&Result<Report>),
    ) -> Result<Report> {
        let mut store = self.served.current().unwrap_or_else(|_| self.served.last());
        let (mut slot, first) = (None, driver::first_frame(&store, link));
        if let Ok(hello) = &first
            && asks_to_follow(hello)
            && let (Ok(store), Some(follower)) = (self.served.current(), self.followers.add())
        {
            let host = ServerHost { slots: &self.slots, observe };
            return follower.answer(&store, link, first?, options, &host);
        }
        let first = first.and_then(|frame| {
            slot = Some(self.slots.take(link, offers_protocol_2(&frame))?);
            store = self.served.current()?;
            Ok(frame)
        });
        driver::answer(&store, link, options, first, |error| match error {
            Error::Sync(SyncError::Cancelled) if !self.stop.is_cancelled() => {
                let reason = "refused: this client's rights were revoked or reduced".to_owned();
                SyncError::Denied { reason }.into()
            }
            error => error,
        })
    }
}
