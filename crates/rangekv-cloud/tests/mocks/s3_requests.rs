//! What a bucket is sent, and what its refusals mean.

use std::io::ErrorKind::{InvalidInput, Other, PermissionDenied};

use rangekv::ArchiveFiles;

use crate::mock::Mock;
use crate::support::{assert_fails, call, names};

#[test]
fn a_call_is_one_request() {
    let mock = Mock::answering(200, "", "");
    let bucket = mock.s3();
    bucket.create().unwrap();
    bucket.write("packs/a", b"abc", &call()).unwrap();
    bucket.read("packs/a", None, &call()).unwrap();
    bucket.remove("packs/a", &call()).unwrap();
    let requests = mock.requests();
    let actions = ["PUT", "GET", "DELETE"].map(|it| format!("{it} /bucket/notes/packs/a"));
    assert_eq!(Vec::from_iter(requests.iter().map(|it| it.action())), actions);
    assert_eq!(requests[0].header("content-md5"), Some("kAFQmDzST7DWlj99KOF/cg=="));
    assert_eq!(requests[0].query("X-Amz-SignedHeaders").unwrap(), "content-md5;host");
}

#[test]
fn a_missing_bucket_is_not_a_missing_file() {
    let mock = Mock::new(|_, line| line.refuse(404, "NoSuchBucket"));
    let (bucket, words) = (mock.s3(), "there is no bucket bucket");
    assert_fails(bucket.read("latest", None, &call()), Other, words);
    assert_fails(bucket.list("packs", "", &call()), Other, words);
    assert_fails(bucket.write("latest", b"", &call()), Other, words);
    assert_fails(bucket.remove("latest", &call()), Other, words);
}

#[test]
fn a_missing_key_fails_no_removal_or_listing() {
    let mock = Mock::new(|_, line| line.refuse(404, "NoSuchKey"));
    mock.s3().remove("packs/a", &call()).unwrap();
    assert!(names(&mock.s3(), "packs", "").is_empty());
    assert_fails(mock.s3().write("latest", b"", &call()), Other, "NoSuchKey");
}

#[test]
fn a_refusal_says_what_to_do() {
    let echo = "<Code>InvalidAccessKeyId</Code><Message>made-up-id is \x1b unknown</Message>";
    for (status, headers, body, kind, words) in [
        (301, "x-amz-bucket-region: eu-west-1\r\n", "", InvalidInput, "AWS_REGION to eu-west-1"),
        (400, "", "<Region>eu-west-2</Region>", InvalidInput, "AWS_REGION to eu-west-2"),
        (403, "", echo, PermissionDenied, "*** is   unknown); check the keys"),
        (400, "", "<Code>ExpiredToken</Code>", PermissionDenied, "get new keys"),
        (403, "Date: Sun, 06 Nov 1994 08:49:37 GMT\r\n", "", Other, "clock"),
    ] {
        let mock = Mock::answering(status, headers, body);
        assert_fails(mock.s3().read("latest", None, &call()), kind, words);
    }
}

#[test]
#[cfg(target_os = "linux")] // Other systems may drop an answer that a reset follows.
fn a_refusal_in_the_midst_of_an_upload_is_heard() {
    let mock = Mock::new(|_, line| _ = line.send("HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n"));
    assert_fails(mock.s3().write("packs/a", &vec![0; 16 << 20], &call()), PermissionDenied, "403");
}

#[test]
fn no_name_leads_out_of_the_prefix() {
    let mock = Mock::answering(200, "", "");
    for name in ["", "..", "packs/../..", "packs/"] {
        assert_fails(mock.s3().remove(name, &call()), InvalidInput, "cannot be the name");
    }
    assert!(mock.requests().is_empty());
}
