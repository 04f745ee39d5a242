//! How an exchange begins: each side takes its snapshot, and the two agree on the terms.
//!
//! The initiator's first fingerprint goes out with its hello, so equal stores need one round trip.

use rangekv_reconcile::codec::Input;
use rangekv_reconcile::{Anchor, Config, Reconciler, Violation};

use super::{Exchange, MAX_RANGES_BYTES};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::record::Scheme;
use crate::report::Side;
use crate::store::Store;
use crate::sync::answer_options::AnswerOptions;
use crate::sync::context::Context;
use crate::sync::differences::Differences;
use crate::sync::direction::Direction;
use crate::sync::forest::Forest;
use crate::sync::frames::{Message, MessageKind};
use crate::sync::greeting::{Inventory, Request};
use crate::sync::mirror::Mirror;
use crate::sync::options::{Late, SyncOptions};
use crate::sync::protocol::{LIVE_MARKER, MARKER, Protocol};
use crate::sync::strays::Strays;
use crate::sync::terms::{MANY_TREES, Terms};

const DIGEST_CONTEXT: &str = "rangekv 1 sync digest key";
const SALT_CONTEXT: &str = "rangekv 1 sync salt key";

impl Exchange {
    /// Starts a sync in the given direction, or else a diff.
    pub fn initiate(
        store: &Store,
        options: &SyncOptions,
        direction: Option<Direction>,
    ) -> Result<Self> {
        let request = request(store, options, direction)?;
        let (forest, mut terms, config) = prepare(store, request, &options.config, None)?;
        terms.mirrors = options.is_mirror();
        let mirror = terms.mirrors.then(|| Mirror::new(options.max_delete, &forest));
        let mut hello = terms.hello(store.scheme());
        if hello.len() > Protocol::One.max_greeting_bytes() {
            terms.request.protocol = Protocol::Two;
            hello = terms.hello(store.scheme());
        }
        check_greeting(&hello, terms.request.protocol)?;
        let (reconciler, ranges) = match terms.request.ticket() {
            Some(ticket) => {
                if let Some(tree) = terms.ours.trees().find(|tree| terms.ours.merge(tree).is_some())
                {
                    return Err(Error::MergeEvict { tree: tree.to_vec() }.into());
                }
                if terms.ours.records > 0 {
                    ticket.issue(store, &options.cancel)?;
                }
                (Reconciler::answer(forest, &config), None)
            }
            None => Reconciler::initiate(forest, &config).map(|(it, ranges)| (it, Some(ranges)))?,
        };
        let mut context = Context::new(store, &options.cancel, terms, reconciler);
        (context.mirror, context.on_replace) = (mirror, options.on_replace.clone());
        let mut exchange = Self::new(context, Message::new(MessageKind::Hello, hello));
        exchange.ranges = ranges;
        exchange.differences = direction.is_none().then(|| Differences::new(options));
        Ok(exchange)
    }

    /// Answers a hello, or refuses it by name.
    pub fn answer(store: &Store, options: &AnswerOptions, mut hello: Input<'_>) -> Result<Self> {
        let request = Request::decode(&mut hello, store.scheme())?;
        if let Some(rights) = &options.rights {
            rights.check(request.direction, &request.scope)?;
        }
        let may_read = options.rights.as_ref().is_none_or(|rights| rights.may_read(&request.scope));
        let theirs = Inventory::decode(hello, &request.scope)?;
        let writes = matches!(request.direction, Some(Direction::Both | Direction::Push));
        if writes && (options.read_only || store.is_read_only()) {
            return Err(SyncError::ReadOnly { side: Side::Here }.into());
        }
        request.ticket().map(|ticket| ticket.refuse_own(store)).transpose()?;
        let (forest, mut terms, config) = prepare(store, request, &options.config, Some(theirs))?;
        let mut welcome = Vec::new();
        terms.protocol.encode(&mut welcome);
        if terms.request.asks_to_follow() {
            terms.follows = options.follows && !terms.is_diff();
            welcome.push(terms.follows.into());
            // A follower that is turned down takes this sync's end for the word that all is on disk.
            if writes && !terms.follows {
                store.shared.await_flush(&options.cancel)?;
            }
        }
        terms.ours.encode(true, &mut welcome);
        if terms.protocol >= Protocol::Two && terms.sends(Side::Here) {
            terms.ours.encode_evicted(&mut welcome);
        }
        check_greeting(&welcome, terms.protocol)?;
        let reconciler = Reconciler::answer(forest, &config);
        let context = Context::new(store, &options.cancel, terms, reconciler);
        let mut exchange = Self::new(context, Message::new(MessageKind::Welcome, welcome));
        exchange.settle_terms();
        if !may_read {
            exchange.strays = None;
        }
        Ok(exchange)
    }

    pub(super) fn handle_welcome(&mut self, mut welcome: Input<'_>) -> Result<()> {
        let protocol = Protocol::decode(&mut welcome)?;
        let request = &self.context.terms.request;
        if !(request.protocol..=request.offered()).contains(&protocol) {
            return Err(Violation::Unasked("a version of the protocol").into());
        }
        if request.asks_to_follow() && protocol >= Protocol::Two {
            let follows @ 0..=1 = welcome.byte("welcome")? else {
                return Err(Violation::Malformed("welcome").into());
            };
            self.context.terms.follows = follows == 1;
        }
        self.context.terms.protocol = protocol;
        self.context.terms.theirs = Inventory::decode(welcome, &self.context.terms.request.scope)?;
        self.settle_terms();
        let records = self.context.reconciler.set_mut().len();
        if self.context.terms.hands_over() && records > 0 {
            self.sender.send_all(records);
        }
        Ok(())
    }

    fn settle_terms(&mut self) {
        self.greeted = true;
        self.context.reconciler.set_mut().leave_out(|tree| self.context.terms.leaves_out(tree));
        self.strays = self.context.terms.looks_for_strays().then(Strays::default);
        let Terms { request, ours, theirs, .. } = &self.context.terms;
        tracing::debug!(
            direction = ?request.direction,
            metered = request.metered,
            records_here = ours.records,
            records_there = theirs.records,
            "agreed on terms"
        );
    }

    fn new(context: Context, greeting: Message) -> Self {
        Self {
            context,
            sender: Default::default(),
            receiver: Default::default(),
            differences: None,
            strays: None,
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

pub(crate) fn check_options(store: &Store, options: &SyncOptions) -> Result<()> {
    request(store, options, Some(options.direction)).map(drop)
}

/// What to ask for, unless the options make no sense for this store.
fn request(store: &Store, options: &SyncOptions, direction: Option<Direction>) -> Result<Request> {
    let hands_over = options.evict && direction.is_some();
    let misplaced = hands_over && direction != Some(Direction::Push);
    if let Some(problem) = options.scope.problem().or(misplaced.then_some("only a push can evict"))
    {
        return Err(SyncError::Options { problem }.into());
    }
    let direction = direction.map(|it| if it == Direction::Mirror { Direction::Pull } else { it });
    let writes = hands_over || matches!(direction, Some(Direction::Both | Direction::Pull));
    if writes && store.is_read_only() {
        return Err(SyncError::ReadOnly { side: Side::Here }.into());
    }
    // A hand-over splits no ranges, and its ticket must be unlike any other.
    let seed = options.seed.filter(|_| !hands_over);
    let mut nonce = u128::from(seed.unwrap_or_default()).to_le_bytes();
    if seed.is_none() {
        let unavailable = |error: getrandom::Error| LinkError::Crypto { detail: error.to_string() };
        getrandom::fill(&mut nonce).map_err(unavailable).map_err(SyncError::Link)?;
    }
    if options.offers_protocol_2.unwrap_or(seed.is_none() || options.follows) {
        nonce[MARKER.len()..].copy_from_slice(if options.follows { &LIVE_MARKER } else { &MARKER });
    }
    Ok(Request {
        protocol: if hands_over { Protocol::Two } else { Protocol::One },
        direction,
        hands_over,
        late: if options.is_mirror() { Late::Hold } else { options.late },
        metered: options.metered,
        seeded: seed.is_some(),
        nonce,
        scope: options.scope.clone(),
    })
}

/// Takes the snapshot and derives the keys. The answerer knows `theirs` already.
fn prepare(
    store: &Store,
    request: Request,
    config: &Config,
    theirs: Option<Inventory>,
) -> Result<(Forest, Terms, Config)> {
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
        mirrors: false,
        follows: false,
        ours,
        theirs: theirs.unwrap_or_default(),
        key: blake3::derive_key(DIGEST_CONTEXT, &material),
    };
    Ok((forest, terms, config))
}

/// Refuses to send a hello or a welcome that the peer would refuse as oversized.
fn check_greeting(greeting: &[u8], protocol: Protocol) -> Result<()> {
    match protocol {
        _ if greeting.len() <= protocol.max_greeting_bytes() => Ok(()),
        Protocol::One => Err(SyncError::OldPeer { feature: MANY_TREES }.into()),
        Protocol::Two => {
            let problem = "too many trees have been purged for one sync; name some trees at a time";
            Err(SyncError::Options { problem }.into())
        }
    }
}
