//! The records of packs. A `writer` makes one, a `reader` fetches its chunks, and `merged` reads several
//! as one. The `rules` say which of a key's records stay, and `compaction` when packs become one.

mod compaction;
mod merged;
mod reader;
mod rules;
mod writer;

pub(super) use self::compaction::{due_for_merging, merge, merge_leaving_out, remains_of};
pub(super) use self::merged::{Merged, Reading};
pub(super) use self::reader::{LargeValue, PackReader};
pub(super) use self::rules::Rules;
pub(super) use self::writer::PackWriter;
