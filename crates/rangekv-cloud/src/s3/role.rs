//! The short-lived keys of a role, which a program on AWS gets from its surroundings. They are
//! fetched when first needed, and again before they expire.

use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use rangekv::FileCall;
use rusty_s3::Credentials;
use ureq::http::Method;
use url::{Host, Url, form_urlencoded};

use super::xml;
use crate::error::{bad_answer, bad_setting, plain};
use crate::http::{Client, Request, retry};
use crate::settings::Settings;

const RENEW_BEFORE: SignedDuration = SignedDuration::from_mins(5);
/// How soon keys that are about to expire are asked for again.
const RENEW_PAUSE: SignedDuration = SignedDuration::from_secs(30);
/// On a machine that is not AWS's, nobody answers, and the user should soon hear that keys are missing.
const INSTANCE_TIMEOUT: Duration = Duration::from_secs(1);
const INSTANCE_SERVICE: &str = "http://169.254.169.254";
const CONTAINER_SERVICE: &str = "http://169.254.170.2";
const CONTAINER_HOSTS: [&str; 4] =
    ["localhost", "169.254.170.2", "169.254.170.23", "[fd00:ec2::23]"];
pub(super) const SET_KEYS: &str = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE";

pub(super) struct Role {
    source: Source,
    client: Client,
    /// It is never waited for, since after `fork` nobody might release it.
    lease: Mutex<Option<Lease>>,
}

enum Source {
    /// STS gives keys for a token, as in Kubernetes.
    WebIdentity { sts: Url, role: String, session: String, token_file: String },
    /// ECS, or the pod identity of EKS.
    Container { url: Url, token: Option<String>, token_file: Option<String> },
    /// Version 2 of EC2's metadata service.
    Instance(Url),
}

#[derive(Clone)]
struct Lease {
    keys: Credentials,
    expires: Timestamp,
    fetched: Timestamp,
}

impl Role {
    /// `sts` is the usual address of STS in the bucket's region.
    pub fn new(settings: &Settings, sts: &str) -> io::Result<Self> {
        let source = Source::new(settings, sts)?;
        let client = match source {
            Source::WebIdentity { .. } => Client::new(settings)?,
            _ => Client::without_proxy(settings)?,
        };
        Ok(Self { source, client, lease: Mutex::default() })
    }

    pub fn keys(&self, call: &FileCall) -> io::Result<Credentials> {
        let (now, old) = (Timestamp::now(), self.lease.try_lock().ok().and_then(|it| it.clone()));
        let valid = old.as_ref().filter(|old| now < old.expires);
        if let Some(old) = valid
            && (now.duration_until(old.expires) > RENEW_BEFORE
                || now.duration_since(old.fetched) < RENEW_PAUSE)
        {
            return Ok(old.keys.clone());
        }
        let lease = match (self.fetch(call), valid) {
            (Ok(lease), _) => lease,
            (Err(_), Some(old)) => Lease { fetched: now, ..old.clone() },
            (Err(error), None) if old.is_none() && matches!(self.source, Source::Instance(_)) => {
                let problem = format!(
                    "there are no keys for S3; {SET_KEYS} (this machine has no EC2 role: {error})"
                );
                return Err(io::Error::other(problem));
            }
            (Err(error), None) => {
                let problem = format!("cannot get the keys of the AWS role: {error}");
                return Err(io::Error::new(error.kind(), problem));
            }
        };
        if let Ok(mut kept) = self.lease.try_lock() {
            *kept = Some(lease.clone());
        }
        Ok(lease.keys)
    }

    fn fetch(&self, call: &FileCall) -> io::Result<Lease> {
        match &self.source {
            Source::WebIdentity { sts, role, session, token_file } => {
                let form = form_urlencoded::Serializer::new(String::new())
                    .append_pair("Action", "AssumeRoleWithWebIdentity")
                    .append_pair("Version", "2011-06-15")
                    .append_pair("RoleArn", role)
                    .append_pair("RoleSessionName", session)
                    .append_pair("WebIdentityToken", &read_token(token_file)?)
                    .finish();
                let mut request = Request::new(Method::POST, sts.clone());
                request.headers.push(("content-type", "application/x-www-form-urlencoded".into()));
                request.body = Some(form.as_bytes());
                let answer = self.ask(&request, call)?;
                Lease::new("SessionToken", |name| xml::text(&answer, name))
            }
            Source::Container { url, token, token_file } => {
                let from_file = token_file.as_deref().map(read_token).transpose()?;
                let mut request = Request::new(Method::GET, url.clone());
                request.headers.extend(from_file.or(token.clone()).map(|it| ("authorization", it)));
                Lease::from_json(&self.ask(&request, call)?)
            }
            Source::Instance(service) => {
                let call = &FileCall::new(call.timeout.min(INSTANCE_TIMEOUT), call.cancel.clone());
                let ask = |method, path: &str, header| {
                    let mut request = Request::new(method, service.clone());
                    request.url.set_path(path);
                    request.headers.push(header);
                    request.body = (request.method == Method::PUT).then_some(&[]);
                    self.ask(&request, call)
                };
                let lifetime = ("x-aws-ec2-metadata-token-ttl-seconds", "60".into());
                let token = ask(Method::PUT, "/latest/api/token", lifetime)?;
                let token = ("x-aws-ec2-metadata-token", token);
                let roles = "/latest/meta-data/iam/security-credentials/";
                let role = ask(Method::GET, roles, token.clone())?;
                Lease::from_json(&ask(Method::GET, &format!("{roles}{role}"), token)?)
            }
        }
    }

    fn ask(&self, request: &Request, call: &FileCall) -> io::Result<String> {
        retry(call, || {
            let answer = self.client.send(request, call)?;
            let text = String::from_utf8_lossy(&answer.body);
            if answer.status == 200 {
                return Ok(text.trim().to_owned());
            }
            let code = plain(&xml::text(&text, "Code").unwrap_or_default());
            let problem = format!("{} {code}", answer.summary()).trim_end().to_owned();
            Err(match &*code {
                "Throttling" | "IDPCommunicationError" => answer.busy(problem),
                _ => answer.failure(problem),
            })
        })
    }
}

impl Source {
    fn new(settings: &Settings, sts: &str) -> io::Result<Self> {
        let url = |name: &str, text: &str| {
            (Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")))
                .ok_or_else(|| bad_setting(format!("{name} does not give a valid web address")))
        };
        let url_or = |name, usual: &str| url(name, settings.get(name).as_deref().unwrap_or(usual));
        let container = |url| Self::Container {
            url,
            token: settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
            token_file: settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
        };
        let [relative, full] =
            ["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"];

        if let Some(token_file) = settings.get("AWS_WEB_IDENTITY_TOKEN_FILE") {
            let role = settings.get("AWS_ROLE_ARN").ok_or_else(|| {
                bad_setting("AWS_WEB_IDENTITY_TOKEN_FILE is set, so AWS_ROLE_ARN must be too")
            })?;
            let session = settings.get("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "rangekv".into());
            let sts = url_or("AWS_ENDPOINT_URL_STS", sts)?;
            Ok(Self::WebIdentity { sts, role, session, token_file })
        } else if let Some(path) = settings.get(relative) {
            let path = path.trim_start_matches('/');
            Ok(container(url(relative, &format!("{CONTAINER_SERVICE}/{path}"))?))
        } else if let Some(address) = settings.get(full) {
            let url = url(full, &address)?;
            if !is_safe_for_keys(&url) {
                return Err(bad_setting(format!(
                    "{full} must have https://, or name this machine or the service of ECS or EKS"
                )));
            }
            Ok(container(url))
        } else if (settings.get("AWS_EC2_METADATA_DISABLED"))
            .is_some_and(|it| it.eq_ignore_ascii_case("true"))
        {
            Err(bad_setting(format!("there are no keys for S3; {SET_KEYS}")))
        } else {
            Ok(Self::Instance(url_or("AWS_EC2_METADATA_SERVICE_ENDPOINT", INSTANCE_SERVICE)?))
        }
    }
}

fn is_safe_for_keys(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        _ => false,
    };
    url.scheme() == "https"
        || is_loopback
        || CONTAINER_HOSTS.contains(&url.host_str().unwrap_or_default())
}

/// It is read each time, since the cluster replaces it.
fn read_token(path: &str) -> io::Result<String> {
    match std::fs::read_to_string(path) {
        Ok(token) => Ok(token.trim().to_owned()),
        Err(error) => Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("cannot read the token file {path}: {error}"),
        )),
    }
}

impl Lease {
    fn from_json(text: &str) -> io::Result<Self> {
        let json: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
        Self::new("Token", |name| Some(json.get(name)?.as_str()?.to_owned()))
    }

    fn new(token_name: &str, field: impl Fn(&str) -> Option<String>) -> io::Result<Self> {
        let field =
            |name| field(name).ok_or_else(|| bad_answer(format!("the answer has no {name}")));
        let (id, secret) = (field("AccessKeyId")?, field("SecretAccessKey")?);
        let keys = Credentials::new_with_token(id, secret, field(token_name)?);
        let expires = (field("Expiration")?.parse())
            .map_err(|_| bad_answer("the answer's Expiration is not a time"))?;
        Ok(Self { keys, expires, fetched: Timestamp::now() })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::TcpListener;
    use std::thread::{self, JoinHandle};

    use rangekv::Cancel;

    use super::*;

    const LATER: &str = "2999-01-01T00:00:00Z";

    fn json(id: &str, expires: &str) -> String {
        let rest = r#""SecretAccessKey": "secret", "Token": "token""#;
        format!(r#"{{"AccessKeyId": "{id}", {rest}, "Expiration": "{expires}"}}"#)
    }

    /// A server on loopback that gives these answers in turn, and then the requests that it got.
    fn serve(answers: Vec<String>) -> (Url, JoinHandle<Vec<String>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        let answer = move |body: String| {
            let (mut stream, mut request) =
                (BufReader::new(listener.accept().unwrap().0), String::new());
            while stream.read_line(&mut request).unwrap() > 2 {}
            let length = request.lines().find_map(|it| it.strip_prefix("content-length: "));
            let length = length.map_or(0, |it| it.parse().unwrap());
            stream.by_ref().take(length).read_to_string(&mut request).unwrap();
            write!(stream.get_mut(), "HTTP/1.0 200 OK\r\n\r\n{body}").unwrap();
            request
        };
        (url, thread::spawn(move || answers.into_iter().map(answer).collect()))
    }

    fn role(source: Source) -> Role {
        let client = Client::without_proxy(&Settings::new()).unwrap();
        Role { source, client, lease: Mutex::default() }
    }

    fn key_id(role: &Role) -> String {
        role.keys(&FileCall::new(Duration::from_secs(30), Cancel::new())).unwrap().key().into()
    }

    #[test]
    fn an_instance_asks_with_a_token_and_keeps_its_keys() {
        let (url, server) = serve(vec!["pass".into(), "backup\n".into(), json("one", LATER)]);
        let role = role(Source::Instance(url));
        assert_eq!([key_id(&role), key_id(&role)], ["one", "one"]);
        let requests = server.join().unwrap();
        assert!(requests[0].starts_with("PUT /latest/api/token "));
        assert!(requests[2].starts_with("GET /latest/meta-data/iam/security-credentials/backup "));
        assert!(requests[2].contains("x-aws-ec2-metadata-token: pass\r\n"));
    }

    #[test]
    fn keys_are_renewed_and_serve_on_if_that_fails() {
        let soon = (Timestamp::now() + SignedDuration::from_mins(4)).to_string();
        let (url, server) = serve(vec![json("one", &soon), "down".into(), json("two", LATER)]);
        let role = role(Source::Container { url, token: Some("pass".into()), token_file: None });
        for id in ["one", "one", "two"] {
            assert_eq!([key_id(&role), key_id(&role)], [id, id]);
            role.lease.lock().unwrap().as_mut().unwrap().fetched -= RENEW_PAUSE;
        }
        assert!(server.join().unwrap()[0].contains("authorization: pass\r\n"));
    }

    #[test]
    fn a_web_identity_is_traded_for_keys() {
        let (sts, server) = serve(vec![format!(
            "<Credentials><AccessKeyId>one</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
             <SessionToken>t</SessionToken><Expiration>{LATER}</Expiration></Credentials>"
        )]);
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "a+b\n").unwrap();
        let (token_file, session) = (file.path().display().to_string(), "s".into());
        let source = Source::WebIdentity { sts, role: "arn:r".into(), session, token_file };
        assert_eq!(key_id(&role(source)), "one");
        let form = "&RoleArn=arn%3Ar&RoleSessionName=s&WebIdentityToken=a%2Bb";
        assert!(server.join().unwrap()[0].ends_with(form));
    }
}
