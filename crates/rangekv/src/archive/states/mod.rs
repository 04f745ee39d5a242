//! The states of an archive. Its present one is the merge of its *heads*, the manifests that no other has
//! merged. A `view` finds those, `merging` makes one state of several, and `history` has all manifests.

mod history;
mod merging;
mod view;

use rangekv_reconcile::codec::Input;

pub(super) use self::history::{History, MAX_SKEW};
pub(super) use self::merging::Lineages;
pub(super) use self::view::{Listing, View, read_hint, write_manifest};
use super::files::Visit;
use super::format::{Link, Manifest, changed};
use crate::error::{ArchiveError, DamagedFile, Error, FOREIGN, Result};

/// Sets apart the one error that leaves the rest of an archive of use.
pub(super) fn damage_apart<T>(outcome: Result<T>) -> Result<Result<T, Vec<DamagedFile>>> {
    match outcome {
        Err(Error::Archive(ArchiveError::Damaged { files })) => Ok(Err(files)),
        outcome => outcome.map(Ok),
    }
}

/// Fails if there are any `files`.
pub(super) fn check_undamaged(files: &[DamagedFile]) -> Result<()> {
    if files.is_empty() {
        Ok(())
    } else {
        Err(ArchiveError::Damaged { files: files.to_vec() }.into())
    }
}

fn read_manifest(visit: &Visit, link: Link) -> Result<Manifest> {
    let name = link.name();
    let content = visit.seal.open_file(&name, &visit.read(&name, None)?.1)?;
    let manifest = Manifest::take(&mut Input(&content)).ok().filter(|it| it.link.name() == name);
    manifest.ok_or(()).map_err(changed(&name))
}

/// Likewise. Once other files have shown the secret to be right, one with another is the odd one.
fn read_beside_others(
    visit: &Visit,
    link: Link,
    has_others: bool,
) -> Result<Result<Manifest, Vec<DamagedFile>>> {
    match read_manifest(visit, link) {
        Err(Error::Archive(ArchiveError::Secret { .. })) if has_others => {
            Ok(Err(vec![foreign(link)]))
        }
        read => damage_apart(read),
    }
}

fn foreign(link: Link) -> DamagedFile {
    DamagedFile { name: link.name(), problem: FOREIGN }
}
