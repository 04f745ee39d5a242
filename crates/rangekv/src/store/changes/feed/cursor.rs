//! A feed's cursor as text: a place in the store's history, and a hash of the scope that it is for.

use std::fmt::Write;

use rangekv_tree::{CommitNo, HistoryCursor, Snapshot};

use super::gaps::has_missed;
use crate::error::{Error, Result};
use crate::store::scope::Scope;

const SCOPE_BYTES: usize = 4;

fn hash_of(scope: &Scope) -> [u8; SCOPE_BYTES] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&[scope.trees.is_some().into(), scope.to.is_some().into()]);
    for part in [&scope.from].into_iter().chain(&scope.to).chain(scope.trees.iter().flatten()) {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    let hash = hasher.finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

pub(super) fn encode(place: HistoryCursor, scope: &Scope) -> String {
    let mut text = String::new();
    place.to_bytes().into_iter().chain(hash_of(scope)).for_each(|it| _ = write!(text, "{it:02x}"));
    text
}

/// The commit of a cursor, if all that has changed in `scope` since then can be told from `snapshot`.
pub(super) fn locate(text: &str, scope: &Scope, snapshot: &Snapshot) -> Result<CommitNo> {
    let stale = |reason: &str| Error::StaleCursor { reason: reason.to_owned() };
    let digit = |digit: u8| char::from(digit).to_digit(16).map(|it| it as u8);
    let bytes =
        text.as_bytes().chunks(2).map(|pair| Some(digit(pair[0])? << 4 | digit(*pair.get(1)?)?));
    let bytes: Vec<u8> = bytes.collect::<Option<_>>().unwrap_or_default();
    let Some((place, hash)) =
        bytes.split_first_chunk().filter(|(_, hash)| hash.len() == SCOPE_BYTES)
    else {
        return Err(Error::ChangeOptions {
            problem: "the cursor is not one that a list of changes gave",
        });
    };
    if *hash != hash_of(scope) && *hash != hash_of(&Scope::default()) {
        return Err(stale("it is for other trees or keys"));
    }
    let Some(commit) = snapshot.locate_exactly(HistoryCursor::from_bytes(*place))? else {
        return Err(stale(
            "it is of another store or another history, as after a backup was put back, or it is too old",
        ));
    };
    match has_missed(snapshot, commit, scope)? {
        true => Err(stale(
            "records have gone without tombstones, as by a purge, an eviction, a mirror or a revert",
        )),
        false => Ok(commit),
    }
}
