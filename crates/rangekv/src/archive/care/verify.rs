//! Checking every byte that a state of the archive needs, and the fingerprints of the present one.

use std::collections::{BTreeSet, HashMap};

use crate::archive::claims::Tally;
use crate::archive::files::Visit;
use crate::archive::format::{CUT, HINT, Id, MISSING, Manifest, PACKS, Pack, Sent, Value};
use crate::archive::packs::{LargeValue, Merged, PackReader, Reading, Rules, remains_of};
use crate::archive::states::{History, Lineages, View, damage_apart, read_hint};
use crate::error::{DamagedFile, Result};
use crate::record::{Scheme, Version};
use crate::store::replica::split_item;

/// Beyond so many absent files, only the first of each pack is named.
const MAX_NAMED: usize = 100;

/// What [`Archive::verify`](crate::Archive::verify) found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveCheck {
    /// The files that are missing or damaged. If there are none, the archive is sound.
    pub damaged: Vec<DamagedFile>,
    /// Whether the latest state can be read all the same.
    pub is_latest_whole: bool,
    /// The states to which it can go back.
    pub states: u64,
    /// The earlier states that were lost to damage which has since been healed or given up.
    pub lost_states: u64,
    /// The ranges whose records were found to have the fingerprint that their last writer gave.
    pub proved_ranges: u64,
    /// The bytes that were read.
    pub bytes: u64,
}

/// The files of `packs` that a listing lacks or gives another size, and how many it has in all.
pub(in crate::archive) fn absent_files<'a>(
    visit: &Visit,
    packs: impl IntoIterator<Item = &'a Pack>,
) -> Result<(Vec<DamagedFile>, usize)> {
    if visit.is_static() {
        return Ok((Vec::new(), 0));
    }
    let listed = visit.list(PACKS, "")?;
    let sizes = HashMap::<_, _>::from_iter(
        listed.iter().filter_map(|it| Some((Pack::parse_name(&it.name)?, it.bytes))),
    );
    let mut files = Vec::new();
    for pack in packs {
        let faults = pack.parts().filter_map(|(part, bytes)| {
            let problem = match sizes.get(&(pack.id, part)) {
                None => MISSING,
                Some(found) if *found < bytes => CUT,
                Some(found) => (*found > bytes).then_some("is longer than it was")?,
            };
            Some(DamagedFile { name: pack.part_name(part), problem })
        });
        // A pack has up to a million files.
        files.extend(faults.take(MAX_NAMED.saturating_sub(files.len()).max(1)));
    }
    Ok((files, listed.len()))
}

pub(in crate::archive) fn verify(visit: &Visit, now: Version) -> Result<ArchiveCheck> {
    let mut sound = BTreeSet::new();
    let mut check = check_all(visit, now, &mut sound)?;
    // A prune may have removed what was needed when it began.
    if check.damaged.iter().any(|file| file.problem == MISSING) {
        check = check_all(visit, now, &mut sound)?;
    }
    Ok(ArchiveCheck { bytes: visit.progress().bytes_received, ..check })
}

fn check_all(visit: &Visit, now: Version, sound: &mut BTreeSet<Pack>) -> Result<ArchiveCheck> {
    let lineages = &mut Lineages::default();
    let history = match damage_apart(History::read(visit, lineages, now))? {
        Ok(history) => history,
        Err(damaged) => return Ok(ArchiveCheck { damaged, ..ArchiveCheck::default() }),
    };
    let (state, (needed, _)) = (&history.view.state, history.needed(visit, lineages)?);
    let mut damaged = absent_files(visit, &needed)?.0;
    let mut broken = BTreeSet::from_iter(damaged.iter().filter_map(|file| Id::of_file(&file.name)));
    for &pack in &needed {
        if !broken.contains(&pack.id) && !sound.contains(&pack) {
            match damage_apart(read_all(visit, pack))? {
                Ok(()) => sound.insert(pack),
                Err(files) => {
                    damaged.extend(files);
                    broken.insert(pack.id)
                }
            };
        }
    }
    let is_latest_whole =
        history.view.damage.is_empty() && !state.packs.iter().any(|it| broken.contains(&it.id));
    let mut proved_ranges = 0;
    if is_latest_whole {
        match damage_apart(prove(visit, state))? {
            Ok(proved) => proved_ranges = proved,
            Err(files) => damaged.extend(files),
        }
    }
    damaged.extend(history.damage());
    damaged.extend(damage_apart(read_hint(visit))?.err().into_iter().flatten());
    let times = history.times().into_keys();
    let (lost, whole): (Vec<_>, Vec<_>) = times.partition(|time| history.is_lost_at(*time));
    let (states, lost_states) = (whole.len() as u64, lost.len() as u64);
    Ok(ArchiveCheck { damaged, is_latest_whole, states, lost_states, proved_ranges, bytes: 0 })
}

fn read_all(visit: &Visit, pack: Pack) -> Result<()> {
    PackReader::new(visit, pack).lineage()?;
    let mut merged = Merged::open(visit, &[pack], Reading::All)?;
    while let Some(item) = merged.item().map(<[u8]>::to_vec) {
        for record in merged.take(&item, None)? {
            if let Some(Value::Large(extent)) = record.value {
                LargeValue::new(visit, extent).each_part(|_| {})?;
            }
        }
    }
    Ok(())
}

/// Checks the claims of a state against its records, as far as that needs no secret and no merge function.
fn prove(visit: &Visit, state: &Manifest) -> Result<u64> {
    let scheme = state.scheme.first().and_then(|kind| Scheme::from_kind(*kind));
    let Some(scheme) = scheme.filter(|it| !it.is_keyed() && !state.claims.is_empty()) else {
        return Ok(0);
    };
    let rules = Rules::new(visit, state, Version::from_micros(u64::MAX));
    let (mut merged, mut proved) = (Merged::open(visit, &state.packs, Reading::AsNewcomer)?, 0);
    for claim in &state.claims {
        let (mut tally, end) = (Some(Tally::new(&scheme)), claim.to.as_deref());
        merged.seek(&claim.from, end)?;
        while let Some(item) =
            merged.item().filter(|it| end.is_none_or(|end| *it < end)).map(<[u8]>::to_vec)
        {
            let (tree, key) = split_item(&item)?;
            match (&rules.reduce((tree, key), merged.take(&item, end)?)?[..], &mut tally) {
                ([record], _) if rules.is_buried(tree, key, record) => {}
                ([record], Some(tally)) => tally.add(visit, (tree, key), record)?,
                _ => tally = None,
            }
        }
        match tally.map(Tally::fingerprint) {
            Some(found) if found != claim.fingerprint => {
                let problem = "has a fingerprint that the records do not match";
                return Err(DamagedFile { name: state.link.name(), problem }.into());
            }
            found => proved += u64::from(found.is_some()),
        }
    }
    Ok(proved)
}

/// Has the archive do without its damaged files, and gives them.
pub(in crate::archive) fn give_up(visit: &Visit, now: Version) -> Result<Vec<DamagedFile>> {
    visit.check_writable()?;
    let mut damaged = verify(visit, now)?.damaged;
    // It is only written anew.
    damaged.retain(|file| file.name != HINT);
    let mut view = View::look_through(visit, &mut Lineages::default(), None)?;
    if !damaged.is_empty() {
        let mut manifest = view.next_manifest(now)?;
        manifest.do_without(damaged.iter().filter_map(|file| Id::of_file(&file.name)));
        for &pack in view.state.packs.iter().filter(|pack| manifest.lost.contains(&pack.id)) {
            manifest.packs.extend(remains_of(visit, pack, manifest.link.generation)?);
        }
        manifest.claims.clear();
        if manifest.packs != view.state.packs || !view.damage.is_empty() {
            // What it lacks now was not deleted, and must be let in again however old it is.
            manifest.horizons = Default::default();
            manifest.sent = manifest.sent.map(|sent| Sent::Part.min(*sent));
        }
        view.publish(visit, manifest)?;
    }
    view.update_hint(visit).map(|()| damaged)
}
