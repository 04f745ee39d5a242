//! Which key each kind of copy has, and that replicas need not agree on one.

use std::fs;

use rangekv::{Error, Options, Scheme, Store};

use super::{encrypted_disk, is_wrong_key, keyed};
use crate::crash::with_key;
use crate::decrypter::data_key;
use crate::sim::encryption_key;
use crate::support::{STORE, all_records, assert_sound, key, load};

fn options(key: u8) -> Options {
    with_key(Options::new(), key)
}

#[test]
fn a_copy_has_the_key_that_another_process_has_since_given_its_store() {
    let (disk, folder) = (encrypted_disk(100), tempfile::tempdir().unwrap());
    let store = disk.options().open(STORE).unwrap();
    disk.another_process().options().open(STORE).unwrap().rekey(&encryption_key(2)).unwrap();
    let copy = folder.path().join("copy.rkv");
    store.backup("backup.rkv").and(store.copy_with_scheme(&copy, &Scheme::ristretto())).unwrap();
    assert!(
        is_wrong_key(keyed(&disk, 1).open("backup.rkv")) && is_wrong_key(options(1).open(&copy))
    );
    for copy in [keyed(&disk, 2).open("backup.rkv").unwrap(), options(2).open(&copy).unwrap()] {
        assert_sound(&copy);
        assert!(all_records(&copy).unwrap() == all_records(&store).unwrap());
    }
}

#[test]
fn a_store_is_encrypted_given_a_new_data_key_and_decrypted_by_copies() {
    let folder = tempfile::tempdir().unwrap();
    let scheme = Scheme::xor().with_secret("a secret for the labels").unwrap();
    let first = Options::new().scheme(scheme.clone()).temporary().unwrap();
    load(&first, 0..500);
    first.remove(key(7)).and(first.open_local_tree("local").unwrap().insert("a", "b")).unwrap();
    let (mut store, mut data_keys) = (first.clone(), Vec::new());
    for (index, key) in [1, 1, 2, 0].into_iter().enumerate() {
        let path = folder.path().join(index.to_string());
        store.copy_with(&path, &options(key)).unwrap();
        store = options(key).open(&path).unwrap();
        assert_eq!((store.is_encrypted(), store.scheme()), (key > 0, &scheme));
        assert_eq!(store.fingerprint(..).unwrap(), first.fingerprint(..).unwrap());
        assert!(store.open_local_tree("local").unwrap().contains_key("a").unwrap());
        data_keys.extend(data_key(&fs::read(path).unwrap(), 0, key));
    }
    data_keys.dedup();
    assert_eq!(data_keys.len(), 3);
}

#[test]
fn an_old_store_must_be_upgraded_to_be_encrypted() {
    let folder = tempfile::tempdir().unwrap();
    let (old, path) = (Options::new().format(2).temporary().unwrap(), folder.path().join(STORE));
    assert!(matches!(old.copy_with(&path, &options(1)), Err(Error::NeedsUpgrade { .. })));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    old.upgrade().and(old.copy_with(&path, &options(1))).unwrap();
}

#[test]
fn replicas_with_any_keys_or_none_become_equal() {
    let stores: [Store; 4] = [options(1), options(2), options(0), options(0).format(1)]
        .map(|it| it.temporary().unwrap());
    for (store, start) in stores.iter().zip((0..).step_by(100)) {
        load(store, start..start + 150);
        store.insert(start.to_string(), vec![7; 300_001]).unwrap();
    }
    for peer in stores[1..].iter().chain(&stores[1..]) {
        stores[0].reconcile(peer).unwrap();
    }
    assert_eq!(stores[0].len().unwrap(), 454);
    for store in &stores {
        assert!(all_records(store).unwrap() == all_records(&stores[0]).unwrap());
        assert_sound(store);
    }
}
