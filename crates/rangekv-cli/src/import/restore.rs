//! `--restore`: writes back the records that `sync --save-replaced` saved, each with a new version.

use rangekv::Store;

use super::jsonl::{self, LastLine};
use super::record::Record;
use super::tally::Tally;
use super::text::Text;
use crate::error::{Error, Result};
use crate::escape;
use crate::record::write_record;

/// Writes every row in one transaction. Rows that name no tree go to `only_tree`, or else to the
/// default tree.
pub fn load(store: &Store, text: &mut Text, only_tree: Option<&[u8]>) -> Result<Tally> {
    let (mut txn, mut tally) = (store.write()?, Tally::default());
    // A sync saves a record before it replaces it, so one that is half saved was never replaced.
    tally.cut_line = jsonl::read(text, LastLine::MayBeCut, &mut |row| {
        let (tree, record) = Record::saved(row)?;
        let tree = tree.as_deref().or(only_tree).unwrap_or_default();
        if only_tree.is_some_and(|only| only != tree) {
            return Err(Error::new(format!("the row belongs to tree {}", escape::quoted(tree)))
                .hint("leave out --tree, which is for rows that name none"));
        }
        write_record(txn.open_tree(tree)?, &record.key, record.value.as_deref(), None)?;
        tally.add(&record, None, true);
        Ok(())
    })?;
    tally.duplicates = txn.repeated_keys()?;
    txn.commit()?;
    Ok(tally)
}
