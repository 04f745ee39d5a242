//! A listing is complete, or it fails.

use std::io::ErrorKind::{InvalidData, Other};
use std::time::{Duration, SystemTime};

use rangekv::{ArchiveFiles, FileInfo};
use rangekv_cloud::S3;

use crate::mock::Mock;
use crate::support::{assert_fails, call, names, s3_settings};

fn page(keys: &[&str], more: &str) -> String {
    let time = "<LastModified>1970-01-01T00:01:00.000Z</LastModified>";
    let entry = |key| format!("<Contents><Key>{key}</Key>{time}<Size>7</Size></Contents>");
    let entries = String::from_iter(keys.iter().map(entry));
    format!("<?xml version='1.0'?><ListBucketResult xmlns='x'>{entries}{more}</ListBucketResult>")
}

fn next(token: &str) -> String {
    format!("<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>")
}

#[test]
fn each_page_is_one_request_and_each_file_comes_once() {
    let mock = Mock::new(|request, line| {
        let page = match request.query("continuation-token").as_deref() {
            None => page(&["notes/packs/b"], &next("1+/=&amp;")),
            Some("1+/=&") => page(&[], &next("2")),
            _ => page(
                &["notes/packs/a", "notes/packs/b", "notes/packs/c"],
                "<IsTruncated>false</IsTruncated>",
            ),
        };
        line.answer(200, "", &page);
    });
    let modified = Some(SystemTime::UNIX_EPOCH + Duration::from_secs(60));
    let files = ["b", "c"].map(|name| FileInfo::new(name, 7, modified));
    assert_eq!(mock.s3().list("packs", "a", &call()).unwrap(), files);
    let requests = mock.requests();
    assert_eq!(requests.len(), 3);
    let asked = ["prefix", "start-after", "max-keys"].map(|name| requests[0].query(name).unwrap());
    assert_eq!(asked, ["notes/packs/", "notes/packs/a", "1000"]);
}

#[test]
fn strange_keys_fail_nothing() {
    let keys = ["", "/a", "sub/", "sub/a", ".", "..", "a", "\u{1}&#x2;", "100%", "a+b &lt;"];
    let keys = keys.map(|key| format!("notes/packs/{key}"));
    let folders = "<CommonPrefixes><Prefix>notes/packs/sub/</Prefix></CommonPrefixes>";
    let page = page(&keys.each_ref().map(String::as_str), folders);
    let mock = Mock::new(move |_, line| line.answer(200, "", &page));
    assert_eq!(names(&mock.s3(), "packs", ""), ["\u{1}\u{2}", "100%", "a", "a+b <"]);
}

#[test]
fn a_prefix_is_recognised_however_it_is_encoded() {
    for key in ["a+b%2B%C3%A9/packs/a", "a%20b+%C3%A9%2Fpacks%2Fa", "a b+é/packs/a"] {
        for more in ["", "<EncodingType>url</EncodingType>"] {
            let mock = Mock::new(move |_, line| line.answer(200, "", &page(&[key], more)));
            let bucket = S3::new("s3://bucket/a b+é/", &s3_settings(&mock.url())).unwrap();
            assert_eq!(names(&bucket, "packs", ""), ["a"]);
        }
    }
}

#[test]
fn what_is_not_a_whole_listing_is_never_an_empty_one() {
    for body in [
        String::new(),
        "<html>Welcome</html>".into(),
        page(&["notes/packs/a"], "").replace("</ListBucketResult>", ""),
        page(&[], "<IsTruncated>true</IsTruncated>"),
        page(&[], &next("always the same")),
    ] {
        let mock = Mock::new(move |_, line| line.answer(200, "", &body));
        assert_fails(mock.s3().list("packs", "", &call()), InvalidData, "listing");
    }
    let mock = Mock::answering(404, "", "<html>Not here</html>");
    assert_fails(mock.s3().list("packs", "", &call()), Other, "check the endpoint");
}

#[test]
fn a_listing_that_never_ends_is_given_up() {
    let mock = Mock::new(|request, line| {
        line.answer(200, "", &page(&[], &next(&request.number.to_string())))
    });
    assert_fails(mock.s3().list("packs", "", &call()), InvalidData, "does not end");
}
