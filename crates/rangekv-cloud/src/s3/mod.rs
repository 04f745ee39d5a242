//! An archive in an S3 bucket. `rusty-s3` makes and signs the URLs. Unless it has to be tried again,
//! each call is one request, and a listing is one for each page.

mod keys;
mod listing;
mod place;
mod profile;
mod refusal;
mod role;
mod xml;

use std::fmt;
use std::io::{self, ErrorKind};
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use md5::{Digest, Md5};
use rangekv::{ArchiveFiles, FileCall, FileInfo};
use rusty_s3::{Credentials, Method};
use url::Url;

use self::keys::Keys;
use self::listing::Listing;
use self::place::{Place, aws_address};
use self::profile::Profile;
use self::role::{Role, SET_KEYS};
use crate::error::bad_setting;
use crate::http::{Answer, Client, Failure, Request, range_header, retry};
use crate::settings::Settings;

/// How long a signed URL is valid. It is as long as S3 takes a signature in a header.
const SIGNATURE_SECONDS: u64 = 15 * 60;

/// An archive in a bucket of AWS S3, or of a server that has its API. The bucket must exist.
///
/// | setting | from the first of these that is set |
/// |---|---|
/// | endpoint | `AWS_ENDPOINT_URL_S3`, `AWS_ENDPOINT_URL`, `AWS_ENDPOINT`, the profile's `endpoint_url`, AWS itself |
/// | region | `AWS_REGION`, `AWS_DEFAULT_REGION`, the profile's `region`, `us-east-1` |
/// | keys | `AWS_ACCESS_KEY_ID` with `AWS_SECRET_ACCESS_KEY` and perhaps `AWS_SESSION_TOKEN`, the profile's keys, a role |
/// | profile | `AWS_PROFILE`, `default` |
///
/// An endpoint may have `http://`, and the bucket's name goes in its path. Profiles are read from
/// `AWS_SHARED_CREDENTIALS_FILE` and `AWS_CONFIG_FILE`, which are in `~/.aws` by default. One that gets
/// its keys by single sign-on, from a role or from a program is refused.
///
/// A role is looked for only if no endpoint is set:
///
/// | role of | variables |
/// |---|---|
/// | a web identity | `AWS_WEB_IDENTITY_TOKEN_FILE`, `AWS_ROLE_ARN`, `AWS_ROLE_SESSION_NAME`, `AWS_ENDPOINT_URL_STS` |
/// | a container | `AWS_CONTAINER_CREDENTIALS_RELATIVE_URI` or `…_FULL_URI`, `AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE` or `…_TOKEN` |
/// | an EC2 instance | `AWS_EC2_METADATA_SERVICE_ENDPOINT`, `AWS_EC2_METADATA_DISABLED` |
pub struct S3 {
    place: Place,
    keys: Keys,
    client: Client,
}

/// A request before it is signed. Its query must be sorted by name.
struct Action<'a> {
    method: Method,
    url: Url,
    query: Vec<(&'static str, &'a str)>,
    headers: Vec<(&'static str, String)>,
    body: Option<&'a [u8]>,
}

impl Action<'_> {
    fn new(method: Method, url: Url) -> Self {
        Self { method, url, query: Vec::new(), headers: Vec::new(), body: None }
    }

    fn sign(&self, keys: &Credentials, region: &str) -> Request<'_> {
        // A proxy may change the other headers.
        let signed = self.headers.iter().filter(|(name, _)| *name == "content-md5");
        let url = rusty_s3::signing::sign(
            &Timestamp::now(),
            self.method,
            self.url.clone(),
            keys.key(),
            keys.secret(),
            keys.token(),
            region,
            SIGNATURE_SECONDS,
            self.query.iter().copied(),
            signed.map(|(name, value)| (*name, value.as_str())),
        );
        let method = match self.method {
            Method::Put => ureq::http::Method::PUT,
            Method::Delete => ureq::http::Method::DELETE,
            _ => ureq::http::Method::GET,
        };
        Request { method, url, headers: self.headers.clone(), body: self.body }
    }
}

impl S3 {
    /// The archive at `s3://BUCKET[/PREFIX]`. This makes no request.
    ///
    /// ```
    /// use rangekv::ArchiveFiles;
    /// use rangekv_cloud::{S3, Settings};
    ///
    /// let settings = Settings::new()
    ///     .variable("AWS_ENDPOINT_URL", "http://127.0.0.1:9000")
    ///     .variable("AWS_ACCESS_KEY_ID", "ada")
    ///     .variable("AWS_SECRET_ACCESS_KEY", "secret");
    /// # let folder = tempfile::tempdir()?;
    /// # let none = folder.path().join("none").display().to_string();
    /// # let settings = settings.variable("AWS_PROFILE", "").variable("AWS_CONFIG_FILE", &none);
    /// # let settings = settings.variable("AWS_SHARED_CREDENTIALS_FILE", &none);
    /// let bucket = S3::new("s3://backups/notes", &settings)?;
    /// assert_eq!(bucket.address(), "s3://backups/notes at http://127.0.0.1:9000");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn new(address: &str, settings: &Settings) -> io::Result<Self> {
        let profile = Profile::read(settings)?;
        let place = Place::new(address, settings, &profile)?;
        let keys = match Keys::fixed(settings, &profile)? {
            Some(keys) => keys,
            // A role's keys are for AWS, and no other server should see them.
            None if place.endpoint.is_some() => {
                return Err(bad_setting(format!("an S3 endpoint is set, but no keys; {SET_KEYS}")));
            }
            None => {
                let sts = aws_address("sts", place.bucket.region());
                Keys::OfRole(Box::new(Role::new(settings, &sts)?))
            }
        };
        Ok(Self { place, keys, client: Client::new(settings)? })
    }

    /// Signs and sends the request, and explains an answer that is not wanted.
    fn try_once(
        &self,
        action: &Action,
        call: &FileCall,
        is_wanted: impl Fn(&Answer) -> bool,
    ) -> Result<Answer, Failure> {
        let (keys, bucket) = (self.keys.get(call)?, &self.place.bucket);
        let answer = self.client.send(&action.sign(&keys, bucket.region()), call)?;
        if is_wanted(&answer) { Ok(answer) } else { Err(refusal::explain(&answer, bucket, &keys)) }
    }

    /// Makes a request whose answer is not a file.
    fn run(&self, action: &Action, call: &FileCall) -> io::Result<Answer> {
        let is_done = |answer: &Answer| matches!(answer.status.as_u16(), 200 | 201 | 204);
        // An error may come with the status of a success.
        let is_wanted = |it: &Answer| is_done(it) && refusal::code(it).is_empty();
        retry(call, || self.try_once(action, call, is_wanted))
    }
}

impl ArchiveFiles for S3 {
    fn address(&self) -> String {
        self.place.address()
    }

    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        call: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)> {
        let range = range.as_ref();
        let mut action = Action::new(Method::Get, self.place.url(name)?);
        action.headers.extend(range.map(range_header));
        retry(call, || self.try_once(&action, call, |it| it.is_file(range))?.into_file(range))
    }

    fn list(&self, folder: &str, after: &str, call: &FileCall) -> io::Result<Vec<FileInfo>> {
        let slash = if folder.is_empty() { "" } else { "/" };
        let folder = format!("{}{folder}{slash}", self.place.prefix);
        let start = format!("{folder}{after}");
        let mut listing = Listing::default();
        loop {
            let mut action = Action::new(Method::Get, self.place.bucket.base_url().clone());
            action.query = vec![
                ("delimiter", "/"),
                ("encoding-type", "url"),
                ("list-type", "2"),
                ("max-keys", "1000"),
                ("prefix", &folder),
            ];
            match &listing.token {
                Some(token) => action.query.insert(0, ("continuation-token", token)),
                None if after.is_empty() => {}
                None => action.query.push(("start-after", &start)),
            }
            match self.run(&action, call) {
                Ok(page) => listing.add(&page.body, &folder)?,
                // A server that keeps real folders may say so of one that is missing.
                Err(error) if error.kind() == ErrorKind::NotFound && listing.token.is_none() => {}
                Err(error) => return Err(never_missing(error)),
            }
            if listing.token.is_none() {
                return Ok(listing.finish(after));
            }
        }
    }

    fn write(&self, name: &str, bytes: &[u8], call: &FileCall) -> io::Result<()> {
        let mut action = Action::new(Method::Put, self.place.url(name)?);
        // The signature covers the bytes through this. A bucket with Object Lock also demands it.
        action.headers.push(("content-md5", BASE64_STANDARD.encode(Md5::digest(bytes))));
        action.headers.push(("content-type", "application/octet-stream".into()));
        // S3 passes this on to the caches in front of a bucket that serves as a static host.
        if name == "latest" {
            action.headers.push(("cache-control", "no-cache".into()));
        }
        action.body = Some(bytes);
        self.run(&action, call).map(drop).map_err(never_missing)
    }

    fn remove(&self, name: &str, call: &FileCall) -> io::Result<()> {
        match self.run(&Action::new(Method::Delete, self.place.url(name)?), call) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}

/// For a request to which "no such file" is no answer.
fn never_missing(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::NotFound => {
            io::Error::other("the host answers NoSuchKey; check the bucket and prefix")
        }
        _ => error,
    }
}

impl fmt::Debug for S3 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("S3").field(&self.address()).finish()
    }
}
