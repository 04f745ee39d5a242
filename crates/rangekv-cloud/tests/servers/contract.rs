//! What `ArchiveFiles` promises, for any place.

use std::io::ErrorKind::NotFound;
use std::time::{Duration, SystemTime};

use rangekv::{ArchiveFiles, FileCall};

use crate::support::{assert_fails, call, names};

/// The files that [`check_reads`] needs.
pub fn samples() -> [(&'static str, Vec<u8>); 3] {
    let mut largest = vec![0; FileCall::MAX_FILE_BYTES as usize];
    fastrand::Rng::with_seed(1).fill(&mut largest);
    [("latest", b"0123456789".into()), ("packs/empty", Vec::new()), ("packs/largest", largest)]
}

pub fn check_reads(files: &dyn ArchiveFiles) {
    for (name, bytes) in samples() {
        assert!(files.read(name, None, &call()).unwrap() == (0, bytes.clone()), "{name}");
        let end = bytes.len() as u64;
        for range in [0..1, 2..6, 4..end + 5, end..end + 1, end + 7..end + 9] {
            let (offset, got) = files.read(name, Some(range.clone()), &call()).unwrap();
            let [start, stop] = [range.start, range.end].map(|at| at.min(end) as usize);
            let is_part = offset == range.start && got == bytes[start..stop];
            assert!(is_part || (offset, &got) == (0, &bytes), "{name} {range:?}");
        }
    }
    assert_eq!(files.read("latest", Some(2..6), &call()).unwrap(), (2, b"2345".into()));
    assert_fails(files.read("packs/missing", None, &call()), NotFound, "");
    assert_fails(files.read("missing/too", Some(0..1), &call()), NotFound, "");
}

pub fn check_all(files: &dyn ArchiveFiles) {
    files.create().unwrap();
    assert!(names(files, "packs", "").is_empty());
    files.write("latest", b"an older and longer one", &call()).unwrap();
    files.write("packs-not/a", b"", &call()).unwrap();
    for (name, bytes) in samples() {
        files.write(name, &bytes, &call()).unwrap();
    }
    check_reads(files);

    assert_eq!(names(files, "packs", ""), ["empty", "largest"]);
    let listed = files.list("packs", "empty", &call()).unwrap();
    let largest = listed.iter().find(|file| file.name == "largest").unwrap();
    assert_eq!(largest.bytes, FileCall::MAX_FILE_BYTES);
    assert!(largest.modified.unwrap() > SystemTime::now() - Duration::from_secs(600));

    for name in ["packs/empty", "packs/empty", "missing/too", "packs/largest"] {
        files.remove(name, &call()).unwrap();
        assert_fails(files.read(name, None, &call()), NotFound, "");
    }
    assert!(names(files, "packs", "").is_empty());
}
