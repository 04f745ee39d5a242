//! How a session begins: each side takes its snapshot, and the two agree on the terms.
//!
//! The initiator's first fingerprint goes out with its hello, so equal stores need one round trip.

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Anchor, Config, Reconciler, Violation};

use super::answer_options::AnswerOptions;
use super::job::{Job, Search};
use super::options::SyncOptions;
use super::terms::Terms;
use super::transfer::Context;
use super::wire::{Message, MessageKind, Protocol, Purpose, Request};
use crate::error::{Result, SyncError};
use crate::record::Scheme;
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{Forest, Inventory};

/// The limit on the reconciler's frames: half a million ids.
pub(super) const MAX_RANGES_BYTES: usize = 4 << 20;

const SALT_CONTEXT: &str = "rangekv 1 sync salt key";
const MANY_TREES: &str = "a sync of so many purged trees";

/// One side, ready for its first turn.
pub(super) struct Opening {
    pub job: Job,
    pub request: Request,
    pub context: Box<Context>,
    /// The hello or the welcome.
    pub greeting: Message,
    /// The reconciler's first frame, if it goes with the hello.
    pub ranges: Option<Vec<u8>>,
}

impl Opening {
    pub fn hello(
        store: &Store,
        options: &SyncOptions,
        mut job: Job,
        mut request: Request,
    ) -> Result<Self> {
        let (forest, terms, config) = prepare(store, &request, &options.config, None)?;
        let encode = |request: &Request| {
            let mut hello = Vec::new();
            request.encode(store.scheme(), &mut hello);
            let filled = request.purpose.fills_answerer().then_some(&request.scope);
            terms.ours.encode(job.tells_horizons(), filled, &mut hello);
            hello
        };
        let mut hello = encode(&request);
        if hello.len() > Protocol::One.max_greeting_bytes() {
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
        job.open(&mut context, options.budget(request.asks_to_follow()))?;
        Ok(Self { job, request, context, greeting, ranges })
    }

    /// Answers a hello, or refuses it by name.
    pub fn welcome(store: &Store, options: &AnswerOptions, mut hello: Input<'_>) -> Result<Self> {
        let request = Request::decode(&mut hello, store.scheme())?;
        if let Some(rights) = &options.rights {
            rights.check(request.purpose, &request.scope)?;
        }
        let theirs = Inventory::decode(hello, &request.scope)?;
        let job = Job::answer(store, options, &request)?;
        let (forest, mut terms, config) = prepare(store, &request, &options.config, Some(theirs))?;
        let mut welcome = Vec::new();
        terms.protocol.encode(&mut welcome);
        if request.asks_to_follow() {
            terms.follows = options.follows && job.can_be_followed();
            welcome.push(terms.follows.into());
            // A follower that is turned down takes this sync's end for the word that all is on disk.
            if request.purpose.writes() && !terms.follows {
                store.await_flush(&options.cancel)?;
            }
        }
        terms.ours.encode(true, request.purpose.reads().then_some(&request.scope), &mut welcome);
        if terms.protocol >= Protocol::Two && terms.sends(Side::Here) {
            terms.ours.encode_evicted(&mut welcome);
        }
        let greeting = greeting(MessageKind::Welcome, welcome, terms.protocol)?;
        let context =
            Context::new(store, &options.cancel, terms, Reconciler::answer(forest, &config));
        Ok(Self { job, request, context, greeting, ranges: None })
    }
}

/// Completes the initiator's terms.
pub(super) fn take_welcome(
    request: &Request,
    terms: &mut Terms,
    mut welcome: Input<'_>,
) -> Result<()> {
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
    terms.theirs = Inventory::decode(welcome, &request.scope)?;
    Ok(())
}

/// What made the hello one of protocol 2, until a welcome shows that the peer speaks that.
pub(super) fn needs_new_peer(request: &Request, terms: &Terms) -> Option<&'static str> {
    let feature =
        if request.purpose == Purpose::HandOver { "a push that evicts" } else { MANY_TREES };
    (request.protocol > terms.protocol).then_some(feature)
}

/// Takes the snapshot and derives the keys. The answerer knows `theirs` already.
fn prepare(
    store: &Store,
    request: &Request,
    config: &Config,
    theirs: Option<Inventory>,
) -> Result<(Forest, Terms, Config)> {
    let (forest, ours) = Forest::open(store, &request.scope, theirs.is_none())?;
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
        Protocol::One => Err(SyncError::OldPeer { feature: MANY_TREES }.into()),
        Protocol::Two => {
            let problem = "too many trees have been purged for one sync; name some trees at a time";
            Err(SyncError::Options { problem }.into())
        }
    }
}
