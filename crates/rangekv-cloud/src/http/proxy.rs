//! The proxies that the environment names. `NO_PROXY` means the same as for a `ws://` peer.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use ureq::{Proxy, ProxyProtocol};
use url::Url;

use crate::error::bad_setting;
use crate::settings::Settings;

/// A proxy, or the name of a variable that has none. That is an error only for a host that needs it.
type Named = Result<Proxy, &'static str>;

#[derive(Default)]
pub(super) struct Proxies {
    for_http: Option<Named>,
    for_https: Option<Named>,
    exempt: String,
}

impl Proxies {
    pub fn new(settings: &Settings) -> Self {
        let named = |names: [&'static str; 2]| {
            let (name, address) = settings.first(&names)?;
            let is_http =
                |it: &Proxy| matches!(it.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
            Some(Proxy::new(&address).ok().filter(is_http).ok_or(name))
        };
        Self {
            for_http: named(["http_proxy", "HTTP_PROXY"]),
            for_https: named(["https_proxy", "HTTPS_PROXY"]),
            exempt: settings.first(&["no_proxy", "NO_PROXY"]).unwrap_or_default().1,
        }
    }

    pub fn to(&self, target: &Url) -> io::Result<Option<&Proxy>> {
        let named = if target.scheme() == "https" { &self.for_https } else { &self.for_http };
        let named = named.as_ref().filter(|_| !is_listed(target, &self.exempt));
        // The address may have a password, so no error repeats it.
        named.map(Result::as_ref).transpose().map_err(|name| {
            bad_setting(format!(
                "{name} is not the address of an HTTP proxy; write http://[USER:PASSWORD@]HOST:PORT"
            ))
        })
    }
}

/// Whether a list as in `NO_PROXY` covers `target`. No name is resolved for this.
fn is_listed(target: &Url, list: &str) -> bool {
    let name = target.host_str().unwrap_or_default().trim_matches(['[', ']', '.']);
    let address = name.parse::<IpAddr>().ok();
    let covers = |entry: &str| match (address, entry.parse::<IpNet>()) {
        (Some(address), Ok(network)) => network.contains(&address),
        (Some(address), _) => entry.trim_matches(['[', ']']).parse() == Ok(address),
        (None, _) => {
            let domain = entry.trim_start_matches('*').trim_matches('.').to_ascii_lowercase();
            name.strip_suffix(&domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
    };
    let port = format!(":{}", target.port_or_known_default().unwrap_or_default());
    (list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty()))
        .any(|entry| entry == "*" || covers(entry) || entry.strip_suffix(&port).is_some_and(covers))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_networks_and_ports() {
        let listed = |host, list| is_listed(&format!("https://{host}").parse().unwrap(), list);
        for list in ["*", "a, example.org", ".example.org", "files.example.org:443"] {
            assert!(listed("Files.example.org", list), "{list}");
        }
        for list in ["", ".", "ample.org", "example.org:80", "0.0.0.0/0"] {
            assert!(!listed("files.example.org", list), "{list}");
        }
        assert!(listed("10.1.2.3:7", "10.0.0.0/8") && !listed("10.1.2.3:7", "2.3"));
        assert!(["::1", "[0::1]:7", "::/64"].iter().all(|it| listed("[::1]:7", it)));
    }
}
