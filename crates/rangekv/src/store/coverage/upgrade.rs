//! Turning what an older format knows into tables, as the store becomes format 3.
//!
//! That format cannot tell who set a horizon, so none is firm until the store has been found full
//! and is purged again.

use super::fill::everything;
use super::old;
use super::row::{Fill, Forgetting, Horizon, Row};
use super::table::{self, Table};
use crate::error::Result;
use crate::record::{EvictionMark, Policy, Version};
use crate::store::writer::Writer;

impl Writer {
    /// Runs in the commit that makes the store format 3.
    pub(in crate::store) fn convert_coverage(&mut self) -> Result<()> {
        let base = self.txn.base().clone();
        // A part may have been taken with records held back, or left out of every sync since.
        let cautious = |fill| match fill {
            Fill::Full => Fill::LeftOut { since: Version::MIN },
            fill => fill,
        };
        let common =
            Table::of(&base, None)?.all()?.map(|row| Row { fill: cautious(row.fill), ..*row });
        table::replace(&mut self.txn, None, &common)?;
        let mut names = table::trees_to_read(&base, &everything())?;
        names.extend(old::trees_in_parts(&base));
        for name in names {
            let tree = base.tree(&name)?;
            let rows = Table::of(&base, Some(&name))?.all()?.map(|row| Row {
                horizon: Horizon { firm: Version::MIN, ..row.horizon },
                weak: row.late_before(),
                fill: match row.fill {
                    // It was not counted, so a sync must at least bring some record.
                    Fill::Forgot(it) => {
                        Fill::Forgot(Forgetting { records: tree.counts().all + 1, ..it })
                    }
                    fill => cautious(fill),
                },
            });
            if EvictionMark::decode(tree.note()).is_some() {
                let id = self.txn.open(&name)?;
                self.txn.set_tree_note(id, &Policy::default().encode())?;
            }
            if rows != common || old::dropped_row(&base, &name)?.is_some() {
                table::replace(&mut self.txn, Some(&name), &rows)?;
            }
        }
        self.set_parts(None);
        Ok(old::clear(&mut self.txn)?)
    }
}
