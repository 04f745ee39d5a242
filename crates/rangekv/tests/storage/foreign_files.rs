//! A file that this release cannot use is refused by name, and left as it was.

use std::fs;

use rangekv::{Error, Options, StorageError, Store};

use crate::support::{STORE, loaded_disk};

pub fn assert_refused(contents: &[u8], is_expected: impl Fn(&StorageError) -> bool) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("precious.db");
    fs::write(&path, contents).unwrap();
    let errors = [
        Store::open(&path).unwrap_err(),
        Options::new().read_only(true).open(&path).unwrap_err(),
        Store::salvage(&path, directory.path().join("salvaged.rkv")).unwrap_err(),
    ];
    for error in errors {
        assert!(matches!(&error, Error::Storage(error) if is_expected(error)), "{error}");
        assert!(error.to_string().contains("precious.db"), "{error}");
    }
    assert!(fs::read(&path).unwrap() == contents);
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_file_that_is_not_a_store_is_refused_untouched() {
    let mut noise = vec![0; 100_000];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    let sqlite = [&b"SQLite format 3\0"[..], &[0; 8_176]].concat();
    for contents in [&b"rangekv"[..], b"key,value\na,1\n", &[0; 65_536], &noise, &sqlite] {
        assert_refused(contents, |error| matches!(error, StorageError::NotAStore { .. }));
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let mut file = loaded_disk(10).contents(STORE);
    assert_eq!(file[..12], *b"rangekv\0\x03\0\0\0");
    file[8] = 4;
    assert_refused(&file, |error| matches!(error, StorageError::NewerFormat { found: 4, .. }));
}

#[test]
fn a_directory_is_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    let error = Store::open(directory.path()).unwrap_err();
    assert!(error.to_string().contains(directory.path().to_str().unwrap()), "{error}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}
