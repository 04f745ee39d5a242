//! A host learns nothing of an archive that has a secret, and changes nothing unnoticed.

use rangekv::{Archive, ArchiveError, Direction, Error, Secret, SyncOptions};

use crate::files::Files;
use crate::support::*;

fn sealed(secret: &Secret) -> (Files, Archive) {
    let files = Files::default();
    let archive = files.archive().secret(secret);
    archive.init().unwrap();
    (files, archive)
}

#[test]
fn no_file_shows_a_key_a_value_or_a_name() {
    let shown = |(files, archive): (Files, Archive)| {
        let writer = store();
        let tree = writer.open_tree("planted-tree").unwrap();
        tree.insert("planted-key", "planted-value").unwrap();
        tree.insert("large", [&random(300_000)[..], b"planted-large"].concat()).unwrap();
        writer.reconcile_with(&archive, &SyncOptions::new().compress(false)).unwrap();
        let all = files
            .contents()
            .iter()
            .flat_map(|(name, file)| [name.as_bytes(), file].concat())
            .collect::<Vec<_>>();
        ["tree", "key", "value", "large"].map(|what| {
            all.windows(8 + what.len()).any(|it| it == format!("planted-{what}").as_bytes())
        })
    };
    assert_eq!(shown(new_archive()), [true; 4]);
    assert_eq!(shown(sealed(&Secret::generate().unwrap())), [false; 4]);
}

#[test]
fn a_missing_wrong_or_needless_secret_is_refused() {
    let [secret, other] = [(); 2].map(|()| Secret::generate().unwrap());
    let ((closed, _), (open, _), writer) = (sealed(&secret), new_archive(), store());
    writer.insert("key", "value").unwrap();
    for archive in
        [closed.archive(), closed.archive().secret(&other), open.archive().secret(&secret)]
    {
        assert!(matches!(
            writer.reconcile(&archive),
            Err(Error::Archive(ArchiveError::Secret { .. }))
        ));
    }
    assert!(pack_names(&closed).is_empty() && pack_names(&open).is_empty());
}

#[test]
fn files_cannot_be_swapped_or_brought_in_from_another_archive() {
    let secret = Secret::generate().unwrap();
    let [(files, archive), (others, _)] = ["ours", "theirs"].map(|key| {
        let ((files, archive), writer) = (sealed(&secret), store());
        for value in ["1", "2"] {
            writer.insert(key, value).unwrap();
            writer.reconcile(&archive).unwrap();
        }
        (files, archive)
    });
    let swapped = Files::of(files.contents().clone());
    let names = pack_names(&files);
    let [first, second] = [0, 1].map(|at| files.contents()[&names[at]].clone());
    swapped.contents().extend([(names[0].clone(), second), (names[1].clone(), first)]);
    assert!(!named(store().reconcile(&swapped.archive().secret(&secret))).is_empty());

    others.contents().remove("latest");
    files.contents().extend(others.contents().clone());
    let reader = store();
    assert!(others.contents().contains_key(&named(reader.reconcile(&archive))[0]));
    assert_eq!(text(&reader, "theirs"), None);
}

#[test]
fn a_host_that_goes_back_is_noticed() {
    let secret = Secret::generate().unwrap();
    let ((files, archive), writer, reader, fork) = (sealed(&secret), store(), store(), store());
    let served = files.served().archive().secret(&secret);
    writer.insert("key", "old").unwrap();
    writer.reconcile(&archive).unwrap();
    let old = files.contents().clone();
    writer.insert("key", "new").unwrap();
    writer.reconcile(&archive).unwrap();
    reader.reconcile(&served).unwrap();
    *files.contents() = old;
    let is_noticed = |outcome| matches!(outcome, Err(Error::Archive(ArchiveError::GoneBack)));
    for night in 0..3 {
        assert!(is_noticed(writer.reconcile(&archive)));
        assert!(is_noticed(reader.reconcile_with(&served, &towards(Direction::Mirror))));
        // Neither do later states of another branch hide it.
        fill(&fork, [night], 10);
        fork.reconcile(&archive).unwrap();
    }
    // Nor a file that is damaged for a while.
    let junk = "manifests/0000000099-000000000000000000000000";
    files.contents().insert(junk.to_owned(), random(50));
    assert_eq!(named(writer.reconcile_with(&archive, &towards(Direction::Pull))), [junk]);
    files.contents().remove(junk);
    assert!(is_noticed(writer.reconcile(&archive)));

    assert_eq!(writer.reconcile_with(&archive, &SyncOptions::new().heal(true)).unwrap().sent, 1);
    writer.reconcile(&archive).unwrap();
    assert_eq!(text(&newcomer(&archive), "key").unwrap(), "new");
}

#[test]
fn with_no_secret_an_archive_that_went_back_is_filled_again_but_not_mirrored() {
    let ((files, archive), writer) = (new_archive(), store());
    let old = files.contents().clone();
    fill(&writer, 0..10, 10);
    writer.reconcile(&archive).unwrap();
    let mirror = newcomer(&archive);
    *files.contents() = old;
    assert!(mirror.reconcile_with(&archive, &towards(Direction::Mirror)).is_err());
    assert_eq!((writer.reconcile(&archive).unwrap().sent, mirror.len().unwrap()), (10, 10));
}

#[test]
fn going_back_is_noticed_by_a_store_that_has_seen_only_merged_packs() {
    for is_pruned in [false, true] {
        let ((files, archive), writer, fork) =
            (sealed(&Secret::generate().unwrap()), store(), store());
        fill(&writer, 0..200, 100);
        writer.reconcile(&archive).unwrap();
        let old = files.contents().clone();
        for _ in 0..2 {
            fill(&writer, 0..200, 100);
            writer.reconcile(&archive).unwrap();
        }
        is_pruned.then(|| archive.prune(now()).unwrap());
        let mirror = newcomer(&archive);
        *files.contents() = old;
        for key in 0..8 {
            fill(&fork, [1000 + key], 10);
            fork.reconcile(&archive).unwrap();
        }
        let mirrored = mirror.reconcile_with(&archive, &towards(Direction::Mirror));
        assert!(matches!(mirrored, Err(Error::Archive(ArchiveError::GoneBack))), "{mirrored:?}");
    }
}
