//! Which job a call asks for. This is the one place that refuses options that do not go together.

use super::Job;
use super::diff::Diff;
use super::hand_over::HandOver;
use super::mirror::Mirror;
use super::plain::PlainSync;
use super::strays::Strays;
use crate::error::{LinkError, Result, SyncError};
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::Flow;
use crate::sync::options::AnswerOptions;
use crate::sync::options::{Direction, Late, Rejected, SyncOptions};
use crate::sync::wire::{LIVE_MARKER, MARKER, Protocol, Purpose, Request};

/// How a job is started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    /// By a caller that makes a dry run first, where the job needs one.
    Sync,
    /// By a caller that carries just this session.
    OneSession,
    Follow,
    /// With the options of a mirror, or a limit on deletes, it is that sync's dry run.
    Diff,
}

impl Call {
    /// What to ask of the peer, unless the options make no sense for this call and this store.
    pub fn purpose(self, store: &Store, options: &SyncOptions) -> Result<Purpose> {
        let refuse = |problem| Err(SyncError::Options { problem }.into());
        let purpose = match (self, options.overall_direction(), options.evict, options.problem()) {
            (Self::OneSession, Direction::Mirror, ..) => {
                return refuse("a mirror takes two sessions; start it with `reconcile_with`");
            }
            (Self::Follow, Direction::Mirror, ..) => {
                return refuse("a mirror cannot follow, as a wiped source would empty it at once");
            }
            (.., Some(problem)) => return refuse(problem),
            (Self::Diff, ..) => Purpose::Diff,
            _ if options.values_only => return refuse("only a diff can ignore versions"),
            _ if options.atomic && options.late != Late::Hold => {
                return refuse(
                    "an atomic sync cannot keep or drop late records; do that in a sync of its own",
                );
            }
            (_, Direction::Push, ..) if options.rejected == Rejected::Revert => {
                return refuse("a push cannot revert rejected records, as it fetches nothing");
            }
            (_, Direction::Push, true, _) => Purpose::HandOver,
            (_, _, true, _) => return refuse("only a push can evict"),
            (_, Direction::Both, ..) => Purpose::Both,
            (_, Direction::Pull | Direction::Mirror, ..) => Purpose::Pull,
            (_, Direction::Push, ..) => Purpose::Push,
        };
        if store.is_read_only() && !matches!(purpose, Purpose::Diff | Purpose::Push) {
            return Err(SyncError::ReadOnly { side: Side::Here }.into());
        }
        Ok(purpose)
    }
}

impl Job {
    /// The initiator's job, and its request.
    pub fn choose(store: &Store, options: &SyncOptions, call: Call) -> Result<(Self, Request)> {
        let (mut purpose, follows) = (call.purpose(store, options)?, call == Call::Follow);
        let (mirrors, mut scopes) =
            (options.overall_direction() == Direction::Mirror, options.scopes());
        match (purpose, scopes.flow(), &options.grants) {
            (Purpose::Diff, _, None) => scopes = scopes.map(|flow| flow.as_read()),
            (Purpose::Diff, _, Some(grants)) => {
                scopes = scopes.zip(grants, |flow, granted| flow.as_read().and(*granted))
            }
            (Purpose::Both, Flow::WRITE, Some(_)) => purpose = Purpose::Push,
            (Purpose::Both | Purpose::Push, Flow { writes: false, .. }, Some(_))
                if !store.is_read_only() =>
            {
                purpose = Purpose::Pull
            }
            _ => {}
        }
        let scope = match (&options.ranges, &options.grants, &scopes.ranges()[..]) {
            (None, None, _) => Some(options.scope.clone()),
            (_, None, [(scope, _)]) => Some(scope.clone()),
            _ => None,
        };
        // A hand-over splits no ranges, and its ticket must be unlike any other.
        let seed = options.seed.filter(|_| purpose != Purpose::HandOver);
        let mut nonce = u128::from(seed.unwrap_or_default()).to_le_bytes();
        if seed.is_none() {
            getrandom::fill(&mut nonce).map_err(LinkError::crypto)?;
        }
        // Only protocol 3 can tell the peer that a horizon is firm.
        let is_plain = options.seed.is_some()
            && options.late != Late::Drop
            && !options.atomic
            && options.rejected == Rejected::Hold;
        let usual =
            if is_plain { 1 + u8::from(seed.is_none() || follows) } else { Protocol::LATEST as u8 };
        let offers =
            if scope.is_some() { options.offers.unwrap_or(usual) } else { Protocol::LATEST as u8 };
        if offers >= Protocol::Two as u8 {
            nonce[MARKER.len()..].copy_from_slice(if follows { &LIVE_MARKER } else { &MARKER });
        }
        let request = Request {
            protocol: match (&scope, purpose) {
                (None, _) => Protocol::Three,
                (_, Purpose::HandOver) => Protocol::Two,
                _ => Protocol::One,
            },
            purpose,
            late: if mirrors { Late::Hold } else { options.late },
            metered: options.metered,
            // With a seed, a hand-over keeps to the bytes of release 0.2.
            seeded: if purpose == Purpose::HandOver {
                options.seed.is_none()
            } else {
                seed.is_some()
            },
            nonce,
            scopes,
            scope,
            has_claims: offers >= Protocol::Three as u8,
        };
        let job = match purpose {
            Purpose::Diff => Self::Diff(Some(Box::new(Diff::new(options)))),
            Purpose::HandOver => Self::HandOver(HandOver::give(&request)),
            _ if mirrors => Self::Mirror(Mirror { strays: Strays::default() }),
            _ => Self::Sync(PlainSync::new(true)),
        };
        Ok((job, request))
    }

    /// The answerer's job for a request that the peer's rights cover.
    pub fn answer(store: &Store, options: &AnswerOptions, request: &Request) -> Result<Self> {
        if request.purpose.flow().writes && (options.read_only || store.is_read_only()) {
            return Err(SyncError::ReadOnly { side: Side::Here }.into());
        }
        let may_read = options
            .rights
            .as_ref()
            .is_none_or(|rights| rights.allow(&request.scopes.map(|flow| flow.as_read())));
        Ok(match request.purpose {
            Purpose::Diff => Self::Diff(None),
            Purpose::HandOver => Self::HandOver(HandOver::take(store, request)?),
            _ => Self::Sync(PlainSync::new(may_read)),
        })
    }
}
