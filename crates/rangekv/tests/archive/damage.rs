//! Missing, cut and changed files are named, never believed, and healed only by a store that has their records.

use rangekv::{Archive, Direction, Prefix, Secret, Store, SyncOptions};

use crate::files::Files;
use crate::support::*;

type Harm = fn(&mut Vec<u8>) -> bool;
/// Each says whether the file stays.
const HARMS: [Harm; 5] = [
    |_| false,
    |file| (file.truncate(file.len() / 2), true).1,
    |file| (file[0] ^= 1, true).1,
    |file| (*file.iter_mut().nth_back(20).unwrap() ^= 1, true).1,
    |file| (file.push(0), true).1,
];

/// Three states, in which records are overwritten and deleted.
fn written(secret: Option<&Secret>) -> (Files, Archive, Store) {
    let (files, writer) = (Files::default(), store());
    let archive = secret.into_iter().fold(files.archive(), Archive::secret);
    archive.init().unwrap();
    for night in 0..3 {
        fill(&writer, night * 10..200 / (1 + 2 * night), 20);
        writer.remove(format!("key/{:06}", 150 + night)).unwrap();
        writer.reconcile(&archive).unwrap();
    }
    (files, archive, writer)
}

fn harm(files: &Files, name: &str, harm: Harm) {
    let mut contents = files.contents();
    if !harm(contents.get_mut(name).unwrap()) {
        contents.remove(name);
    }
}

#[test]
fn any_harm_to_any_file_is_named_and_healed() {
    let secret = Secret::generate().unwrap();
    for (secret, (index, how)) in [None, Some(&secret)]
        .into_iter()
        .flat_map(|it| (0..8).flat_map(|at| HARMS.map(|how| (at, how))).map(move |case| (it, case)))
    {
        let (files, archive, writer) = written(secret);
        let name = files.contents().keys().nth(index).unwrap().clone();
        let mirror = newcomer(&archive);
        harm(&files, &name, how);
        let found = archive.verify().unwrap().damaged;
        assert!(found.iter().any(|file| file.name == name), "{name}: {found:?}");

        for (reader, way) in [
            (store(), Direction::Pull),
            (store(), Direction::Mirror),
            (mirror.clone(), Direction::Mirror),
        ] {
            match reader.reconcile_with(&archive, &towards(way)) {
                Ok(_) => assert_eq!(values(&reader), values(&writer), "{name}"),
                failed => assert_eq!(named(failed), std::slice::from_ref(&name)),
            }
        }
        assert_eq!(values(&mirror), values(&writer), "{name}");

        writer.reconcile_with(&archive, &SyncOptions::new().heal(true)).unwrap();
        assert_eq!(archive.verify().unwrap().damaged, [], "{name}");
        assert_eq!(
            newcomer(&archive).fingerprint(..).unwrap(),
            writer.fingerprint(..).unwrap(),
            "{name}"
        );
        mirror.reconcile_with(&archive, &towards(Direction::Mirror)).unwrap();
        archive.prune(now()).unwrap();
        assert_eq!(values(&newcomer(&archive)), values(&writer), "{name}");
    }
}

#[test]
fn a_missing_pack_lets_nothing_in_that_it_may_have_beaten() {
    for index in 0..3 {
        let (files, archive, writer) = written(None);
        let (name, reader) = (pack_names(&files).remove(index), store());
        let pack = files.contents().remove(&name).unwrap();
        reader.insert("own", "kept").unwrap();
        assert_eq!(named(reader.reconcile(&archive)), std::slice::from_ref(&name));
        assert_eq!(reader.len().unwrap(), 1);
        // It was only late. What the reader had has gone out meanwhile.
        files.contents().insert(name, pack);
        assert_eq!(writer.reconcile(&archive).unwrap().received, 1);
        reader.reconcile(&archive).unwrap();
        assert_eq!(values(&reader), values(&writer));
    }
}

#[test]
fn only_a_store_that_is_known_to_have_the_records_heals() {
    let (files, archive, writer) = written(None);
    let (partial, evicted, elsewhere) = (store(), newcomer(&archive), store());
    let part = SyncOptions::new().prefix("key/0000");
    partial.reconcile_with(&archive, &part).unwrap();
    evicted.evict(Prefix("key/0001")).unwrap();
    elsewhere.reconcile(&writer).unwrap();
    let name = files.contents().iter().max_by_key(|(_, file)| file.len()).unwrap().0.clone();
    files.contents().remove(&name);
    for (unfit, options) in
        [(partial, part), (evicted, SyncOptions::new()), (store(), SyncOptions::new())]
    {
        let copy = Files::of(files.contents().clone()).archive();
        assert_eq!(
            named(unfit.reconcile_with(&copy, &options.heal(true))),
            std::slice::from_ref(&name)
        );
        assert!(!copy.verify().unwrap().is_latest_whole);
    }
    // It has never met the archive, but has its fingerprints. For all it knows, the pack is only late.
    for _ in 0..2 {
        assert_eq!(named(elsewhere.reconcile(&archive)), std::slice::from_ref(&name));
    }
    assert_eq!(
        elsewhere.reconcile_with(&archive, &SyncOptions::new().heal(true)).unwrap().healed,
        1
    );
    assert_eq!(values(&newcomer(&archive)), values(&writer));
}

#[test]
fn a_device_heals_its_own_pack() {
    let ((files, archive), devices) = (new_archive(), ["a/", "b/"].map(|prefix| (store(), prefix)));
    let mut names = Vec::new();
    for (device, prefix) in &devices {
        device.insert(prefix, "value").unwrap();
        device.reconcile_with(&archive, &SyncOptions::new().prefix(prefix)).unwrap();
        names.extend(pack_names(&files).into_iter().find(|name| !names.contains(name)));
    }
    files.contents().remove(&names[0]);
    assert_eq!(
        named(devices[1].0.reconcile_with(&archive, &SyncOptions::new().prefix("b/"))),
        names[..1]
    );
    assert_eq!(
        devices[0].0.reconcile_with(&archive, &SyncOptions::new().prefix("a/")).unwrap().healed,
        1
    );
    assert_eq!(newcomer(&archive).len().unwrap(), 2);
}

#[test]
fn healing_revives_no_record_whose_tombstone_was_lost_and_purged() {
    let ((files, archive), writer) = (new_archive(), store());
    fill(&writer, 0..10, 10);
    writer.reconcile(&archive).unwrap();
    let first = pack_names(&files);
    writer.remove("key/000003").unwrap();
    writer.reconcile(&archive).unwrap();
    writer.purge(now()).unwrap();
    writer.reconcile(&archive).unwrap();
    files.contents().retain(|name, _| !name.starts_with("packs") || first.contains(name));
    assert_eq!(writer.reconcile(&archive).unwrap().healed, 1);
    assert_eq!(values(&newcomer(&archive)), values(&writer));
}

#[test]
fn with_no_replica_left_the_rest_of_a_pack_can_be_had() {
    let ((files, archive), writer) = (new_archive(), store());
    fill(&writer, 0..10_000, 100);
    writer.purge(now()).unwrap();
    writer.reconcile(&archive).unwrap();
    let name = pack_names(&files).remove(0);
    files.contents().get_mut(&name).unwrap()[300_000] ^= 1;
    let (plain, rescuer) = (store(), store());
    assert_eq!(named(plain.reconcile(&archive)), std::slice::from_ref(&name));
    assert_eq!(
        named(rescuer.reconcile_with(&archive, &towards(Direction::Pull).heal(true))),
        std::slice::from_ref(&name)
    );
    assert!(plain.len().unwrap() < 3000 && (7000..10_000).contains(&rescuer.len().unwrap()));

    assert_eq!(archive.give_up_damaged().unwrap()[0].name, name);
    assert_eq!(archive.verify().unwrap().damaged, []);
    assert_eq!(values(&newcomer(&archive)), values(&rescuer));
    // The writer turns up after all, and its records are not late.
    assert_eq!(writer.reconcile(&archive).unwrap().held_back, 0);
    assert_eq!(values(&newcomer(&archive)), values(&writer));
}

#[test]
fn strange_files_are_passed_over_and_never_removed() {
    let (files, archive, writer) = written(None);
    let copies = files
        .contents()
        .iter()
        .map(|(name, file)| (format!("{name} (conflicted copy)"), file.clone()))
        .collect::<Vec<_>>();
    let others = ["packs/.DS_Store", "manifests/0000000009", "packs/zz-0", "notes.txt"]
        .map(|name| (name.to_owned(), random(9)));
    let strange = Vec::from_iter(copies.into_iter().chain(others));
    files.contents().extend(strange.clone());
    assert_eq!(values(&newcomer(&archive)), values(&writer));
    archive.prune(now()).unwrap();
    assert_eq!(archive.verify().unwrap().damaged, []);
    assert!(strange.iter().all(|(name, file)| files.contents().get(name) == Some(file)));
}

#[test]
fn a_damaged_store_is_repaired_from_an_archive() {
    let directory = tempfile::tempdir().unwrap();
    let (path, (_, archive)) = (directory.path().join("a.rkv"), new_archive());
    let writer = Store::open(&path).unwrap();
    fill(&writer, 0..5000, 100);
    writer.reconcile(&archive).unwrap();
    let (before, value) =
        (writer.fingerprint(..).unwrap(), writer.get("key/002500").unwrap().unwrap().to_vec());
    drop(writer);
    let mut bytes = std::fs::read(&path).unwrap();
    let at = bytes.windows(value.len()).position(|window| window == value).unwrap();
    bytes[at] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    let damaged = Store::open(&path).unwrap();
    let repairs = damaged.repair([&archive], &SyncOptions::new()).unwrap();
    assert_eq!((repairs.repaired.len(), repairs.lost.len()), (1, 0));
    assert_eq!(damaged.fingerprint(..).unwrap(), before);
}

#[test]
fn healing_lost_heads_brings_back_all_that_they_had_merged() {
    let ((files, archive), one, other, push) =
        (new_archive(), store(), store(), towards(Direction::Push));
    fill(&other, 0..3, 10);
    other.reconcile_with(&archive, &push).unwrap();
    fill(&other, 2..5, 10);
    other.remove("key/000000").unwrap();
    other.reconcile_with(&archive, &push).unwrap();
    one.insert("gone", "value").unwrap();
    one.reconcile_with(&archive, &push).unwrap();
    one.remove("gone").unwrap();
    one.reconcile_with(&archive, &push).unwrap();
    one.purge(now()).unwrap();
    files
        .contents()
        .retain(|name, _| !name.starts_with("manifests") || name.as_str() < "manifests/0000000002");
    assert_eq!(one.reconcile_with(&archive, &push).unwrap().healed, 1);
    assert_eq!(values(&newcomer(&archive)), values(&other));
}

#[test]
fn a_pack_that_was_away_for_one_sync_keeps_its_states() {
    let (files, archive, writer) = written(None);
    let (first, whole) = (archive.list().unwrap().states[0].time, files.contents().clone());
    files.contents().retain(|name, _| !name.starts_with("packs"));
    assert_eq!(writer.reconcile(&archive).unwrap().healed, 3);
    files.contents().extend(whole.into_iter().filter(|(name, _)| name.starts_with("packs")));
    archive.prune(std::time::SystemTime::now() - DAY).unwrap();
    assert_eq!(
        store().restore_archive(&archive, Some(first), &Default::default()).unwrap().written,
        199
    );
}

#[test]
fn the_only_manifest_that_a_prune_has_left_is_put_back() {
    for how in HARMS {
        let (files, archive, writer) = written(None);
        archive.prune(now()).unwrap();
        writer.reconcile(&archive).unwrap();
        let names = Vec::from_iter(
            files.contents().keys().filter(|it| it.starts_with("manifests")).cloned(),
        );
        harm(&files, &names[0], how);
        assert_eq!(named(store().reconcile(&archive)), names);
        writer.reconcile_with(&archive, &SyncOptions::new().heal(true)).unwrap();
        assert_eq!(archive.verify().unwrap().damaged, []);
        assert_eq!(values(&newcomer(&archive)), values(&writer));
    }
}
