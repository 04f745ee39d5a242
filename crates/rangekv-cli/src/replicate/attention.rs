//! What a sync leaves for someone to look at, and what to do about it. Keys and names come from a
//! peer, so all are escaped.
//!
//! People follow hints without reading further, so none here may remove more than the records that
//! the report lists.

use indicatif::HumanCount;
use rangekv::{HeldBack, HoldReason, LostGrant, Rejected, Report, Side, Store};

use super::peer::Opened;
use crate::args::Globals;
use crate::{escape, output};

/// How many keys or ranges of each kind are named to people. `--json` has all that the report has.
pub const NAMED_KEYS: usize = 20;

/// The formats of the two stores of a sync, as far as they are known. A remote peer's is not.
#[derive(Clone, Copy, Default)]
pub struct Formats {
    here: Option<u32>,
    there: Option<u32>,
}

impl Formats {
    pub fn of(store: Option<&Store>, peer: &Opened) -> Self {
        let peer = if let Opened::Store(peer) = peer { Some(peer) } else { None };
        let [here, there] = [store, peer].map(|store| store?.format().ok());
        Self { here, there }
    }
}

/// How a sync was run, as far as that changes what its report means and what can be advised.
#[derive(Clone, Copy)]
pub struct Manner {
    pub is_atomic: bool,
    pub rejected: Rejected,
    pub only_pushes: bool,
    pub evicts: bool,
}

/// Prints it all to standard error.
pub fn warn(report: &Report, formats: Formats, manner: Manner, globals: &Globals) {
    warn_of_reverted(report, manner, globals);
    warn_of_held(report, formats, manner, globals);
    warn_of_stranded(report, globals);
    warn_of_lost_grants(&report.lost_grants, globals);
    if report.healed > 0 {
        output::warn(
            "the archive had damaged files, and now does without them; it cannot go back to the states that needed them",
        );
    }
    for refused in &report.future_horizons {
        output::warn(format_args!(
            "{} refused a purge{} up to {} (Unix microseconds), which is in its future; check both clocks, and run `rangekv repair-clock` where one was wrong",
            side_name(refused.side),
            in_tree(&refused.tree),
            refused.horizon
        ));
    }
    if report.unsent > 0 {
        output::note(format_args!(
            "note: {} not sent, in ranges that are only pulled",
            output::count(report.unsent, "local write")
        ));
    }
}

fn warn_of_reverted(report: &Report, manner: Manner, globals: &Globals) {
    let listed = &report.reverted_records;
    for record in listed.iter().take(NAMED_KEYS) {
        let (key, tree) = (globals.show_key(&record.key), in_tree(&record.tree));
        output::warn(format_args!("reverted \"{key}\"{tree}: {}", rejection(record)));
    }
    let unnamed = report.reverted.saturating_sub(listed.len().min(NAMED_KEYS) as u64);
    if unnamed > 0 {
        let why = if manner.is_atomic { ", as the peer has refused the whole" } else { "" };
        output::warn(format_args!("and reverted {} more{why}", HumanCount(unnamed)));
    }
}

fn rejection(record: &HeldBack) -> String {
    match record.message.as_deref().unwrap_or_default() {
        "" => "it was rejected".into(),
        message => format!("it was rejected: \"{}\"", escape::line(message.as_bytes())),
    }
}

fn warn_of_held(report: &Report, formats: Formats, manner: Manner, globals: &Globals) {
    for held in report.held.iter().take(NAMED_KEYS) {
        let why = match held.reason {
            HoldReason::Late => "it is older than that side's last purge".into(),
            HoldReason::Future => "its version is in that side's future".into(),
            HoldReason::Rejected => rejection(held),
            _ => "it cannot be applied".into(),
        };
        let (side, key) = (side_name(held.side), globals.show_key(&held.key));
        output::warn(format_args!("{side} held back \"{key}\"{}: {why}", in_tree(&held.tree)));
    }
    let unnamed = report.held_back.saturating_sub(report.held.len().min(NAMED_KEYS) as u64);
    if unnamed > 0 {
        output::warn(format_args!(
            "and {} more; `rangekv diff` lists them all",
            HumanCount(unnamed)
        ));
    }
    if manner.is_atomic {
        warn_of_refused_whole(report, manner);
    }
    let lists_all = report.held_back <= report.held.len() as u64;
    advise_on_rejected(report, manner, lists_all);
    let late: Vec<_> = report.held.iter().filter(|held| held.reason == HoldReason::Late).collect();
    if !late.is_empty() {
        output::note(format_args!(
            "hint: an old record may be a deleted key coming back, or a write that was never seen; \
             sync again with --late keep{} to spread such records",
            if manner.is_atomic { " and without --atomic" } else { "" }
        ));
        let more =
            drop_advice(&late).filter(|_| lists_all).or_else(|| format_advice(&late, formats));
        more.iter().for_each(|advice| output::note(format_args!("hint: {advice}")));
    }
    if report.held.iter().any(|held| held.reason == HoldReason::Future) {
        output::note(
            "hint: check both machines' clocks; a record from the future syncs once the receiver's \
             clock is within an hour of its version. If it was written under a wrong clock, run \
             `rangekv repair-clock` on the store that has it, and `rangekv archive drop-future` on an archive",
        );
    }
}

fn warn_of_refused_whole(report: &Report, manner: Manner) {
    let has_held = |side| report.held.iter().any(|held| held.side == side);
    if has_held(Side::There) {
        output::warn(format_args!(
            "the sync is atomic, so the peer committed nothing of what this store had to send{}",
            if manner.evicts { ", and none of it was evicted" } else { "" }
        ));
    }
    if has_held(Side::Here) {
        output::warn(
            "the sync is atomic, so this store committed nothing of what the peer had to send",
        );
    }
}

fn advise_on_rejected(report: &Report, manner: Manner, lists_all: bool) {
    let has_rejected = |side| {
        report.held.iter().any(|held| held.side == side && held.reason == HoldReason::Rejected)
    };
    if has_rejected(Side::Here) {
        output::note(
            "hint: this store cannot merge such a document; delete it on the peer, and write it again",
        );
    }
    if !has_rejected(Side::There) {
        return;
    }
    let retry = match manner.rejected {
        Rejected::Retry => "",
        _ => ", or sync with --rejected retry once the peer would take it as it is",
    };
    output::note(format_args!(
        "hint: a rejected record stays in this store; write it again as the peer's message asks{retry}"
    ));
    if lists_all && !manner.only_pushes && manner.rejected != Rejected::Revert {
        output::note(format_args!(
            "hint: --rejected revert --save-replaced FILE saves such records{}, and puts the peer's in their place",
            if manner.is_atomic {
                " and, with --atomic, every other write that the peer lacks"
            } else {
                ""
            }
        ));
    }
}

/// The flag acts on all late records in scope, so it is named only if it is right for each.
fn drop_advice(late: &[&HeldBack]) -> Option<String> {
    // `--save-replaced` sees only this store's records.
    let save = match late.iter().all(|held| held.side == Side::There) {
        true => "--late drop --save-replaced FILE saves and removes them",
        false => "--late drop removes them; save them first with `rangekv backup` of each store",
    };
    late.iter().all(|held| held.can_drop).then(|| {
        format!(
            "look at the keys, which --json lists; if none should stay, one sync of the same keys \
             with this peer and {save}"
        )
    })
}

fn format_advice(late: &[&HeldBack], formats: Formats) -> Option<String> {
    let is_doubtful = |side| late.iter().any(|held| held.side == side && !held.can_drop);
    let whose = match formats {
        Formats { here: Some(..3), .. } if is_doubtful(Side::Here) => {
            "this store has an old format, so it"
        }
        Formats { there: Some(..3), .. } if is_doubtful(Side::There) => {
            "the peer has an old format, so it"
        }
        Formats { there: None, .. } if is_doubtful(Side::There) => {
            "if the peer has an old format, it"
        }
        _ => return None,
    };
    Some(format!(
        "{whose} cannot tell whether it held these keys when it was purged; `rangekv upgrade` \
         mends that for later purges"
    ))
}

fn warn_of_stranded(report: &Report, globals: &Globals) {
    if report.stranded_records.is_empty() {
        return;
    }
    for record in report.stranded_records.iter().take(NAMED_KEYS) {
        output::warn(format_args!(
            "{} still has \"{}\"{}, which the other side lacks and has purged past; its version is {}",
            side_name(record.side),
            globals.show_key(&record.key),
            in_tree(&record.tree),
            record.version
        ));
    }
    let named = report.stranded_records.len().min(NAMED_KEYS) as u64;
    if report.stranded > named {
        output::warn(format_args!("and {} more", HumanCount(report.stranded - named)));
    }
    output::note(match report.stranded_records.iter().all(|record| record.is_firm) {
        true => {
            "hint: such a record may have been deleted too long ago for the delete to travel, or may \
             never have reached the other side; look at each, and remove one that should go with \
             `rangekv del STORE KEY --at VERSION` on the store that has it"
        }
        false => {
            "hint: the other side may never have held these keys, so its purge is no sign that they \
             were deleted; compare with a store that holds all keys"
        }
    });
}

fn warn_of_lost_grants(lost: &[LostGrant], globals: &Globals) {
    for grant in lost.iter().take(NAMED_KEYS) {
        let right = match (grant.read, grant.write) {
            (true, true) => "read or write",
            (true, false) => "read",
            (false, _) => "write",
        };
        let tree = grant.tree.as_deref().map_or(" in other trees".into(), in_tree);
        output::warn(format_args!(
            "lost a grant: this client may no longer {right} {}{tree}; its records there stay",
            globals.show_range(&grant.from, grant.to.as_deref())
        ));
    }
    if let Some(more @ 1..) = lost.len().checked_sub(NAMED_KEYS) {
        output::warn(format_args!("and {} more", HumanCount(more as u64)));
    }
}

fn side_name(side: Side) -> &'static str {
    match side {
        Side::Here => "this store",
        Side::There => "the peer",
    }
}

fn in_tree(name: &[u8]) -> String {
    match name {
        [] => String::new(),
        _ => format!(" in tree {}", escape::quoted(name)),
    }
}
