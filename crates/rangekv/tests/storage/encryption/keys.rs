//! Only the right key opens a store, and a change of it touches nothing else.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rangekv::{Durability, EncryptionKey, Error, Options, Secret, StorageError, Warning};

use super::{encrypted_disk, is_wrong_key, keyed};
use crate::decrypter::{HEADER_OFFSETS, data_key};
use crate::sim::{SimDisk, encryption_key};
use crate::support::{STORE, all_records, assert_sound, key, loaded_disk};

#[test]
fn a_missing_wrong_or_needless_key_is_named_and_nothing_is_written() {
    // It has a deferred commit, which an opening that got any further would recover.
    let disk = encrypted_disk(10);
    let store = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
    store.insert("key", "value").unwrap();
    for (media, key, words) in [
        (disk.media(), 0, "is encrypted, and no key was given"),
        (disk.media(), 2, "the key is wrong"),
        (loaded_disk(10).media(), 1, "is not encrypted"),
    ] {
        let disk = SimDisk::holding(media);
        let (options, before) = (keyed(&disk, key), disk.bytes_written());
        for error in [
            options.open(STORE).unwrap_err(),
            options.clone().read_only(true).open(STORE).unwrap_err(),
            options.salvage(STORE, "salvaged.rkv").unwrap_err(),
        ] {
            let message = error.to_string();
            assert!(message.contains(words) && message.contains(STORE), "{message}");
        }
        assert_eq!(disk.bytes_written(), before);
    }
}

#[test]
fn an_older_format_takes_no_key() {
    for (format, disk) in [(1, SimDisk::default()), (2, SimDisk::with_file(STORE, b""))] {
        let error = keyed(&disk, 1).format(format).open(STORE).unwrap_err();
        assert!(matches!(error, Error::Storage(StorageError::TooOldToEncrypt { .. })), "{error}");
        assert_eq!(disk.bytes_written(), 0);
    }
}

#[test]
fn a_store_that_is_made_in_an_empty_file_is_encrypted() {
    let disk = SimDisk::with_file(STORE, b"");
    keyed(&disk, 1).open(STORE).unwrap().insert("key", "value").unwrap();
    assert!(is_wrong_key(keyed(&disk, 2).open(STORE)));
    assert_sound(&keyed(&disk, 1).open(STORE).unwrap());
}

#[test]
fn a_key_is_the_same_however_its_file_was_saved() {
    let opens = |made: &[u8], given: &[u8]| {
        let disk = SimDisk::default();
        let open =
            |key| disk.options().encryption_key(&EncryptionKey::new(key).unwrap()).open(STORE);
        open(made).unwrap();
        open(given).is_ok()
    };
    // Bytes that look like a byte-order mark and white space, which text would lose.
    let raw = [&b"\xef\xbb\xbf"[..], &[0xab; 27], b" \n"].concat();
    let hex: String = raw.iter().map(|byte| format!("{byte:02x}")).collect();
    let utf16 = format!("\u{feff}{hex}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in
        [format!("{hex}\n").into(), format!("\u{feff}{}\r\n", hex.to_uppercase()).into(), utf16]
    {
        let saved: Vec<u8> = saved;
        assert!(opens(&raw, &saved));
    }
    for text in ["x".repeat(32), "x".repeat(44), "x".repeat(64), format!("{hex}0")] {
        assert!(opens(text.as_bytes(), format!("{text}\r\n").as_bytes()));
        assert!(!opens(text.as_bytes(), format!("{}y", &text[..text.len() - 1]).as_bytes()));
    }
    assert!(!opens(hex.as_bytes(), format!("{hex}00").as_bytes()));
    for bad in [
        vec![],
        vec![b' '; 64],
        vec![7; 31],
        b"a password\n".into(),
        vec![7; 1_025],
        hex[..40].into(),
        format!("{}\n", &hex[..31]).into(),
        format!("{hex}\n{hex}\n").into(),
    ] {
        assert!(matches!(EncryptionKey::new(bad), Err(Error::BadKey { .. })));
    }
}

#[test]
fn no_key_is_shown() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("store.key");
    Secret::generate().unwrap().write_new(&file).unwrap();
    let shown = |key: EncryptionKey| format!("{key:?} {:?}", Options::new().encryption_key(&key));
    assert_eq!(shown(EncryptionKey::read(&file).unwrap()), shown(encryption_key(1)));
}

#[test]
fn a_rekey_writes_only_the_headers_and_open_handles_go_on() {
    let disk = encrypted_disk(2_000);
    let [store, other] = [(); 2].map(|()| disk.another_process().options().open(STORE).unwrap());
    let (before, written) = (disk.contents(STORE), disk.bytes_written());
    assert!(store.rekey(&encryption_key(2)).unwrap());
    assert!(disk.bytes_written() - written <= 2 * 512);
    for offset in HEADER_OFFSETS {
        assert_eq!(data_key(&disk.contents(STORE), offset, 2), data_key(&before, 0, 1));
    }
    assert!(is_wrong_key(keyed(&disk, 1).open(STORE)));
    assert!(is_wrong_key(other.rekey(&encryption_key(3))), "its key has been replaced");
    assert!(!other.rekey(&encryption_key(2)).unwrap());
    other.remove(key(0)).and(other.compact()).unwrap();
    assert_sound(&other);
    let reopened = keyed(&disk, 2).open(STORE).unwrap();
    assert!(all_records(&reopened).unwrap() == all_records(&store).unwrap());
    assert_eq!(reopened.len().unwrap(), 1_999);
}

#[test]
fn a_rekey_needs_an_encrypted_store_and_the_right_to_write() {
    let rekey = |options: Options| options.open(STORE).unwrap().rekey(&encryption_key(2));
    let plain = rekey(loaded_disk(1).options());
    assert!(matches!(plain, Err(Error::Storage(StorageError::NotEncrypted { .. }))));
    let read_only = rekey(encrypted_disk(1).options().read_only(true));
    assert!(matches!(read_only, Err(Error::Storage(StorageError::ReadOnly { .. }))));
}

/// Gives the store the second key, and then puts its first header back.
fn half_rekey(disk: &SimDisk) {
    let old_header = disk.contents(STORE)[..512].to_vec();
    disk.options().open(STORE).unwrap().rekey(&encryption_key(2)).unwrap();
    disk.overwrite(STORE, 0, &old_header);
}

/// Options with this key, and for each warning that they get, whether it is now the only one.
fn listening(disk: &SimDisk, key: u8) -> (Options, Arc<Mutex<Vec<bool>>>) {
    let told = Arc::new(Mutex::new(Vec::new()));
    let heard = told.clone();
    let options = keyed(disk, key).on_warning(move |warning| match warning {
        Warning::RekeyCutShort { is_settled, .. } => heard.lock().unwrap().push(*is_settled),
        _ => panic!("{warning}"),
    });
    (options, told)
}

#[test]
fn half_a_rekey_is_not_overlooked_beside_a_busy_writer() {
    let disk = encrypted_disk(10);
    let busy = disk.another_process().options().open(STORE).unwrap();
    half_rekey(&disk);
    let (txn, (options, told)) = (busy.write().unwrap(), listening(&disk, 2));
    options.clone().read_only(true).open(STORE).unwrap();
    options.clone().lock_timeout(Duration::ZERO).open(STORE).unwrap();
    thread::scope(|scope| {
        let calls = disk.calls();
        let waiting = scope.spawn(|| options.open(STORE).unwrap());
        while disk.calls() < calls + 200 && !waiting.is_finished() {
            thread::yield_now();
        }
        drop(txn);
    });
    assert_eq!(*told.lock().unwrap(), [false, false, true]);
    assert!(is_wrong_key(keyed(&disk, 1).open(STORE)));
}

#[test]
fn after_half_a_rekey_the_first_writer_keeps_its_key_and_is_told() {
    let disk = encrypted_disk(10);
    half_rekey(&disk);
    for (used, other) in [(1, 2), (2, 1)] {
        let disk = SimDisk::holding(disk.media());
        let (options, told) = listening(&disk, used);
        options.clone().read_only(true).open(STORE).unwrap().backup("backup.rkv").unwrap();
        assert_sound(&options.open("backup.rkv").unwrap());
        (0..2).for_each(|_| assert_sound(&options.open(STORE).unwrap()));
        assert_eq!(*told.lock().unwrap(), [false, true]);
        assert!(is_wrong_key(keyed(&disk, other).open(STORE)));
    }
}
