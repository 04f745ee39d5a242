//! Where a bucket's endpoint, region and keys come from.

use std::fs;
use std::io::ErrorKind::InvalidInput;

use rangekv::ArchiveFiles;
use rangekv_cloud::{S3, Settings};

use crate::mock::Mock;
use crate::support::{assert_fails, call, isolated, s3_settings};

/// No test here makes a request to it.
const ENDPOINT: &str = "http://127.0.0.1:9000";

/// The key's id, the region and the token that a request is signed with.
fn signer(mock: &Mock, settings: &Settings) -> [String; 3] {
    S3::new("s3://bucket", settings).unwrap().read("latest", None, &call()).unwrap();
    let request = mock.requests().pop().unwrap();
    let scope = request.query("X-Amz-Credential").unwrap();
    let part = |at| scope.split('/').nth(at).unwrap().to_owned();
    [part(0), part(2), request.query("X-Amz-Security-Token").unwrap_or_default()]
}

#[test]
fn an_address_tells_endpoints_apart_and_has_one_spelling() {
    let settings = s3_settings("http://127.0.0.1:9000/");
    let address = |text, settings| S3::new(text, settings).unwrap().address();
    assert_eq!(address("s3://b/a é/", &settings), "s3://b/a é at http://127.0.0.1:9000");
    let other = settings.clone().variable("AWS_ENDPOINT_URL_S3", "https://localhost:443");
    assert_eq!(address("s3://b/", &other), "s3://b at https://localhost");
    assert!(!format!("{settings:?} {:?}", S3::new("s3://b", &settings)).contains("made-up"));
}

#[test]
fn a_bad_address_or_setting_is_refused_and_not_repeated() {
    let settings = s3_settings(ENDPOINT);
    for address in
        ["b", "s3://", "s3://..", "s3://a b", "s3://b//c", "s3://b/..", "s3://a:made-up/x@b"]
    {
        assert_fails(S3::new(address, &settings), InvalidInput, "write s3://BUCKET[/PREFIX]");
    }
    for (name, value) in [
        ("AWS_ENDPOINT_URL", "localhost:9000"),
        ("AWS_ENDPOINT_URL_S3", "http://a:made-up@127.0.0.1"),
        ("AWS_REGION", "a/b"),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_PROFILE", "missing"),
    ] {
        assert_fails(
            S3::new("s3://b", &settings.clone().variable(name, value)),
            InvalidInput,
            name,
        );
    }
    let no_roots = settings.ca_file("no-such.pem");
    assert_fails(S3::new("s3://b", &no_roots), InvalidInput, "the CA file no-such.pem");
    let no_keys = isolated().variable("AWS_ENDPOINT", ENDPOINT);
    assert_fails(S3::new("s3://b", &no_keys), InvalidInput, "an S3 endpoint is set, but no keys");
}

#[test]
fn variables_give_the_region_and_the_token() {
    let mock = Mock::answering(200, "", "");
    let settings = s3_settings(&mock.url());
    assert_eq!(signer(&mock, &settings), ["made-up-id", "us-east-1", ""]);
    let settings =
        settings.variable("AWS_DEFAULT_REGION", "a").variable("AWS_SESSION_TOKEN", "t+/");
    assert_eq!(signer(&mock, &settings), ["made-up-id", "a", "t+/"]);
    assert_eq!(signer(&mock, &settings.variable("AWS_REGION", "b"))[1], "b");
}

#[test]
fn a_profile_gives_fixed_keys_or_is_refused() {
    let (mock, folder) = (Mock::answering(200, "", ""), tempfile::tempdir().unwrap());
    let write = |name, text: &str| {
        fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let credentials = "[default]\naws_access_key_id=usual\naws_secret_access_key=s\n\
        [work]\r\n# old\r\naws_access_key_id = work\r\naws_secret_access_key = s\r\n\
        aws_session_token = t==\r\n";
    let config = "[profile work]\nregion = north\ns3 =\n  region = nested\n\
        [profile sso]\nsso_session = x\n[profile bare]\nregion = south\n";
    let settings = isolated()
        .variable("AWS_ENDPOINT_URL", mock.url())
        .variable("AWS_SHARED_CREDENTIALS_FILE", write("credentials", credentials))
        .variable("AWS_CONFIG_FILE", write("config", config));
    let of = |profile| settings.clone().variable("AWS_PROFILE", profile);
    assert_eq!(signer(&mock, &settings), ["usual", "us-east-1", ""]);
    assert_eq!(signer(&mock, &of("work")), ["work", "north", "t=="]);
    assert_fails(S3::new("s3://b", &of("sso")), InvalidInput, "\"sso\" has sso_session");
    assert_fails(S3::new("s3://b", &of("bare")), InvalidInput, "\"bare\" has no keys");
}
