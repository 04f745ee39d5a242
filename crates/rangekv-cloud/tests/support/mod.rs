//! What the tests of mocks and of real servers share.

use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::time::Duration;

use rangekv::{ArchiveFiles, Cancel, FileCall};
use rangekv_cloud::Settings;

pub const KEY_ID: &str = "made-up-id";
pub const SECRET: &str = "made-up-secret";

/// Limits that only a failing test reaches.
pub fn call() -> FileCall {
    FileCall::new(Duration::from_secs(30), Cancel::new())
}

/// Settings that take no proxy, profile or endpoint from the developer's machine.
pub fn isolated() -> Settings {
    let nowhere = concat!(env!("CARGO_TARGET_TMPDIR"), "/no-such-file");
    let unset = ["HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "AWS_PROFILE", "AWS_SESSION_TOKEN"];
    let unset = unset.into_iter().chain(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]);
    let unset = unset.chain(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    let unset = unset.chain(["AWS_REGION", "AWS_DEFAULT_REGION"]);
    unset
        .fold(Settings::new(), |settings, name| settings.variable(name, ""))
        .variable("AWS_CONFIG_FILE", nowhere)
        .variable("AWS_SHARED_CREDENTIALS_FILE", nowhere)
        .variable("AWS_EC2_METADATA_DISABLED", "true")
}

pub fn s3_settings(endpoint: &str) -> Settings {
    isolated()
        .variable("AWS_ENDPOINT_URL", endpoint)
        .variable("AWS_ACCESS_KEY_ID", KEY_ID)
        .variable("AWS_SECRET_ACCESS_KEY", SECRET)
}

/// Also requires that the error shows no secret.
#[track_caller]
pub fn assert_fails<T: Debug>(result: io::Result<T>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    let shown = format!("{error:?}");
    assert!(!shown.contains("made-up") && !shown.contains("X-Amz"), "{shown}");
}

/// The sorted names of a listing.
#[track_caller]
pub fn names(files: &dyn ArchiveFiles, folder: &str, after: &str) -> Vec<String> {
    let listed = files.list(folder, after, &call()).unwrap();
    let mut names = Vec::from_iter(listed.into_iter().map(|file| file.name));
    names.sort();
    names
}
