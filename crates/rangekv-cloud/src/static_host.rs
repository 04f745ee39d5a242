//! An archive on a web server. A password goes only to the host that the address names.

use std::fmt;
use std::io::{self, ErrorKind};
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use rangekv::{ArchiveFiles, FileCall, FileInfo};
use ureq::http::Method;
use url::Url;

use crate::error::{bad_answer, bad_setting};
use crate::http::{Answer, Client, Failure, Request, range_header, retry};
use crate::settings::Settings;

const MAX_REDIRECTS: usize = 10;

/// An archive that a web server serves as plain files. It can only be read.
///
/// The server need not know ranges, but each read then costs a whole file. Redirects are followed,
/// except from `https://` to `http://`.
pub struct StaticHost {
    /// It has no user or password.
    folder: Url,
    authorization: Option<String>,
    client: Client,
}

impl StaticHost {
    /// The archive at `http[s]://[USER:PASSWORD@]HOST[:PORT]/PATH`. This makes no request.
    ///
    /// ```
    /// use rangekv::ArchiveFiles;
    /// use rangekv_cloud::{Settings, StaticHost};
    ///
    /// let host = StaticHost::new("https://ada:secret@example.org/data/", &Settings::new())?;
    /// assert_eq!(host.address(), "https://example.org/data");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn new(address: &str, settings: &Settings) -> io::Result<Self> {
        let mut folder = parse(address)?;
        let authorization =
            (!folder.username().is_empty() || folder.password().is_some()).then(|| {
                let both =
                    format!("{}:{}", folder.username(), folder.password().unwrap_or_default());
                format!(
                    "Basic {}",
                    BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&both)))
                )
            });
        remove_user(&mut folder);
        let path = folder.path().trim_end_matches('/').to_owned();
        folder.set_path(&path);
        Ok(Self { folder, authorization, client: Client::new(settings)? })
    }

    /// The answer at the end of any redirects.
    fn get(
        &self,
        name: &str,
        range: Option<&Range<u64>>,
        call: &FileCall,
    ) -> Result<Answer, Failure> {
        let mut url = self.folder.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(name.split('/'));
        }
        for _ in 0..=MAX_REDIRECTS {
            let mut request = Request::new(Method::GET, url);
            request.headers.extend(range.map(range_header));
            // No other file ever changes, so a cache's copy of those is as good as the host's.
            if name == "latest" {
                request.headers.push(("cache-control", "no-cache".into()));
            }
            if let Some(user) = self.authorization.as_ref().filter(|_| self.owns(&request.url)) {
                request.headers.push(("authorization", user.clone()));
            }
            let answer = self.client.send(&request, call)?;
            if !matches!(answer.status.as_u16(), 301..=303 | 307 | 308) {
                return Ok(answer);
            }
            url = redirected(&request.url, answer.header("location"))?;
        }
        Err(bad_answer(format!("the host redirects more than {MAX_REDIRECTS} times")).into())
    }

    /// Whether `url` is on the host that the address names, be it with TLS where that had none.
    fn owns(&self, url: &Url) -> bool {
        let has_usual_ports = self.folder.port().is_none() && url.port().is_none();
        url.origin() == self.folder.origin()
            || (url.scheme() == "https" && url.host() == self.folder.host() && has_usual_ports)
    }
}

/// No error repeats the address, which may have a password.
fn parse(address: &str) -> io::Result<Url> {
    let refuse = |problem: &str| {
        let form = "http[s]://[USER:PASSWORD@]HOST[:PORT]/PATH";
        bad_setting(format!("a static host's address {problem}; write {form}"))
    };
    let (scheme, rest) = address.split_once("://").unwrap_or_default();
    if !matches!(&*scheme.to_ascii_lowercase(), "http" | "https") {
        return Err(refuse("must start with http:// or https://"));
    }
    // A slash in a password would make a host and a path of it, which errors then show.
    let (host, path) = rest.split_once(['/', '\\', '?', '#']).unwrap_or((rest, ""));
    if host.contains(':') && path.contains('@') {
        return Err(bad_setting(
            "it is unclear where the password in a static host's address ends; \
             write / in a password as %2F, ? as %3F and # as %23, and @ in a path as %40",
        ));
    }
    let url = Url::parse(address).map_err(|error| refuse(&format!("is not valid ({error})")))?;
    if url.query().is_some() || url.fragment().is_some() {
        return Err(refuse("cannot have a part after ? or #"));
    }
    Ok(url)
}

fn remove_user(url: &mut Url) {
    // These fail only for an address with no host.
    let _ = (url.set_username(""), url.set_password(None));
}

fn redirected(from: &Url, location: Option<&str>) -> io::Result<Url> {
    let mut to = (location.and_then(|it| from.join(it).ok()))
        .filter(|to| matches!(to.scheme(), "http" | "https"))
        .ok_or_else(|| bad_answer("the host redirects, but not to a web address"))?;
    if (from.scheme(), to.scheme()) == ("https", "http") {
        return Err(bad_answer(
            "the host redirects from https:// to http://, which is not followed; \
             if that is safe enough, give the http:// address yourself",
        ));
    }
    remove_user(&mut to);
    to.set_fragment(None);
    Ok(to)
}

fn only_read() -> io::Error {
    bad_setting("a static host can only be read; give the archive's folder or bucket instead")
}

impl ArchiveFiles for StaticHost {
    fn address(&self) -> String {
        self.folder.as_str().trim_end_matches('/').to_owned()
    }

    fn is_static(&self) -> bool {
        true
    }

    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        call: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)> {
        let range = range.as_ref();
        retry(call, || {
            let answer = self.get(name, range, call)?;
            if answer.is_file(range) {
                return answer.into_file(range);
            }
            let advice = match answer.status.as_u16() {
                404 | 410 => {
                    return Err(io::Error::new(ErrorKind::NotFound, answer.summary()).into());
                }
                401 if self.authorization.is_some() => "; check the user and password",
                401 => "; put USER:PASSWORD@ before the host in the address",
                403 => "; check that the file is there, and that it may be read",
                _ => "",
            };
            Err(answer.failure(answer.summary() + advice))
        })
    }

    fn list(&self, _: &str, _: &str, _: &FileCall) -> io::Result<Vec<FileInfo>> {
        Err(only_read())
    }

    fn write(&self, _: &str, _: &[u8], _: &FileCall) -> io::Result<()> {
        Err(only_read())
    }

    fn remove(&self, _: &str, _: &FileCall) -> io::Result<()> {
        Err(only_read())
    }

    fn create(&self) -> io::Result<()> {
        Err(only_read())
    }
}

impl fmt::Debug for StaticHost {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("StaticHost").field(&self.address()).finish()
    }
}
