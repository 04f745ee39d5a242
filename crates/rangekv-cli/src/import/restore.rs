//! `--restore`: writes back the records that `sync --save-replaced` saved, each with a new version.

use rangekv::{Store, Transaction, Version};

use super::jsonl::{self, LastLine};
use super::record::{Record, reverted_position};
use super::tally::{Fate, Tally};
use super::text::Text;
use crate::args::{Globals, time};
use crate::error::{Error, Result};
use crate::output::count;
use crate::record::write_record;

/// Rows that were replaced further apart than this are hardly those of one sync.
const ONE_SYNC_MICROS: u64 = 3600 * 1_000_000;

/// Which rows to restore, by when and why they were replaced.
#[derive(clap::Args, Debug)]
pub struct Choice {
    /// Restore only what was replaced at TIME or later, to what it was before
    #[arg(long, value_name = "TIME", value_parser = time::parse_real_time, requires = "restore")]
    replaced_since: Option<Version>,
    /// Restore only what was replaced before TIME
    #[arg(long, value_name = "TIME", value_parser = time::parse_real_time, requires = "restore")]
    replaced_before: Option<Version>,
    /// Restore only the writes that `sync --rejected revert` gave up
    #[arg(long, requires = "restore")]
    reverted: bool,
}

impl Choice {
    pub fn is_given(&self) -> bool {
        self.has_period() || self.reverted
    }

    fn has_period(&self) -> bool {
        self.replaced_since.or(self.replaced_before).is_some()
    }

    fn contains(&self, at: Version) -> bool {
        self.replaced_since.is_none_or(|since| since <= at)
            && self.replaced_before.is_none_or(|before| at < before)
    }
}

/// Writes the rows of `choice` in one transaction. Rows that name no tree go to `only_tree`, or
/// else to the default tree.
pub fn load(
    store: &Store,
    text: &mut Text,
    only_tree: Option<&[u8]>,
    choice: &Choice,
    globals: &Globals,
    warnings: &mut Vec<String>,
) -> Result<Tally> {
    let (mut txn, mut tally) = (store.write()?, Tally::default());
    let (mut span, mut undated) = (None::<(Version, Version)>, 0);
    let options = globals.options()?;
    let scratch = choice.replaced_since.map(|_| options.temporary()).transpose()?;
    let mut earliest = scratch.as_ref().map(|scratch| scratch.write()).transpose()?;
    // A sync saves a record before it replaces it, so one that is half saved was never replaced.
    tally.cut_line = jsonl::read(text, LastLine::MayBeCut, None, store, &mut |row| {
        let (record, replaced_at) = Record::saved(row)?;
        let tree = record.tree_within(only_tree)?;
        if choice.reverted && reverted_position(row).is_none() {
            return Ok(());
        }
        if let Some(at) = replaced_at {
            span = Some(span.map_or((at, at), |(first, last)| (first.min(at), last.max(at))));
        }
        let is_chosen = match (replaced_at, &mut earliest) {
            (None, _) => {
                undated += 1;
                !choice.has_period()
            }
            (Some(at), None) => choice.contains(at),
            (Some(at), Some(seen)) => {
                choice.contains(at) && is_earliest(seen, tree, &record.key, at)?
            }
        };
        if is_chosen {
            if record.is_document {
                txn.open_documents(tree)?;
            }
            write_record(txn.open_tree(tree)?, &record.key, record.value.as_deref(), None)?;
            tally.add(&record, None, Fate::Written);
        }
        Ok(())
    })?;
    let shown =
        span.map(|(first, last)| format!("from {} to {}", time::show(first), time::show(last)));
    if choice.reverted && span.is_none() && undated == 0 {
        return Err(Error::new("no row says that it was reverted").at(text.name()));
    } else if choice.has_period() {
        if tally.records() == 0 {
            let error =
                Error::new("no row says that it was replaced in that period").at(text.name());
            return Err(match shown {
                Some(span) => error.hint(format_args!("the rows were replaced {span}")),
                None if undated == 0 => error,
                None => {
                    error.hint("rangekv 0.2 saved no times, so choose such rows with grep or sed")
                }
            });
        }
        warnings.extend((undated > 0).then(|| {
            format!(
                "left out {} without \"replaced_at\", as rangekv 0.2 saved them",
                count(undated, "row")
            )
        }));
    } else if span
        .is_some_and(|(first, last)| last.as_micros() - first.as_micros() > ONE_SYNC_MICROS)
    {
        warnings.extend(shown.map(|span| {
            format!("restored all that was replaced {span}; --replaced-since and --replaced-before choose a part")
        }));
    }
    tally.duplicates = txn.repeated_keys()?;
    txn.commit()?;
    Ok(tally)
}

/// Whether no row so far has had this key at `at` or earlier. The times are kept in a transaction
/// that is never committed, whose memory is bounded.
fn is_earliest(seen: &mut Transaction, tree: &[u8], key: &[u8], at: Version) -> Result<bool> {
    let (times, at) = (seen.open_tree(tree)?, at.as_micros().to_be_bytes());
    let is_earliest = times.get(key)?.is_none_or(|other| at[..] < other[..]);
    if is_earliest {
        times.insert(key, at)?;
    }
    Ok(is_earliest)
}
