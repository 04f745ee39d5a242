//! The values that the peer may ask for, and the answers that are due.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::Input;

use super::outline::{MAX_WEIGHT, Outline, weight};
use crate::error::Result;
use crate::store::replica::{Source, ValueRef};
use crate::sync::terms::Salt;
use crate::sync::wire::{
    LARGE_VALUE_BYTES, MAX_PIECE_BYTES, Marks, Piece, STREAMED_BYTES, StreamAsk, StreamId,
};

/// A delta, and the whole value if that has not added up.
const MAX_FETCHES: u8 = 2;

struct Outgoing {
    value: ValueRef,
    /// The caller's own number for it.
    rank: u64,
    /// Only for a value that outlasts its push.
    item: Vec<u8>,
    fetches: u8,
    /// Whether it has been asked for, and so counts towards the weight.
    is_under_way: bool,
    /// From the first split to the fetch: the outline, and the row of its chunks.
    outline: Option<Box<(Outline, Vec<u32>)>>,
    answer: Option<Answer>,
}

enum Answer {
    /// The top of the outline, which has yet to be made.
    Top,
    /// The runs of chunks to name.
    Names(VecDeque<Range<u32>>),
    Bytes(Option<Box<Source>>, VecDeque<Range<usize>>),
}

#[derive(Default)]
pub(crate) struct Outbox {
    streams: BTreeMap<StreamId, Outgoing>,
    pub next_id: StreamId,
    /// The streams that have an answer due, the shortest first.
    due: BTreeSet<(usize, StreamId)>,
    weight: usize,
    /// Grows with each ask and each piece.
    pub steps: u64,
}

impl Outbox {
    pub fn open(&mut self, item: &[u8], value: ValueRef, rank: u64) {
        let item = if value.bytes >= STREAMED_BYTES { item.to_vec() } else { Vec::new() };
        let stream = Outgoing {
            value,
            rank,
            item,
            fetches: 0,
            is_under_way: false,
            outline: None,
            answer: None,
        };
        self.streams.insert(self.next_id, stream);
        self.next_id += 1;
    }

    pub fn len(&self) -> usize {
        self.streams.len()
    }

    /// All streams before this one are closed.
    pub fn first_open(&self) -> StreamId {
        self.streams.keys().next().copied().unwrap_or(self.next_id)
    }

    pub fn has_pieces(&self) -> bool {
        !self.due.is_empty()
    }

    /// The item and the size of a large value that has been asked for.
    pub fn large_value(&self) -> Option<(Vec<u8>, usize)> {
        let large = self
            .streams
            .values()
            .filter(|it| it.is_under_way && it.value.bytes > LARGE_VALUE_BYTES);
        large.min_by_key(|it| it.value.bytes).map(|it| (it.item.clone(), it.value.bytes))
    }

    /// How many streams are open for a large value of this item.
    pub fn count_of(&self, item: &[u8]) -> usize {
        self.streams.values().filter(|stream| stream.item == item).count()
    }

    /// Closes the streams of the values that are shorter than `bytes`.
    pub fn close_shorter(&mut self, bytes: usize) {
        let ids = self.streams.iter().filter(|(_, it)| it.value.bytes < bytes).map(|(id, _)| *id);
        Vec::from_iter(ids).into_iter().for_each(|id| self.close(id));
    }

    /// Takes a message of asks, and shows `on_done` the rank and the receipt of each stream that ends.
    pub fn take_asks(
        &mut self,
        body: &[u8],
        mut on_done: impl FnMut(u64, u8) -> Result<()>,
    ) -> Result<()> {
        let (mut input, unasked) = (Input(body), Violation::Unasked("an ask"));
        loop {
            let (id, ask) = StreamAsk::decode(&mut input)?;
            let stream = self.streams.get_mut(&id).ok_or(unasked)?;
            let bytes = match ask {
                StreamAsk::Done(receipt) => on_done(stream.rank, receipt).map(|()| None)?,
                _ if stream.answer.is_some() => return Err(unasked.into()),
                StreamAsk::Split(marks) => Some(stream.split(marks).map(|()| 0).ok_or(unasked)?),
                StreamAsk::Fetch(marks) => Some(stream.fetch(marks).ok_or(unasked)?),
            };
            if let Some(bytes) = bytes {
                if !std::mem::replace(&mut stream.is_under_way, true) {
                    self.weight += weight(stream.value.bytes);
                }
                self.due.insert((bytes, id));
            } else {
                self.close(id);
            }
            self.steps += 1;
            if self.weight > MAX_WEIGHT {
                return Err(Violation::Oversized("list of asks").into());
            } else if input.is_empty() {
                return Ok(());
            }
        }
    }

    /// The next message of pieces, of about `bytes`, if any is due.
    pub fn next_pieces(&mut self, salt: &Salt, bytes: usize) -> Result<Option<Vec<u8>>> {
        let (mut body, most) = (Vec::new(), bytes.min(MAX_PIECE_BYTES - Piece::OVERHEAD_BYTES));
        while let Some(&(_, id)) = self.due.first().filter(|_| body.len() < most) {
            let stream = self.streams.get_mut(&id);
            if !stream
                .map_or(Ok(false), |it| it.put_piece(id, salt, most - body.len(), &mut body))?
            {
                self.due.pop_first();
            }
            self.steps += 1;
        }
        Ok((!body.is_empty()).then_some(body))
    }

    fn close(&mut self, id: StreamId) {
        if let Some(stream) = self.streams.remove(&id).filter(|it| it.is_under_way) {
            self.weight -= weight(stream.value.bytes);
            if stream.answer.is_some() {
                self.due.retain(|(_, due)| *due != id);
            }
        }
    }
}

impl Outgoing {
    /// `None` if that makes no sense now.
    fn split(&mut self, marks: Marks<'_>) -> Option<()> {
        let Some((outline, row)) = self.outline.as_deref_mut() else {
            self.answer = Some(Answer::Top);
            return (self.fetches == 0 && marks.has(0) && self.value.bytes > 0).then_some(());
        };
        let mut names = VecDeque::new();
        for (index, chunk) in std::mem::take(row).into_iter().enumerate() {
            let children = outline.chunks[chunk as usize].children.clone();
            if marks.has(index) {
                names.push_back(Some(children.clone()).filter(|it| !it.is_empty())?);
                row.extend(children);
            } else {
                row.push(chunk);
            }
        }
        self.answer = Some(Answer::Names(Some(names).filter(|it| !it.is_empty())?));
        Some(())
    }

    /// Gives the number of bytes, or `None` if that makes no sense now.
    fn fetch(&mut self, marks: Marks<'_>) -> Option<usize> {
        let mut runs = VecDeque::<Range<usize>>::new();
        if let Some((outline, row)) = self.outline.take().as_deref() {
            for (_, chunk) in row.iter().enumerate().filter(|(index, _)| marks.has(*index)) {
                let chunk = &outline.chunks[*chunk as usize];
                let (start, end) = (chunk.at as usize, (chunk.at + chunk.bytes) as usize);
                match runs.back_mut() {
                    Some(last) if last.end == start => last.end = end,
                    _ => runs.push_back(start..end),
                }
            }
        }
        if marks.0.is_empty() {
            runs.push_back(0..self.value.bytes);
        }
        let bytes = runs.iter().map(Range::len).sum();
        (self.fetches, self.answer) = (self.fetches + 1, Some(Answer::Bytes(None, runs)));
        (bytes > 0 && self.fetches <= MAX_FETCHES).then_some(bytes)
    }

    /// Appends the next piece of its answer, with up to `most` bytes of the value. Says whether there
    /// is more.
    fn put_piece(
        &mut self,
        id: StreamId,
        salt: &Salt,
        most: usize,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let has_more = match (&mut self.answer, &self.outline) {
            (Some(Answer::Top), _) => {
                let bytes = self.value.bytes;
                let outline = Outline::of(&mut self.value.open()?, bytes, bytes, salt.seed())?;
                let top = outline.top.clone();
                self.outline = Some(Box::new((outline, top.clone().collect())));
                self.answer = Some(Answer::Names([top].into()));
                true
            }
            (Some(Answer::Names(runs)), Some(outline)) => {
                let chunks = runs.pop_front().into_iter().flatten();
                Piece::Names(chunks.map(|it| outline.0.chunks[it as usize].name()).collect())
                    .encode(id, out);
                !runs.is_empty()
            }
            (Some(Answer::Bytes(source, runs)), _) => {
                let source = match source {
                    Some(source) => source,
                    none => none.insert(Box::new(self.value.open()?)),
                };
                let mut piece = Vec::new();
                while let Some(run) = runs.front_mut().filter(|_| piece.len() < most) {
                    let start = piece.len();
                    piece.resize(most.min(start + run.len()), 0);
                    source.read(run.start, &mut piece[start..])?;
                    run.start += piece.len() - start;
                    runs.pop_front_if(|run| run.start == run.end);
                }
                Piece::Bytes(&piece).encode(id, out);
                !runs.is_empty()
            }
            _ => false,
        };
        self.answer.take_if(|_| !has_more);
        Ok(has_more)
    }
}
