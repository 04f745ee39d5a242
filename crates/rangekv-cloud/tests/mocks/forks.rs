//! A child of `fork` may use what it inherits, and leaves its parent's connections alone.

#![allow(unsafe_code)]

use rangekv::ArchiveFiles;

use crate::mock::Mock;
use crate::support::call;

#[test]
fn a_child_makes_a_connection_of_its_own() {
    let mock = Mock::answering(200, "", "bytes");
    let bucket = mock.s3();
    let reads = || bucket.read("latest", None, &call()).is_ok_and(|file| file.1 == b"bytes");
    assert!(reads());
    let mut status = -1;
    // SAFETY: the C library keeps its allocator usable in the child, which never returns from here.
    // The alarm ends a child that hangs.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(30);
            libc::_exit(i32::from(!reads()));
        }
        assert!(child > 0 && libc::waitpid(child, &mut status, 0) == child);
    }
    assert!(status == 0 && reads());
    assert_eq!(Vec::from_iter(mock.requests().iter().map(|it| it.connection)), [0, 1, 0]);
}
