//! Values that a sync handles in parts, so that it need not hold a large one in memory.
//!
//! A [`ValueRef`] is one that the store has. What has come of one that is on its way lies among the
//! `leftovers`, and `gathered` puts it together from those and from the value that it replaces.

mod gathered;
mod leftovers;

use rangekv_tree::{Label, Tree};

pub(crate) use self::gathered::{Gathered, Part, Source};
pub(super) use self::leftovers::drop_of_item;
pub(crate) use self::leftovers::{LeftoverName, Leftovers, Wait};
use crate::error::Result;
use crate::record::{Precedence, Version};
use crate::store::changes::ChangeCursor;
use crate::store::handle::Store;

/// How much of a value is read at a time.
pub(crate) const PART_BYTES: usize = 256 << 10;

/// A value up to this size is handled in one part.
pub(super) const WHOLE_BYTES: usize = 64 << 10;

/// The value of a record in a snapshot, which it keeps alive. It is not read until it is opened.
#[derive(Clone)]
pub(crate) struct ValueRef {
    tree: Tree,
    key: Box<[u8]>,
    pub bytes: usize,
}

impl ValueRef {
    pub(in crate::store) fn new(tree: &Tree, key: &[u8], bytes: usize) -> Self {
        Self { tree: tree.clone(), key: key.into(), bytes }
    }

    pub fn open(&self) -> Result<Source> {
        Ok(Source::of_value(self.tree.open_value(&self.key)?))
    }

    /// The label that its record would have in `store` with another `version`.
    pub(super) fn label_at(&self, store: &Store, version: Version) -> Result<Vec<u8>> {
        let mut label = store.scheme().begin_label(&self.key, version);
        each_part(self.open()?, self.bytes, |part| label.update(part))?;
        Ok(label.finish())
    }
}

/// Fails if the value of `key` is damaged, which only reading all of it can tell.
pub(super) fn check_sound(tree: &Tree, key: &[u8]) -> Result<()> {
    let reader = tree.open_value(key)?;
    let bytes = reader.as_ref().map_or(0, |reader| reader.bytes());
    each_part(Source::of_value(reader), bytes, |_| {})
}

fn each_part(mut source: Source, bytes: usize, mut visit: impl FnMut(&[u8])) -> Result<()> {
    let mut part = vec![0; bytes.min(PART_BYTES)];
    for offset in (0..bytes).step_by(PART_BYTES) {
        let part = &mut part[..PART_BYTES.min(bytes - offset)];
        source.read(offset, part)?;
        visit(part);
    }
    Ok(())
}

/// A key's record in some commit, with its value unread.
pub(crate) struct Standing {
    pub precedence: Precedence,
    pub label: Label,
    pub value: Option<ValueRef>,
}

impl ChangeCursor {
    pub fn standing(&self, tree: &[u8], key: &[u8]) -> Result<Option<Standing>> {
        let tree = self.snapshot().tree(tree)?;
        Ok(tree.head(key)?.map(|head| Standing {
            precedence: (head.stamp, head.value_bytes.is_some()).into(),
            label: head.label,
            value: head.value_bytes.map(|bytes| ValueRef::new(&tree, key, bytes)),
        }))
    }
}
