//! How a store comes to know that it holds only a part of the data. `adoption` has the way back.
//!
//! | a range is left out once | because |
//! |---|---|
//! | the store starts a sync without it | what others write there no longer comes |
//! | the store only pushes it, to a far larger peer | that peer has other writers |
//! | a sync begins to bring most of the store | that sync may be cut short, or its source be partial |
//! | the store mirrors a source that lacks records there | it gives up those that the source lacks |

use std::time::Duration;

use rangekv_tree::{Error as StorageError, Snapshot};

use super::adoption::Adoption;
use super::inventory::has_outside;
use super::row::{Fill, Horizon, Lack, Row};
use super::table::{self, Counts, Rewrite, Table, scope_of};
use crate::error::Result;
use crate::record::{Rule, Version};
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::range::KeyRange;
use crate::store::scope::{Flow, Scopes};
use crate::store::steps::{PerTree, Steps};
use crate::store::tree::Tree;
use crate::store::writer::Writer;

/// How long a sync waits for the writer's turn just to note its scope. The next one tries again.
const PATIENCE: Duration = Duration::from_secs(1);

impl Tree {
    /// Takes your word that this tree holds every record of `range` that any replica has, so that
    /// the next [purge](Self::purge) sets a horizon there. It needs format 3.
    ///
    /// A store that has started syncs of only some keys, or has evicted records, knows better, and
    /// sets none until a sync has filled it. This is for one that no peer can fill, such as a hub
    /// that pushes one prefix to another. **If the word is wrong, [`Late::Drop`](crate::Late::Drop)
    /// removes the records that this tree has missed from its peers.**
    pub fn assume_whole(&self, range: impl KeyRange) -> Result<()> {
        let span = range.span();
        self.commit(|writer| {
            if !writer.has_tables() {
                let (path, feature) =
                    (writer.shared.database.path().into(), "assuming a tree whole");
                return Err(crate::error::Error::NeedsUpgrade { path, feature });
            }
            writer
                .change_rows(&span.from, span.to.as_deref(), |row| Row { fill: Fill::Full, ..*row })
        })
    }
}

impl Store {
    /// Notes that this store has started a sync of `scopes`. Gives the ranges that were full until now.
    pub(crate) fn note_own_scopes(
        &self,
        scopes: &Scopes,
        is_peer_larger: bool,
    ) -> Result<PerTree<bool>> {
        let (snapshot, everything) = (self.database().snapshot()?, everything());
        if scopes.is_everything() && (snapshot.format() < 3 || scopes.values().all(|it| it.reads)) {
            return Ok(PerTree::default());
        }
        if snapshot.format() < 3 {
            return self.note_partial(scopes).map(|()| PerTree::default());
        }
        let was_full = |row: &Row, flow: &Flow| row.fill == Fill::Full && !flow.reads;
        let were_full = table::read(&snapshot, &everything)?.zip(scopes, was_full);
        let now = self.now();
        self.rewrite_if_free(|snapshot| {
            let has_adopted = Counts::of(snapshot)?.adoptions > 0;
            Rewrite::plan(snapshot, &everything, scopes.named.keys(), |owner, rows| {
                let scope = scope_of(scopes, owner);
                // Syncs that take the trees one by one still pass each tree's horizon on.
                let is_other_tree = scope.values().all(|flow| !flow.is_any());
                Ok(rows.zip(scope, |row, flow| {
                    let is_sent = flow.writes && !is_peer_larger;
                    let fill = match row.fill {
                        _ if flow.reads => return *row,
                        Fill::Assumed | Fill::Full | Fill::Sending if is_sent => Fill::Sending,
                        fill => fill.left_out(now),
                    };
                    if row.fill != Fill::Assumed {
                        return Row { fill, ..*row };
                    }
                    // It was purged on an assumption that has now proved wrong.
                    let at = if is_sent || is_other_tree || has_adopted {
                        row.horizon.at
                    } else {
                        Version::MIN
                    };
                    let weak = row.weak.max(if is_sent { Version::MIN } else { row.horizon.firm });
                    Row { horizon: Horizon { at, firm: Version::MIN }, weak, fill }
                }))
            })
        })?;
        Ok(were_full)
    }

    /// Commits what `plan` gives, unless that is nothing or cannot be written soon.
    pub(super) fn rewrite_if_free<'a>(
        &self,
        plan: impl Fn(&Snapshot) -> Result<Rewrite<'a>>,
    ) -> Result<()> {
        if plan(&self.database().snapshot()?)?.is_empty() {
            return Ok(());
        }
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        plan(writer.txn.base())?.write(&mut writer.txn)?;
        writer.commit_with(Durability::Durable)
    }

    pub(in crate::store) fn writer_if_free(&self) -> Result<Option<Writer>> {
        if self.is_read_only() || self.is_writing_on_this_thread() {
            return Ok(None);
        }
        match self.database().write_within(PATIENCE) {
            Err(StorageError::Busy { .. }) => Ok(None),
            txn => Writer::over(txn?, &self.shared, b"").map(Some),
        }
    }
}

impl Adoption<'_> {
    /// For each commit of the source's records, as the sync may be cut short after any. It must be
    /// the commit's first change.
    pub(in crate::store) fn note_arrivals(
        &self,
        writer: &mut Writer,
        is_hand_over: bool,
    ) -> Result<()> {
        if !writer.has_tables() {
            return self.note_arrivals_in_old_format(writer, is_hand_over);
        }
        let (Self { receiver, source, scopes, rule, .. }, base) = (self, writer.txn.base().clone());
        // Whoever is handed records is their keeper, and no part of something larger.
        let fills = !is_hand_over && self.fills(&base)?;
        let is_partial = receiver.lacks.values().any(|lack| *lack == Lack::LeftOut);
        if !fills && !is_partial && *rule == Rule::Winner {
            return Ok(());
        }
        // A client that fills an empty store with a part of what it has leaves the rest out.
        let all = (fills && source.has_more && !self.is_initiator).then(everything);
        let now = writer.shared.options.wall_clock.now();
        let plan =
            Rewrite::plan(&base, all.as_ref().unwrap_or(scopes), self.named(), |owner, rows| {
                let rows = rows.map(|row| match row.fill {
                    Fill::Assumed | Fill::Full | Fill::Sending if fills => {
                        Row { fill: row.fill.left_out(now), ..*row }
                    }
                    Fill::LeftOut { since } => {
                        let since = now.max(since.successor().unwrap_or(since));
                        Row { fill: Fill::LeftOut { since }, ..*row }
                    }
                    _ => *row,
                });
                Ok::<_, StorageError>(match rule {
                    Rule::Winner => rows,
                    Rule::Source => rows.zip(&self.claims(owner), |row, (horizon, lack)| {
                        let is_short = *lack != Lack::Nothing || source.is_empty_part();
                        let fill = if is_short { row.fill.left_out(now) } else { row.fill };
                        Row { fill, ..row.lowered(*horizon) }
                    }),
                })
            })?;
        plan.write(&mut writer.txn)?;
        writer.reread_horizons();
        Ok(())
    }

    /// Whether most of the receiver is to come by this sync, and it is no hub of the source.
    pub(super) fn fills(&self, snapshot: &Snapshot) -> Result<bool> {
        let Self { receiver, source, scopes, is_initiator, .. } = *self;
        let surplus = source.records.saturating_sub(2 * receiver.records);
        Ok(surplus > 0
            && match is_initiator || scopes.is_everything() {
                true => !has_outside(snapshot, scopes, surplus)?,
                false => source.has_more && !has_outside(snapshot, scopes, 1)?,
            })
    }
}

pub(super) fn everything() -> Scopes {
    Scopes::new(Steps::uniform(Flow::BOTH))
}

/// The keys of the tree called `name` for which it means something that `backup` lacks one of `store`'s.
pub(in crate::store) fn held_by_backup(
    [store, backup]: [&Snapshot; 2],
    name: &[u8],
) -> Result<Steps<bool>> {
    let (ours, theirs) = (Table::of(store, Some(name))?, Table::of(backup, Some(name))?);
    Ok(theirs.all()?.zip(&ours.all()?, |theirs, ours| match theirs.fill {
        // With the store's own date it is a copy of it, and no sync has brought other keys since.
        Fill::LeftOut { since } => since != Version::MIN && ours.fill == theirs.fill,
        fill => fill.lack() == Lack::Nothing,
    }))
}
