//! Archives of each format, as the release that made them has left them. They are never rewritten.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{Archive, Options, Secret, Store, Version};

use crate::files::{Contents, Files};
use crate::support::*;

const START: u64 = 1_700_000_000;
const NIGHTS: u64 = 4;

fn folder(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/archive/fixtures", name].iter().collect()
}

fn open(files: &Files, is_sealed: bool) -> Archive {
    let secret = is_sealed.then(|| Secret::new("the secret of the fixture").unwrap());
    secret.iter().fold(files.archive(), Archive::secret)
}

fn end_of(night: u64) -> Version {
    Version::from_micros((START + night * 1000 + 999) * 1_000_000)
}

/// Shows `visit` a store after each night. It comes to have two trees, documents, a large value and a horizon.
fn each_night(mut visit: impl FnMut(u64, &Store)) {
    let directory = tempfile::tempdir().unwrap();
    for night in 0..NIGHTS {
        let time = UNIX_EPOCH + Duration::from_secs(START + night * 1000);
        let store =
            Options::new().clock(move || time).open(directory.path().join("a.rkv")).unwrap();
        (night * 10..40).for_each(|key| {
            store.insert(format!("key/{key:02}"), format!("night {night}")).unwrap()
        });
        store.remove(format!("key/0{night}")).unwrap();
        store
            .open_tree("files")
            .unwrap()
            .insert(format!("large {}", night / 2), vec![night as u8; 300_000])
            .unwrap();
        store
            .open_documents("orders")
            .unwrap()
            .patch_json("o1", format!(r#"{{"night {night}":true}}"#))
            .unwrap();
        (night == 1).then(|| store.purge(end_of(0)).unwrap());
        visit(night, &store);
    }
}

fn shown(store: &Store) -> Vec<Vec<(Vec<u8>, Vec<u8>)>> {
    let of_tree = |name| {
        store
            .open_tree(name)
            .unwrap()
            .iter()
            .map(|it| it.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap())
            .collect()
    };
    ["", "files", "orders"].map(of_tree).into()
}

#[test]
fn archives_of_format_1_are_whole() {
    for (name, is_sealed) in [("format-1", false), ("format-1-sealed", true)] {
        let mut contents = Contents::from([(
            "latest".to_owned(),
            std::fs::read(folder(name).join("latest")).unwrap(),
        )]);
        for part in ["manifests", "packs"] {
            for file in std::fs::read_dir(folder(name).join(part)).unwrap().map(Result::unwrap) {
                contents.insert(
                    format!("{part}/{}", file.file_name().display()),
                    std::fs::read(file.path()).unwrap(),
                );
            }
        }
        let archive = open(&Files::of(contents), is_sealed);
        let check = archive.verify().unwrap();
        assert!(
            check.damaged.is_empty() && check.states == NIGHTS - 1 && check.proved_ranges > 0,
            "{check:?}"
        );
        each_night(|night, wanted| {
            let restored = store();
            let outcome =
                restored.restore_archive(&archive, Some(end_of(night)), &Default::default());
            assert!(
                if night == 0 { outcome.is_err() } else { shown(&restored) == shown(wanted) },
                "{name}, {night}"
            );
            if night == NIGHTS - 1 {
                assert_eq!(
                    newcomer(&archive).fingerprint_all_trees(..).unwrap(),
                    wanted.fingerprint_all_trees(..).unwrap()
                );
                wanted.insert("key", "of a later release").unwrap();
                assert_eq!(wanted.reconcile(&archive).unwrap().sent, 1);
            }
        });
    }
}

#[test]
#[ignore = "makes the fixtures of a new format, whose folders must not exist"]
fn make_fixtures() {
    for (name, is_sealed) in [("format-1", false), ("format-1-sealed", true)] {
        std::fs::create_dir(folder(name)).unwrap();
        let files = Files::default();
        let archive = open(&files, is_sealed);
        archive.init().unwrap();
        each_night(|_, store| drop(store.reconcile(&archive).unwrap()));
        archive.prune(end_of(1)).unwrap();
        for (file, bytes) in &*files.contents() {
            let path = folder(name).join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, bytes).unwrap();
        }
    }
}
