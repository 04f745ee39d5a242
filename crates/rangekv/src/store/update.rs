//! Writes that depend on what the tree holds: of a range, of its ends, and of a key's old value.
//! On a [`Tree`] each is one transaction.

use std::ops::Bound;

use rangekv_tree::{Bytes, EntryRef};

use super::iter::Item;
use super::range::{KeyRange, Span};
use super::tree::Tree;
use super::writer::Writer;
use crate::error::Result;

/// A range is changed in parts whose keys take about this much memory.
const PART_BYTES: usize = 256 << 10;

impl Tree {
    /// Deletes the keys in `range`, and returns how many there were. Each leaves a tombstone, so
    /// peers delete them too. A key that only a peer has is not deleted.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// store.insert("draft/1", "")?;
    /// store.insert("sent/1", "")?;
    /// assert_eq!(store.remove_range(rangekv::Prefix("draft/"))?, 1);
    /// # Ok(()) }
    /// ```
    pub fn remove_range(&self, range: impl KeyRange) -> Result<u64> {
        self.commit(|writer| writer.remove_range(range))
    }

    /// Deletes all keys of this tree, here and on its peers. [`evict`](Self::evict) forgets them
    /// here alone.
    pub fn clear(&self) -> Result<()> {
        self.commit(Writer::clear)
    }

    /// Deletes the lowest key, and returns it with its value. Two replicas can pop the same key.
    pub fn pop_min(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.commit(Writer::pop_min)
    }

    /// Deletes the highest key, and returns it with its value.
    pub fn pop_max(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.commit(Writer::pop_max)
    }

    /// Replaces the value of `key` with `update` of it, where `None` stands for no value, and
    /// returns the new one. `update` is called once, while other writers wait. As with
    /// [`compare_and_swap`](Self::compare_and_swap), replicas do not wait for each other.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// let count = |old: Option<&[u8]>| Some([old.map_or(1, |old| old[0] + 1)]);
    /// assert_eq!(store.update_and_fetch("visits", count)?.as_deref(), Some(&[1][..]));
    /// assert_eq!(store.fetch_and_update("visits", count)?.as_deref(), Some(&[1][..]));
    /// assert_eq!(store.get("visits")?.as_deref(), Some(&[2][..]));
    /// # Ok(()) }
    /// ```
    pub fn update_and_fetch<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        update: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        self.commit(|writer| writer.update_and_fetch(key, update))
    }

    /// Like [`update_and_fetch`](Self::update_and_fetch), but returns the old value.
    pub fn fetch_and_update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        update: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        self.commit(|writer| writer.fetch_and_update(key, update))
    }
}

impl Writer {
    /// [`Tree::remove_range`], within this transaction.
    pub fn remove_range(&mut self, range: impl KeyRange) -> Result<u64> {
        self.for_each_key(&range.span(), false, |writer, key| writer.remove(key))
    }

    /// [`Tree::clear`], within this transaction.
    pub fn clear(&mut self) -> Result<()> {
        self.remove_range(..).map(drop)
    }

    /// [`Tree::pop_min`], within this transaction.
    pub fn pop_min(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let first = self.iter().next().transpose()?;
        first.iter().try_for_each(|(key, _)| self.remove(key)).map(|()| first)
    }

    /// [`Tree::pop_max`], within this transaction.
    pub fn pop_max(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let last = self.iter().next_back().transpose()?;
        last.iter().try_for_each(|(key, _)| self.remove(key)).map(|()| last)
    }

    /// [`Tree::update_and_fetch`], within this transaction.
    pub fn update_and_fetch<V: AsRef<[u8]>>(
        &mut self,
        key: impl AsRef<[u8]>,
        update: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        self.fetch_and_update(&key, update)?;
        // A merge function may have stored another value than the one given.
        self.get(key)
    }

    /// [`Tree::fetch_and_update`], within this transaction.
    pub fn fetch_and_update<V: AsRef<[u8]>>(
        &mut self,
        key: impl AsRef<[u8]>,
        update: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Bytes>> {
        let old = self.get(&key)?;
        match update(old.as_deref()) {
            Some(value) => self.insert(key, value)?,
            None if old.is_some() => self.remove(key)?,
            None => {}
        }
        Ok(old)
    }

    /// Lets `change` write each key in `span`, and counts them. A write ends the view that the
    /// keys come from, so they are read a part at a time.
    pub(super) fn for_each_key(
        &mut self,
        span: &Span<'_>,
        with_tombstones: bool,
        mut change: impl FnMut(&mut Self, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let to = span.to.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let (mut from, mut count) = (Bound::Included(Bytes::from(&*span.from)), 0);
        loop {
            let (view, range) = (self.view()?, (from.as_ref().map(|key| &key[..]), to));
            let mut part = match with_tombstones {
                true => take_part(view.scan::<AnyKey>(range).map(|key| key.map(|key| key.0)))?,
                false => take_part(view.range(range).keys())?,
            };
            drop(view);
            part.iter().try_for_each(|key| change(self, key))?;
            count += part.len() as u64;
            let Some(last) = part.pop() else { return Ok(count) };
            from = Bound::Excluded(last);
        }
    }
}

fn take_part(mut keys: impl Iterator<Item = Result<Bytes>>) -> Result<Vec<Bytes>> {
    let (mut part, mut bytes) = (Vec::new(), 0);
    while bytes < PART_BYTES
        && let Some(key) = keys.next().transpose()?
    {
        bytes += size_of::<Bytes>() + key.len();
        part.push(key);
    }
    Ok(part)
}

/// The key of a record or a tombstone.
struct AnyKey(Bytes);

impl Item for AnyKey {
    const WITH_TOMBSTONES: bool = true;

    fn read(entry: &EntryRef<'_>) -> Result<Self> {
        Ok(Self::in_leaf(entry))
    }

    fn in_leaf(entry: &EntryRef<'_>) -> Self {
        Self(entry.key())
    }
}
