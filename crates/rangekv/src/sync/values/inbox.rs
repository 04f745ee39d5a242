//! The values that the peer has offered and this side wants: which are asked for when, and where
//! their pieces go.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use super::claims::Watch;
use super::gathering::{Arrived, Gathering, Value, Wanted};
use super::outline::{MAX_WEIGHT, weight};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::replica::{Leftovers, Wait};
use crate::sync::terms::Terms;
use crate::sync::wire::{
    LARGE_VALUE_BYTES, MAX_PIECE_BYTES, Piece, STREAMED_BYTES, StreamAsk, StreamId,
};

/// Fetched bytes go to the store once they are so many, or so old. A killed process loses no more.
const SHELVE_BYTES: usize = 4 << 20;
const SHELVE_AGE: Duration = Duration::from_secs(1);
/// Larger values leave this much of the weight to those that fit a push.
const RESERVED_WEIGHT: usize = MAX_WEIGHT / 8;

struct Incoming {
    wanted: Wanted,
    /// From when it is first asked for until it has arrived.
    gathering: Option<Box<Gathering>>,
    is_retry: bool,
    /// Whether the last value that arrived could be wrong through no fault of the peer's.
    may_retry: bool,
    watch: Watch,
}

#[derive(Default)]
pub(crate) struct Inbox {
    streams: BTreeMap<StreamId, Incoming>,
    pub next_id: StreamId,
    /// Those that are yet to be asked for, the smallest first.
    waiting: BTreeSet<(usize, StreamId)>,
    /// Those that were taken from there, and left to another link.
    left: Vec<(usize, StreamId)>,
    /// The weight of each that the peer counts as under way, and their sum.
    weights: (BTreeMap<StreamId, usize>, usize),
    whole: VecDeque<StreamId>,
    asks: VecDeque<Vec<u8>>,
    leftovers: Option<Leftovers>,
    /// Those with bytes that should go to the store, how many these are, and since when.
    unshelved: (BTreeSet<StreamId>, usize, Option<Instant>),
    /// Whether another sync has been seen to bring one of these values.
    pub is_crowded: bool,
    /// Grows with each piece, and with each stream that ends.
    pub steps: u64,
}

impl Inbox {
    /// Numbers the next stream, which is `wanted` or else over.
    pub fn open(&mut self, wanted: Option<Wanted>) -> StreamId {
        let id = self.next_id;
        if let Some(wanted) = wanted {
            self.waiting.insert((wanted.bytes, id));
            self.streams.insert(
                id,
                Incoming {
                    wanted,
                    gathering: None,
                    is_retry: false,
                    may_retry: false,
                    watch: Watch::default(),
                },
            );
        }
        self.next_id += 1;
        id
    }

    pub fn len(&self) -> usize {
        self.streams.len()
    }

    /// All streams before this one are closed.
    pub fn first_open(&self) -> StreamId {
        self.streams.keys().next().copied().unwrap_or(self.next_id)
    }

    pub fn items(&self) -> impl Iterator<Item = &[u8]> {
        self.streams.values().map(|stream| &stream.wanted.item[..])
    }

    /// The item and the size of a large value that has been asked for.
    pub fn large_value(&self) -> Option<(Vec<u8>, usize)> {
        let asked = self.weights.0.keys().filter_map(|id| Some(&self.streams.get(id)?.wanted));
        let large = asked.filter(|it| it.bytes > LARGE_VALUE_BYTES);
        large.min_by_key(|it| it.bytes).map(|it| (it.item.clone(), it.bytes))
    }

    /// Begins on as many values of up to `most` bytes as there is room for. With a wait for
    /// `claims`, it leaves out those that another link is bringing.
    pub fn begin(
        &mut self,
        store: &Store,
        terms: &Terms,
        most: usize,
        claims: Option<Wait<'_>>,
    ) -> Result<()> {
        while let Some(&(bytes, id)) = self.waiting.first().filter(|(bytes, _)| *bytes <= most) {
            let room = MAX_WEIGHT - if bytes < STREAMED_BYTES { 0 } else { RESERVED_WEIGHT };
            if self.weights.1 + weight(bytes) > room {
                break;
            }
            self.waiting.pop_first();
            let Some(Incoming { wanted, watch, .. }) = self.streams.get_mut(&id) else { continue };
            if wanted.tag.is_some() && self.leftovers.is_none() {
                self.leftovers = Some(Leftovers::of(store)?);
            }
            if let Some((leftovers, wait)) = self.leftovers.as_ref().zip(claims)
                && !watch.claim(wanted, (store, terms), leftovers, wait)?
            {
                self.left.push((bytes, id));
                continue;
            }
            self.weights.0.insert(id, weight(bytes));
            self.weights.1 += weight(bytes);
            self.gather(id, store, terms)?;
        }
        Ok(())
    }

    pub fn has_left_any(&self) -> bool {
        !self.left.is_empty()
    }

    /// Has [`begin`](Self::begin) look again at those that it has left to other links.
    pub fn look_again(&mut self) {
        self.waiting.extend(self.left.drain(..));
        self.steps += 1;
    }

    /// The next message of asks, if any is due.
    pub fn next_asks(&mut self) -> Option<Vec<u8>> {
        let mut body = self.asks.pop_front()?;
        while let Some(ask) =
            self.asks.pop_front_if(|ask| body.len() + ask.len() <= MAX_PIECE_BYTES)
        {
            body.extend(ask);
        }
        Some(body)
    }

    pub fn take_pieces(&mut self, body: &[u8]) -> Result<()> {
        let mut input = Input(body);
        loop {
            let (id, piece) = Piece::decode(&mut input)?;
            let bytes = if let Piece::Bytes(bytes) = piece { bytes.len() } else { 0 };
            match self.streams.get_mut(&id) {
                Some(Incoming { wanted, gathering: Some(gathering), .. })
                    if !gathering.is_whole() =>
                {
                    self.asks.extend(gathering.take(id, wanted, piece)?);
                    if gathering.is_whole() {
                        self.whole.push_back(id);
                    } else if gathering.shelf.can_store() {
                        self.unshelved.0.insert(id);
                        self.unshelved.1 += bytes;
                        self.unshelved.2.get_or_insert_with(Instant::now);
                    }
                    self.steps += 1;
                }
                // It may have been given up, because another sync has brought it.
                stream
                    if id < self.next_id
                        && (stream.is_none() || self.weights.0.contains_key(&id)) => {}
                _ => return Err(Violation::Unasked("a piece").into()),
            }
            if input.is_empty() {
                return Ok(());
            }
        }
    }

    /// The next value of which all parts are there. Its stream stays open until it is
    /// [closed](Self::close) or [tried again](Self::retry).
    pub fn next_arrived(
        &mut self,
        store: &Store,
        terms: &Terms,
        wait: Wait<'_>,
    ) -> Result<Option<Arrived>> {
        while let Some(id) = self.whole.pop_front() {
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            let Some(gathering) = stream.gathering.take() else { continue };
            if self.unshelved.0.remove(&id) {
                self.unshelved.1 = self.unshelved.1.saturating_sub(gathering.shelf.buffer.len());
                self.unshelved.2.take_if(|_| self.unshelved.0.is_empty());
            }
            stream.may_retry = gathering.has_own_parts();
            let Some(mut arrived) = gathering.finish(id, stream.wanted.clone(), store, terms)?
            else {
                self.retry(id, store, terms, wait)?;
                continue;
            };
            if let (Value::InParts(_, name), Some(leftovers)) =
                (&mut arrived.value, &self.leftovers)
            {
                name.take_if(|_| leftovers.are_apart)
                    .map(|name| leftovers.discard(&name, wait))
                    .transpose()?;
            }
            return Ok(Some(arrived));
        }
        Ok(None)
    }

    /// Fetches the whole of a value that has turned out not to be its record's.
    pub fn retry(
        &mut self,
        id: StreamId,
        store: &Store,
        terms: &Terms,
        wait: Wait<'_>,
    ) -> Result<()> {
        let Some(stream) = self.streams.get_mut(&id) else { return Ok(()) };
        if let Some((leftovers, name)) = self.leftovers.as_ref().zip(stream.wanted.leftover(terms))
        {
            leftovers.discard(&name, wait)?;
        }
        if !stream.may_retry || std::mem::replace(&mut stream.is_retry, true) {
            return Err(Error::protocol("a value that is not the one that it offered"));
        }
        tracing::debug!(
            bytes = stream.wanted.bytes,
            "a delta did not add up, so the value is fetched whole"
        );
        self.gather(id, store, terms)
    }

    /// Ends a stream, and tells the peer so if there is a `receipt`.
    pub fn close(&mut self, id: StreamId, receipt: Option<u8>) {
        self.streams.remove(&id);
        self.weights.1 -= self.weights.0.remove(&id).unwrap_or(0);
        self.asks.extend(receipt.map(|receipt| StreamAsk::Done(receipt).encode(id)));
        self.steps += 1;
    }

    pub fn should_shelve(&self) -> bool {
        let (_, bytes, since) = self.unshelved;
        bytes >= SHELVE_BYTES || since.is_some_and(|since| since.elapsed() >= SHELVE_AGE)
    }

    /// Puts what has come of unfinished values into the store. One that the store has got meanwhile
    /// counts as arrived.
    pub fn shelve(&mut self, store: &Store, terms: &Terms, wait: Wait<'_>) -> Result<()> {
        let Some(leftovers) = &self.leftovers else { return Ok(()) };
        while let Some(&id) = self.unshelved.0.first() {
            if let Some(Incoming { wanted, gathering: Some(gathering), .. }) =
                self.streams.get_mut(&id)
            {
                if let Some((base, true)) = wanted.base(store, terms)? {
                    gathering.stop_at(&base)?;
                    self.whole.push_back(id);
                    self.is_crowded = true;
                } else if gathering.shelf.can_store() {
                    self.is_crowded |=
                        gathering.shelf.store(leftovers, (&wanted.item, wanted.version), wait)?;
                }
            }
            self.unshelved.0.pop_first();
        }
        self.unshelved = Default::default();
        Ok(())
    }

    fn gather(&mut self, id: StreamId, store: &Store, terms: &Terms) -> Result<()> {
        let Some(stream) = self.streams.get_mut(&id) else { return Ok(()) };
        let (gathering, ask) = Gathering::begin(
            (id, &stream.wanted),
            (store, terms),
            self.leftovers.as_ref(),
            stream.is_retry,
        )?;
        self.whole.extend(ask.is_none().then_some(id));
        self.asks.extend(ask);
        stream.gathering = Some(Box::new(gathering));
        Ok(())
    }
}
