//! What S3's errors mean for an archive. Only a missing file is `NotFound`, never a missing bucket.

use std::io::{self, ErrorKind};

use jiff::{SignedDuration, Timestamp};
use rusty_s3::{Bucket, Credentials};

use super::xml;
use crate::error::{bad_setting, plain};
use crate::http::{Answer, Failure};

/// Somewhat less than the 15 minutes that S3 allows.
const MAX_CLOCK_ERROR: SignedDuration = SignedDuration::from_mins(14);

/// The name of the error, such as `NoSuchKey`. It is empty if the answer has none.
pub(super) fn code(answer: &Answer) -> String {
    xml::text(&String::from_utf8_lossy(&answer.body), "Code").unwrap_or_default()
}

pub(super) fn explain(answer: &Answer, bucket: &Bucket, keys: &Credentials) -> Failure {
    let (body, code) = (String::from_utf8_lossy(&answer.body), code(answer));
    let mut said = answer.summary();
    if !code.is_empty() {
        let mut words = format!("{code}: {}", xml::text(&body, "Message").unwrap_or_default());
        // The host may repeat what it was sent, which the secret key never is.
        for sent in keys.token().into_iter().chain([keys.key()]) {
            words = words.replace(sent, "***");
        }
        said = format!("{said} ({})", plain(words.trim_end_matches([':', ' ', '.'])));
    }
    let denied = |advice| io::Error::new(ErrorKind::PermissionDenied, format!("{said}; {advice}"));
    let region = (answer.header("x-amz-bucket-region").map(str::to_owned))
        .or_else(|| xml::text(&body, "Region"))
        .filter(|region| region != bucket.region());

    let error = match (answer.status.as_u16(), &*code, region) {
        (_, "NoSuchBucket", _) => io::Error::other(format!(
            "there is no bucket {}; make it first, or check its name and the endpoint",
            bucket.name()
        )),
        (404, "NoSuchKey", _) => io::Error::new(ErrorKind::NotFound, "there is no such file"),
        (404, ..) => io::Error::other(format!("{said}; check the endpoint and the bucket's name")),
        (301 | 307 | 400, _, Some(region)) => bad_setting(format!(
            "the bucket is not in the region {}; set AWS_REGION to {}",
            bucket.region(),
            plain(&region)
        )),
        (300..=399, ..) => io::Error::other(format!("{said}; check AWS_REGION and the endpoint")),
        // A bad digest means that the bytes were damaged on their way.
        (
            _,
            "SlowDown" | "RequestTimeout" | "InternalError" | "OperationAborted" | "BadDigest",
            _,
        ) => {
            return answer.busy(said);
        }
        (400 | 403, ..) if code == "RequestTimeTooSkewed" || is_clock_wrong(answer) => {
            io::Error::other(format!(
                "{said}; this machine's clock is far from the host's, so set it right"
            ))
        }
        (_, "InvalidObjectState", _) => {
            io::Error::other(format!("{said}; restore the file from cold storage"))
        }
        (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired", _) => {
            denied("get new keys, with their AWS_SESSION_TOKEN")
        }
        (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch", _) => {
            denied("check the keys, and that they are for this endpoint")
        }
        (401 | 403, ..) => {
            denied("check that the keys may list the bucket, and get, put and delete its objects")
        }
        _ => return answer.failure(said),
    };
    error.into()
}

fn is_clock_wrong(answer: &Answer) -> bool {
    let parser = jiff::fmt::rfc2822::DateTimeParser::new();
    (answer.header("date").and_then(|date| parser.parse_timestamp(date).ok()))
        .is_some_and(|theirs| theirs.duration_since(Timestamp::now()).abs() > MAX_CLOCK_ERROR)
}
