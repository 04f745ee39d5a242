//! HTTP for both kinds of place. `ureq` speaks it, over sockets of ours that heed a call's limits.
//!
//! No lock that calls share is ever waited for, and a connection is used only by the process that made
//! it. That is what lets a child of `fork` go on.

mod answer;
mod proxy;
mod retry;
mod socket;
mod tls;

use std::io::{self, ErrorKind, Read};
use std::sync::Mutex;

use rangekv::{FileCall, Roots};
use ureq::http::{Method, Request as Head};
use ureq::unversioned::transport::{ConnectProxyConnector, Connector};
use ureq::{Agent, Proxy};
use url::Url;

pub(crate) use self::answer::{Answer, range_header};
use self::proxy::Proxies;
pub(crate) use self::retry::{Failure, retry};
use self::socket::{Limits, Network};
use self::tls::TlsConnector;
use crate::error::{bad_answer, bad_setting, plain};
use crate::settings::Settings;

const MAX_IDLE_LINKS: usize = 16;
/// How much is read of an answer that is no success.
const MAX_COMPLAINT_BYTES: u64 = 64 << 10;

pub(crate) struct Request<'a> {
    pub method: Method,
    pub url: Url,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<&'a [u8]>,
}

impl Request<'_> {
    pub fn new(method: Method, url: Url) -> Self {
        Self { method, url, headers: Vec::new(), body: None }
    }
}

pub(crate) struct Client {
    roots: Option<Roots>,
    proxies: Proxies,
    idle: Mutex<Vec<Link>>,
}

/// Connections that are kept open, and serve one call at a time.
struct Link {
    agent: Agent,
    limits: Limits,
    process: u32,
}

impl Client {
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let roots = settings.ca_file.as_deref().map(Roots::read).transpose();
        let roots = roots.map_err(|error| bad_setting(error.to_string()))?;
        Ok(Self { roots, proxies: Proxies::new(settings), idle: Mutex::default() })
    }

    /// The same, for hosts that only this machine can reach.
    pub fn without_proxy(settings: &Settings) -> io::Result<Self> {
        Ok(Self { proxies: Proxies::default(), ..Self::new(settings)? })
    }

    /// Makes one request, follows no redirect, and gives the answer whatever its status.
    pub fn send(&self, request: &Request, call: &FileCall) -> Result<Answer, Failure> {
        let proxy = self.proxies.to(&request.url)?;
        let host = host_and_port(&request.url);
        let host = if proxy.is_some() { format!("{host} through the proxy") } else { host };
        let link = self.take_link(proxy, call);
        let answer = exchange(&link.agent, request).map_err(|it| explain(it, &host, call))?;
        if let Ok(mut idle) = self.idle.try_lock()
            && idle.len() < MAX_IDLE_LINKS
        {
            idle.push(link);
        }
        Ok(answer)
    }

    fn take_link(&self, proxy: Option<&Proxy>, call: &FileCall) -> Link {
        let process = std::process::id();
        if let Ok(mut idle) = self.idle.try_lock() {
            idle.retain(|link| link.process == process);
            if let Some(at) = idle.iter().rposition(|link| link.agent.config().proxy() == proxy) {
                let link = idle.remove(at);
                link.limits.set(call);
                return link;
            }
        }
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(proxy.cloned())
            .accept_encoding("identity")
            .user_agent(concat!("rangekv/", env!("CARGO_PKG_VERSION")))
            .build();
        let limits = Limits::new(call);
        let connector =
            ().chain(ConnectProxyConnector::default())
                .chain(Network(limits.clone()))
                .chain(TlsConnector(self.roots.clone()));
        let agent = Agent::with_parts(config, connector, Network(limits.clone()));
        Link { agent, limits, process }
    }
}

fn host_and_port(url: &Url) -> String {
    url[url::Position::BeforeHost..url::Position::AfterPort].to_owned()
}

fn exchange(agent: &Agent, request: &Request) -> Result<Answer, ureq::Error> {
    let mut head = Head::builder().method(&request.method).uri(request.url.as_str());
    for (name, value) in &request.headers {
        head = head.header(*name, value);
    }
    let (head, body) = match request.body {
        Some(bytes) => agent.run(head.body(bytes)?)?,
        None => agent.run(head.body(())?)?,
    }
    .into_parts();

    let mut bytes = Vec::new();
    if head.status.is_success() {
        let limit = FileCall::MAX_FILE_BYTES;
        let promised = body.content_length().unwrap_or(0);
        if promised <= limit {
            bytes.reserve_exact(promised as usize);
            body.into_reader().take(limit + 1).read_to_end(&mut bytes)?;
        }
        if promised.max(bytes.len() as u64) > limit {
            return Err(ureq::Error::BodyExceedsLimit(limit));
        }
    } else {
        // Only the body tells a missing bucket from a missing file, so it must not be cut unnoticed.
        body.into_reader().take(MAX_COMPLAINT_BYTES).read_to_end(&mut bytes)?;
    }
    Ok(Answer { status: head.status, headers: head.headers, body: bytes })
}

/// Says why `host` gave no answer. Some of `ureq`'s errors quote the URL, which may be signed.
fn explain(error: ureq::Error, host: &str, call: &FileCall) -> Failure {
    use ureq::Error::{BadUri, BodyExceedsLimit, BodyStalled, ConnectProxyFailed, Http, Io, Other};
    let broken = |kind, problem: String| Failure::Connection(io::Error::new(kind, problem));
    if let Err(cancelled) = socket::check_cancel(&call.cancel) {
        return cancelled.into();
    }
    match error {
        Io(error) => match (tls::problem(&error), error.kind()) {
            (Some(problem), _) => bad_answer(format!("TLS with {host} failed: {problem}")).into(),
            (_, ErrorKind::TimedOut) => {
                let problem = format!("{host} was silent for {:?}", call.timeout);
                io::Error::new(ErrorKind::TimedOut, problem).into()
            }
            (_, kind @ ErrorKind::ConnectionRefused) => {
                broken(kind, format!("cannot connect to {host}: {error}"))
            }
            _ => broken(
                ErrorKind::ConnectionReset,
                format!("the connection to {host} broke: {error}"),
            ),
        },
        BodyStalled => {
            broken(ErrorKind::ConnectionReset, format!("the connection to {host} broke"))
        }
        ConnectProxyFailed(why) if why.contains("407") || why.contains("403") => {
            let problem = format!("may not reach {host}: {why}; check HTTPS_PROXY and NO_PROXY");
            io::Error::new(ErrorKind::PermissionDenied, problem).into()
        }
        ConnectProxyFailed(why) => {
            broken(ErrorKind::ConnectionRefused, format!("cannot connect to {host}: {why}"))
        }
        BodyExceedsLimit(_) => {
            bad_answer(format!("{host} sends more than 16 MiB, which no file of an archive has"))
                .into()
        }
        Http(_) | BadUri(_) => {
            bad_setting("the address is too long, or a setting has a character that HTTP forbids")
                .into()
        }
        Other(problem) => io::Error::other(format!("TLS with {host} failed: {problem}")).into(),
        other => {
            let why = plain(&other.to_string());
            bad_answer(format!("{host} does not answer in HTTP ({why}); check the scheme and port"))
                .into()
        }
    }
}
