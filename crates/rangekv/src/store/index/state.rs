//! An index as of one commit: what is stored, and in memory whatever that lacks.

use std::collections::BTreeMap;
use std::sync::Arc;

use rangekv_tree::{Bytes, Entry, Snapshot, Tree};

use super::catch_up::{CatchUp, Saved, Sink};
use super::definition::Definition;
use crate::error::{Error, Result};

/// Entries in ascending order. One without a value hides the stored entry of its key.
pub(super) type Unsaved = Arc<[(Bytes, Option<Bytes>)]>;

#[derive(Clone)]
pub(super) struct State {
    pub source: Tree,
    pub saved: Option<Saved>,
    pub unsaved: Unsaved,
}

impl State {
    /// What is stored. It is not to be read before it has [caught up](Self::catch_up).
    pub fn stored(snapshot: &Snapshot, index: &Definition) -> Result<Self> {
        let source = snapshot.tree_in(index.catalog, &index.tree)?;
        Ok(Self { source, saved: Saved::find(snapshot, index)?, unsaved: Unsaved::default() })
    }

    pub fn is_behind(&self) -> bool {
        match &self.saved {
            Some(saved) => saved.is_behind(&self.source),
            None => self.source.counts().live > 0,
        }
    }

    /// The stored entries. Those of a tree that is empty need no catching up to be left out.
    pub fn entries(&self) -> Option<&Tree> {
        self.saved.as_ref().map(|saved| &saved.entries).filter(|_| self.source.counts().live > 0)
    }

    /// Fails with [`Error::IndexBehind`] if it takes more than `memory_bytes`.
    pub fn catch_up(mut self, index: &Definition, memory_bytes: usize) -> Result<Self> {
        if self.source.counts().live == 0 {
            return Ok(self);
        }
        let mut sink = ToMemory { index, entries: BTreeMap::new(), bytes_left: memory_bytes };
        let mut catch_up = CatchUp::new(index, &self.source, self.saved.as_ref(), &mut sink);
        catch_up.run()?;
        catch_up.retry_skipped()?;
        if !sink.entries.is_empty() {
            self.unsaved = sink.entries.into_iter().collect();
        }
        Ok(self)
    }
}

struct ToMemory<'a> {
    index: &'a Definition,
    entries: BTreeMap<Bytes, Option<Bytes>>,
    bytes_left: usize,
}

impl Sink for ToMemory<'_> {
    fn set_key(&mut self, _: Entry<'_>) -> Result<()> {
        Ok(())
    }

    fn set_entry(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let bytes = 2 * size_of::<Bytes>() + key.len() + value.map_or(0, <[u8]>::len);
        self.bytes_left = self.bytes_left.checked_sub(bytes).ok_or_else(|| Error::IndexBehind {
            tree: self.index.tree.clone(),
            name: self.index.name.clone(),
        })?;
        self.entries.insert(key.into(), value.map(Bytes::from));
        Ok(())
    }
}
