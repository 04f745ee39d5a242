//! How a session begins: each side takes its snapshot, and the two agree on the terms.
//!
//! The initiator's first fingerprint goes out with its hello, so equal stores need one round trip.

use std::sync::Arc;

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Anchor, Config, Reconciler, Violation};

use super::job::{Job, Search};
use super::options::{AnswerOptions, Late, Rejected, SyncOptions};
use super::recent::Acquaintance;
use super::terms::Terms;
use super::transfer::{Context, Rejections};
use super::wire::{
    Abridged, Claims, Greeting, Hints, Message, MessageKind, Protocol, Purpose, Request, Tables,
    this_release,
};
use crate::error::{Result, SyncError};
use crate::record::Scheme;
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{Flow, Forest, Gate, Inventory};

/// The limit on the reconciler's frames: half a million ids.
pub(super) const MAX_RANGES_BYTES: usize = 4 << 20;

const SALT_CONTEXT: &str = "rangekv 1 sync salt key";
const MANY_TREES: &str = "a sync of so many purged trees";
pub(super) const MANY_RANGES: &str = "a sync of several ranges in one session";

/// A hello lists about so much of horizons for a peer that may be of an older release. If there are
/// more, and the peer is of one, a second session lists them.
const LISTED_BYTES: usize = 128;

/// One side, ready for its first turn.
pub(super) struct Opening {
    pub job: Job,
    pub request: Request,
    pub context: Box<Context>,
    /// The hello or the welcome.
    pub greeting: Message,
    /// The reconciler's first frame, if it goes with the hello.
    pub ranges: Option<Vec<u8>>,
    pub telling: Telling,
    pub acquaintance: Acquaintance,
    /// The reconciler's.
    pub config: Config,
}

/// How far each side has told its claims, in protocol 3.
#[derive(Default)]
pub(super) struct Telling {
    /// Ours, for as long as they may have to be sent.
    claims: Option<Claims>,
    /// The digest of our horizons, if the hello has only hinted at them.
    hinted: Option<[u8; 16]>,
    /// Those of our tables that the peer does not know.
    untold: Tables,
    /// Those of the peer's that we do not know.
    awaited: Tables,
    /// Whether the hello has left out horizons that a peer of an older release would need.
    pub is_short_for_old_peer: bool,
}

impl Telling {
    /// Notes what the peer's greeting has left out. Horizons with the digest of ours are ours.
    fn compare(&mut self, terms: &mut Terms, abridged: &Abridged) {
        let Some(ours) = self.claims.as_ref().map(Claims::digest) else { return };
        let ours = self.hinted.unwrap_or(ours);
        let theirs = abridged.horizons.map_or_else(|| terms.theirs.horizons_digest(), |it| it.0);
        if let Some((_, weak)) = abridged.horizons.filter(|_| theirs == ours) {
            // Only claims with no horizon at all differ from the store's, and those are never abridged.
            (terms.theirs.horizons, terms.theirs.weak) = (terms.ours.horizons.clone(), weak);
        }
        self.awaited = Tables {
            horizons: abridged.horizons.is_some() && theirs != ours,
            lacks: abridged.lacks,
        };
        let is_needed = !terms.initiator || terms.sends(Side::Here) || terms.late != Late::Hold;
        self.untold.horizons &=
            theirs != ours && abridged.hints.horizons != Some(ours) && is_needed;
    }

    /// The message of claims that is due, if any, with those tables that are of `use` to the peer.
    pub fn next_message(&mut self, of_use: Tables) -> Option<Message> {
        let (claims, Tables { horizons, lacks }) = (self.claims.take()?, self.untold);
        let due = Tables { horizons: horizons && of_use.horizons, lacks: lacks && of_use.lacks };
        (due != Tables::default()).then(|| Message::new(MessageKind::Claims, claims.encode(due)))
    }

    pub fn awaits_horizons(&self) -> bool {
        self.awaited.horizons
    }

    pub fn awaits_any(&self) -> bool {
        self.awaited != Tables::default()
    }

    pub fn take(&mut self, terms: &mut Terms, body: &[u8]) -> Result<()> {
        self.awaited = Tables::default();
        terms.theirs.take_claims(Input(body), &terms.scopes, false)?;
        Ok(())
    }

    fn new(claims: Claims) -> Self {
        let Tables { horizons, lacks } = claims.short_tables();
        Self {
            claims: Some(claims),
            untold: Tables { horizons: !horizons, lacks: !lacks },
            ..Self::default()
        }
    }
}

impl Opening {
    pub fn hello(
        store: &Store,
        options: &SyncOptions,
        mut job: Job,
        mut request: Request,
    ) -> Result<Self> {
        let (forest, mut terms, config) = prepare(store, &request, &options.config, None)?;
        let fills = request.purpose.fills_answerer();
        let needs_horizons = matches!(job, Job::Sync(_));
        let claims = request.has_claims.then(|| Claims::new(&terms.ours, needs_horizons, fills));
        let uses_bookmarks =
            (job.syncs() || options.would_pull) && terms.ours.has_tables && request.has_claims;
        let mut hints = Hints {
            compresses: options.compress,
            is_slow: options.bandwidth_limit.is_some(),
            wants_place: uses_bookmarks && !store.is_read_only(),
            would_pull: uses_bookmarks && options.would_pull,
            horizons: (request.has_claims && !needs_horizons)
                .then(|| Claims::new(&terms.ours, true, false))
                .filter(|all| !all.short_tables().horizons)
                .map(|all| all.digest()),
            is_atomic: options.atomic && !matches!(job, Job::Diff(_)),
            settles: request.purpose.flow().writes
                && (options.atomic || options.rejected == Rejected::Revert),
            release: Some(this_release()),
            ..Hints::default()
        };
        (terms.is_atomic, terms.settles) = (hints.is_atomic, hints.settles);
        let recall = || Acquaintance::recall(&forest, &request.scopes, options.address, &mut hints);
        let acquaintance = uses_bookmarks.then(recall).unwrap_or_default();
        (terms.compresses, terms.is_slow) = (hints.compresses, terms.is_slow || hints.is_slow);
        let short = claims.as_ref().map(|claims| claims.for_greeting(&hints));
        let mut telling = claims.map(Telling::new).unwrap_or_default();
        telling.hinted = hints.horizons;
        if job.tells_horizons() && request.protocol < Protocol::Three {
            terms.told = terms.ours.whole_horizons(&terms.scopes);
        }
        let listed_bytes: usize = terms.told.keys().map(|tree| tree.len() + 12).sum();
        if listed_bytes > LISTED_BYTES
            && request.has_claims
            && (options.can_repeat || !needs_horizons)
        {
            terms.told.clear();
            telling.is_short_for_old_peer = needs_horizons;
        }
        let end = Greeting {
            ours: &terms.ours,
            horizons: &terms.told,
            claims: short,
            with_evictions: false,
        };
        let encode = |request: &Request| {
            let mut hello = Vec::new();
            request.encode(store.scheme(), &mut hello);
            end.encode(request.protocol, request.scope.as_ref(), &mut hello);
            hello
        };
        let mut hello = encode(&request);
        if hello.len() > request.protocol.max_greeting_bytes() && request.protocol == Protocol::One
        {
            request.protocol = Protocol::Two;
            hello = encode(&request);
        }
        let greeting = greeting(MessageKind::Hello, hello, request.protocol)?;
        let (reconciler, ranges) = match job.search() {
            Search::Ranges => Reconciler::initiate(forest, &config).map(|it| (it.0, Some(it.1)))?,
            Search::Everything => (Reconciler::answer(forest, &config), None),
        };
        let mut context = Context::new(store, &options.cancel, terms, reconciler);
        context.on_replace = options.on_replace.clone();
        context.rejections = Rejections::new(options.rejected, options.address);
        job.open(&mut context, options.budget(request.asks_to_follow()))?;
        context.own_scopes =
            (!matches!(job, Job::Diff(_)) || options.would_pull).then(|| options.own_scopes());
        Ok(Self { job, request, context, greeting, ranges, telling, acquaintance, config })
    }

    /// Answers a hello, or refuses it by name.
    pub fn welcome(store: &Store, options: &AnswerOptions, mut hello: Input<'_>) -> Result<Self> {
        let mut request = Request::decode(&mut hello, store.scheme())?;
        if request.purpose == Purpose::Grants {
            return Err(Violation::Unasked("a second question for grants").into());
        } else if let Some(rights) = &options.rights {
            rights.check(request.purpose, &request.scopes)?;
        }
        let (theirs, abridged) = Greeting::decode(hello, request.protocol, &request.scopes)?;
        request.has_claims = abridged.is_some();
        let job = Job::answer(store, options, &request)?;
        let (forest, mut terms, config) = prepare(store, &request, &options.config, Some(theirs))?;
        let rights = options.rights.as_ref().map(|rights| rights.scopes());
        terms.gate = Arc::new(Gate { rights, ..options.gate.clone() });
        terms.agree_on_documents(&forest)?;
        if let Some(rights) = terms.gate.rights.as_ref().filter(|_| terms.ours.has_tables) {
            let is_blind = |asked: &Flow, granted: &Flow| asked.is_any() && !granted.reads;
            terms.ours.blur(&request.scopes.zip(rights, is_blind));
        }
        let mut welcome = Vec::new();
        terms.protocol.encode(&mut welcome);
        if request.asks_to_follow() {
            terms.follows = options.follows && job.can_be_followed();
            welcome.push(terms.follows.into());
            // A follower that is turned down takes this sync's end for the word that all is on disk.
            if request.purpose.flow().writes && !terms.follows {
                store.await_flush(&options.cancel)?;
            }
        }
        let (mut telling, mut claims, mut acquaintance) =
            (Telling::default(), None, Acquaintance::default());
        if let Some(abridged) = abridged {
            telling = Telling::new(Claims::new(&terms.ours, true, terms.sends(Side::Here)));
            telling.compare(&mut terms, &abridged);
            let hello = abridged.hints;
            let known;
            (acquaintance, known) = Acquaintance::recognise(&forest, &hello);
            (terms.compresses, terms.is_slow) =
                (options.compress && hello.compresses, terms.is_slow || hello.is_slow);
            let Hints { is_atomic, settles, .. } = hello;
            (terms.is_atomic, terms.settles) = (is_atomic, settles);
            terms.their_release = hello.release;
            let check = options.gate.check.as_ref().map(|check| check.token);
            let hints = Hints {
                compresses: terms.compresses,
                known,
                is_atomic,
                settles,
                check,
                ..Hints::default()
            };
            claims = telling.claims.as_ref().map(|claims| claims.for_greeting(&hints));
        } else {
            terms.told = terms.ours.whole_horizons(&terms.scopes);
        }
        let with_evictions = terms.protocol == Protocol::Two && terms.sends(Side::Here);
        let end = Greeting { ours: &terms.ours, horizons: &terms.told, claims, with_evictions };
        end.encode(terms.protocol, None, &mut welcome);
        let greeting = greeting(MessageKind::Welcome, welcome, terms.protocol)?;
        let context =
            Context::new(store, &options.cancel, terms, Reconciler::answer(forest, &config));
        Ok(Self { job, request, context, greeting, ranges: None, telling, acquaintance, config })
    }
}

/// Completes the initiator's terms, and gives the answerer's hints.
pub(super) fn take_welcome(
    request: &Request,
    terms: &mut Terms,
    telling: &mut Telling,
    mut welcome: Input<'_>,
) -> Result<Hints> {
    let protocol = Protocol::decode(&mut welcome)?;
    if !(request.protocol..=request.offered()).contains(&protocol) {
        return Err(Violation::Unasked("a version of the protocol").into());
    }
    if request.asks_to_follow() && protocol >= Protocol::Two {
        let follows @ 0..=1 = welcome.byte("welcome")? else {
            return Err(Violation::Malformed("welcome").into());
        };
        terms.follows = follows == 1;
    }
    terms.protocol = protocol;
    let (theirs, abridged) = Greeting::decode(welcome, protocol, &request.scopes)?;
    terms.theirs = theirs;
    let hints = match abridged {
        Some(abridged) if protocol == Protocol::Three => {
            telling.is_short_for_old_peer = false;
            telling.compare(terms, &abridged);
            abridged.hints
        }
        Some(_) => return Err(Violation::Malformed("welcome").into()),
        None => {
            telling.claims = None;
            Hints::default()
        }
    };
    terms.compresses &= hints.compresses;
    terms.settles &= hints.settles;
    if terms.is_atomic && terms.sends(Side::Here) && !(hints.is_atomic && hints.settles) {
        let feature = "an atomic sync that sends";
        return Err(SyncError::OldPeer { feature, release: Protocol::Three.first_release() }.into());
    }
    Ok(hints)
}

/// What made the hello one of a later protocol, until a welcome shows that the peer speaks that.
pub(super) fn needs_new_peer(request: &Request, terms: &Terms) -> Option<(&'static str, Protocol)> {
    let feature = match (request.protocol, request.purpose) {
        (Protocol::Three, _) => MANY_RANGES,
        (_, Purpose::HandOver) => "a push that evicts",
        _ => MANY_TREES,
    };
    (request.protocol > terms.protocol).then_some((feature, request.protocol))
}

/// Takes the snapshot and derives the keys. The answerer knows `theirs` already.
pub(super) fn prepare(
    store: &Store,
    request: &Request,
    config: &Config,
    theirs: Option<Inventory>,
) -> Result<(Forest, Terms, Config)> {
    let (forest, ours) = Forest::open(store, &request.scopes, theirs.is_none())?;
    // The descriptor holds the scheme's secret, so onlookers cannot work back from ids to hashes.
    let material = [&request.nonce[..], &store.scheme_descriptor()].concat();
    // Whoever could steer XXH3 by choosing record hashes can forge an XOR anyway.
    let is_xor = store.scheme().kind() < Scheme::ristretto().kind();
    let mut config = (config.clone())
        .anchor(if request.metered { Anchor::Sketch } else { Anchor::Ids })
        .frame_bytes(MAX_RANGES_BYTES)
        .fast_hashing(is_xor)
        .key(blake3::derive_key(SALT_CONTEXT, &material));
    if request.seeded {
        config = config.seed(u128::from_le_bytes(request.nonce) as u64);
    }
    Ok((forest, Terms::new(request, ours, theirs, &material), config))
}

/// Refuses to send a hello or a welcome that the peer would refuse as oversized.
fn greeting(kind: MessageKind, body: Vec<u8>, protocol: Protocol) -> Result<Message> {
    match protocol {
        _ if body.len() <= protocol.max_greeting_bytes() => Ok(Message::new(kind, body)),
        Protocol::One => Err(SyncError::OldPeer { feature: MANY_TREES, release: "0.2" }.into()),
        Protocol::Two | Protocol::Three => {
            let problem = "too many trees have been purged for one sync; name some trees at a time";
            Err(SyncError::Options { problem }.into())
        }
    }
}
