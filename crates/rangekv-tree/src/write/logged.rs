//! One tree's pending writes and the log: adding them to a record, and folding logged ones into pages.

use std::ops::Range;
use std::sync::Arc;

use super::Output;
use super::item::Item;
use super::pending::Pending;
use crate::file::Pager;
use crate::log::{Draft, WriteRef};
use crate::page::Kind;
use crate::read::lookup;
use crate::{Label, Result, Tree};

const PREFETCHED_KEYS: usize = 16;

/// A larger value is not worth writing twice, and is freed by the very commit that replaces it.
const MAX_VALUE_BYTES: usize = 16 << 10;

impl Pending {
    /// The bytes that its writes would take in the log, roughly, if they can go there.
    pub fn bytes_to_log(&self) -> Option<usize> {
        let is_in_buffer = self.runs.list.is_empty()
            && self.folded.is_empty()
            && self.longest_value <= MAX_VALUE_BYTES;
        (is_in_buffer && self.root == self.committed).then(|| self.memory_bytes())
    }

    pub fn writes(&self) -> usize {
        self.buffer.len()
    }

    /// Whether its writes are many, and came in order for so few leaves that writing those costs less
    /// than logging them first.
    pub fn is_dense(&self, tree: &Tree) -> Result<bool> {
        let len = self.buffer.len();
        if len < 64 || !self.buffer.is_ascending() {
            return Ok(false);
        }
        let mut cursor = tree.cursor();
        let mut rank = |index| {
            cursor
                .seek(self.buffer.bytes_at(index).map_or(&[], Item::decode_key))
                .map(|()| cursor.rank())
        };
        Ok(rank(len - 1)?.saturating_sub(rank(0)?) < 4 * len as u64)
    }

    /// Adds its writes to `record`, and says whether they were all fit for that. They stay pending.
    pub fn add_to(&mut self, record: &mut Draft, tree: &Tree, output: &mut Output) -> Result<bool> {
        self.sweep(output)?;
        let pager = output.pager();
        let writes = |from: usize| (from..).map_while(|index| self.buffer.bytes_at(index));
        for (index, bytes) in writes(0).enumerate() {
            if index % PREFETCHED_KEYS == 0 && self.buffer.len() > 1 {
                tree.prefetch(writes(index).take(PREFETCHED_KEYS).map(Item::decode_key));
            }
            let Item { key, body, label } = Item::decode(bytes, pager.width);
            if body.kind == Kind::Keep {
                continue;
            }
            let logged = self.log.as_ref().and_then(|log| log.find(key)).map(|it| it.get());
            let in_pages = if logged.is_none() { self.in_pages(pager, key)? } else { None };
            if in_pages.as_ref().is_some_and(|(.., bytes)| *bytes > MAX_VALUE_BYTES) {
                return Ok(false);
            }
            let hidden_bytes = in_pages.as_ref().map_or(0, |(.., bytes)| *bytes);
            let in_pages = in_pages.as_ref().map(|(live, label, _)| (*live, &**label));
            let (hidden, hidden_bytes) =
                logged.map_or((in_pages, hidden_bytes), |it| (it.hidden, it.hidden_bytes));
            let write = WriteRef { key, body, label, hidden, hidden_bytes };
            if write.is_entry() || logged.map_or(in_pages.is_some(), WriteRef::is_entry) {
                record.write(write);
            }
        }
        Ok(true)
    }

    /// Whether the entry of `key` is live, its label, and the length of its value.
    fn in_pages(&self, pager: &Pager, key: &[u8]) -> Result<Option<(bool, Label, usize)>> {
        lookup(pager, &self.root, key, |entry| {
            (entry.is_live(), Label::from_bytes(entry.label()), entry.value_bytes())
        })
    }

    /// Forgets the writes that a record has taken.
    pub fn forget(&mut self) {
        self.buffer.clear();
    }

    /// Merges these logged writes into the pages, with the commits that made them. None may be pending.
    pub fn fold(&mut self, writes: Range<usize>, output: &mut Output) -> Result<()> {
        let Some(log) = self.log.clone().filter(|_| !writes.is_empty()) else { return Ok(()) };
        let mut arrivals = Vec::with_capacity(writes.len());
        log.each(writes.clone(), |write| {
            let WriteRef { key, body, label, .. } = write.get();
            self.buffer.push(key, body.kind, [body.bytes, &[]], label);
            arrivals.push(write.commit());
        });
        self.unlog(writes);
        output.is_scattered = true;
        self.merge(&arrivals, output)
    }

    /// Notes that the pages have the last word on the keys of these logged writes.
    pub fn unlog(&mut self, writes: Range<usize>) {
        let key = |index| Some(self.log.as_ref()?.at(index)?.key().into());
        if let Some((first, last)) =
            writes.clone().last().and_then(|last| key(writes.start).zip(key(last)))
        {
            self.unlog_keys(first, last);
        }
    }

    pub(super) fn unlog_keys(&mut self, first: crate::Bytes, last: crate::Bytes) {
        self.log.iter_mut().for_each(|log| Arc::make_mut(log).remove(&first, &last));
        self.log.take_if(|log| log.len() == 0);
        self.folded.push((first, last));
    }

    /// How many logged writes lie over its pages.
    pub fn logged(&self) -> usize {
        self.log.as_ref().map_or(0, |log| log.len())
    }
}
