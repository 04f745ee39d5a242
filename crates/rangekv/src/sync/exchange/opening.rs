//! How an exchange begins: each side takes its snapshot, and the two agree on the terms.
//!
//! The initiator's first fingerprint goes out with its hello, so equal stores need one round trip.

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Anchor, Config, Reconciler, Violation};

use super::{Exchange, MAX_RANGES_BYTES};
use crate::error::link::LinkError;
use crate::error::sync::SyncError;
use crate::record::scheme::Scheme;
use crate::report::Side;
use crate::store::handle::Store;
use crate::sync::context::Context;
use crate::sync::differences::Differences;
use crate::sync::fault::Fallible;
use crate::sync::forest::Forest;
use crate::sync::frames::{Message, MessageKind};
use crate::sync::ledger::Ledger;
use crate::sync::options::{AnswerOptions, Cancel, Direction, SyncOptions};
use crate::sync::protocol::{MARKER, Protocol};
use crate::sync::terms::{Inventory, MANY_TREES, Request, Terms};

const DIGEST_CONTEXT: &str = "rangekv 1 sync digest key";
const SALT_CONTEXT: &str = "rangekv 1 sync salt key";

impl Exchange {
    /// Starts a sync in the given direction, or else a diff.
    pub fn initiate(
        store: &Store,
        options: &SyncOptions,
        direction: Option<Direction>,
    ) -> Fallible<Self> {
        if let Some(problem) = options.scope.problem() {
            return Err(SyncError::Options { problem }.into());
        }
        if store.is_read_only() && matches!(direction, Some(Direction::Both | Direction::Pull)) {
            return Err(SyncError::ReadOnly { side: Side::Here }.into());
        }
        let mut nonce = u128::from(options.seed.unwrap_or_default()).to_le_bytes();
        if options.seed.is_none() {
            let unavailable =
                |error: getrandom::Error| LinkError::Crypto { detail: error.to_string() };
            getrandom::fill(&mut nonce).map_err(unavailable).map_err(SyncError::Link)?;
        }
        if options.offers_protocol_2.unwrap_or(options.seed.is_none()) {
            nonce[MARKER.len()..].copy_from_slice(&MARKER);
        }
        let request = Request {
            protocol: Protocol::One,
            direction,
            late: options.late,
            metered: options.metered,
            seeded: options.seed.is_some(),
            nonce,
            scope: options.scope.clone(),
        };
        let (forest, mut terms, config) = prepare(store, request, &options.config, None)?;
        let mut hello = terms.hello(store.scheme());
        if hello.len() > Protocol::One.max_greeting_bytes() {
            terms.request.protocol = Protocol::Two;
            hello = terms.hello(store.scheme());
        }
        check_greeting(&hello, terms.request.protocol)?;
        let (reconciler, ranges) = Reconciler::initiate(forest, &config)?;
        let mut exchange = Self::new(
            store,
            &options.cancel,
            terms,
            reconciler,
            Message::new(MessageKind::Hello, hello),
        );
        exchange.ranges = Some(ranges);
        exchange.differences = direction.is_none().then(|| Differences::new(options));
        Ok(exchange)
    }

    /// Answers a hello, or refuses it by name.
    pub fn answer(store: &Store, options: &AnswerOptions, mut hello: Input<'_>) -> Fallible<Self> {
        let request = Request::decode(&mut hello, store.scheme())?;
        let theirs = Inventory::decode(hello, &request.scope)?;
        let writes = matches!(request.direction, Some(Direction::Both | Direction::Push));
        if writes && (options.read_only || store.is_read_only()) {
            return Err(SyncError::ReadOnly { side: Side::Here }.into());
        }
        let (forest, terms, config) = prepare(store, request, &options.config, Some(theirs))?;
        let mut welcome = Vec::new();
        terms.protocol.encode(&mut welcome);
        terms.ours.encode(&mut welcome);
        check_greeting(&welcome, terms.protocol)?;
        let reconciler = Reconciler::answer(forest, &config);
        let mut exchange = Self::new(
            store,
            &options.cancel,
            terms,
            reconciler,
            Message::new(MessageKind::Welcome, welcome),
        );
        exchange.settle_terms();
        Ok(exchange)
    }

    pub(super) fn handle_welcome(&mut self, mut welcome: Input<'_>) -> Fallible {
        let protocol = Protocol::decode(&mut welcome)?;
        let request = &self.context.terms.request;
        if !(request.protocol..=request.offered()).contains(&protocol) {
            return Err(Violation::Unasked("a version of the protocol").into());
        }
        self.context.terms.protocol = protocol;
        self.context.terms.theirs = Inventory::decode(welcome, &self.context.terms.request.scope)?;
        self.settle_terms();
        Ok(())
    }

    fn settle_terms(&mut self) {
        self.greeted = true;
        self.context
            .reconciler
            .set_mut()
            .leave_out(|tree| self.context.terms.lacks_merge(tree).is_some());
        let Terms { request, ours, theirs, .. } = &self.context.terms;
        tracing::debug!(
            direction = ?request.direction,
            metered = request.metered,
            records_here = ours.records,
            records_there = theirs.records,
            "agreed on terms"
        );
    }

    fn new(
        store: &Store,
        cancel: &Cancel,
        terms: Terms,
        reconciler: Reconciler<Forest>,
        greeting: Message,
    ) -> Self {
        let ledger = Ledger::default();
        Self {
            context: Context {
                store: store.clone(),
                cancel: cancel.clone(),
                terms,
                reconciler,
                ledger,
            },
            sender: Default::default(),
            receiver: Default::default(),
            differences: None,
            greeting: Some(greeting),
            ranges: None,
            last_item: Vec::new(),
            last_kind: None,
            greeted: false,
            wants_reply: false,
            found: 0,
            milestone: (0, 0),
            fruitless_turns: 0,
        }
    }
}

/// Takes the snapshot and derives the keys. The answerer knows `theirs` already.
fn prepare(
    store: &Store,
    request: Request,
    config: &Config,
    theirs: Option<Inventory>,
) -> Fallible<(Forest, Terms, Config)> {
    let (forest, ours) = Forest::open(store, &request.scope)?;
    // The descriptor holds the scheme's secret, so onlookers cannot work back from ids to hashes.
    let material = [&request.nonce[..], &store.database().monoid().descriptor()].concat();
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
    let terms = Terms {
        initiator: theirs.is_none(),
        protocol: if theirs.is_some() { request.offered() } else { Protocol::One },
        request,
        ours,
        theirs: theirs.unwrap_or_default(),
        key: blake3::derive_key(DIGEST_CONTEXT, &material),
    };
    Ok((forest, terms, config))
}

/// Refuses to send a hello or a welcome that the peer would refuse as oversized.
fn check_greeting(greeting: &[u8], protocol: Protocol) -> Fallible {
    match protocol {
        _ if greeting.len() <= protocol.max_greeting_bytes() => Ok(()),
        Protocol::One => Err(SyncError::OldPeer { feature: MANY_TREES }.into()),
        Protocol::Two => {
            let problem = "too many trees have been purged for one sync; name some trees at a time";
            Err(SyncError::Options { problem }.into())
        }
    }
}
