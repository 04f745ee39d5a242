//! The proxy through which a client's network lets it out, as the environment names it.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

use super::upgrade::Host;
use crate::error::{LinkError, Result};

pub(super) struct Proxy {
    pub host: Host,
    pub is_secure: bool,
    /// The user and password, for `Proxy-Authorization`.
    pub credentials: Option<String>,
}

impl Proxy {
    /// RFC 6455 has a `ws://` client use the proxy for HTTPS too, as that one allows tunnels.
    pub fn to(target: &Host) -> Result<Option<Self>> {
        let Some((name, address)) = variable(["https_proxy", "HTTPS_PROXY"]) else {
            return Ok(None);
        };
        if variable(["no_proxy", "NO_PROXY"]).is_some_and(|(_, list)| is_listed(target, &list)) {
            return Ok(None);
        }
        // The address may have a password, so no error repeats it.
        let refuse =
            |problem: &str| LinkError::Setting { what: name.into(), problem: problem.into() };
        Ok(Some(Self::parse(address.trim()).map_err(refuse)?))
    }

    fn parse(address: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = address.split_once("://").unwrap_or(("http", address));
        let is_secure = match &*scheme.to_ascii_lowercase() {
            "http" => false,
            "https" => true,
            _ => {
                return Err(
                    "names a kind of proxy that is not supported; it must be http:// or https://",
                );
            }
        };
        let (user, host) = rest.rsplit_once('@').map_or((None, rest), |it| (Some(it.0), it.1));
        let host = Host::parse(host.trim_end_matches('/'), is_secure)
            .ok_or("is not a proxy's address; write http://[USER:PASSWORD@]HOST:PORT")?;
        let credentials = user.map(|user| {
            let mut both = Vec::from_iter(percent_decode_str(user));
            both.extend((!user.contains(':')).then_some(b':'));
            BASE64_STANDARD.encode(both)
        });
        Ok(Self { host, is_secure, credentials })
    }
}

/// The first of the variables that is set and not empty.
fn variable(names: [&'static str; 2]) -> Option<(&'static str, String)> {
    let value = |name| Some((name, std::env::var_os(name)?.to_string_lossy().into_owned()));
    names.into_iter().filter_map(value).find(|(_, value)| !value.trim().is_empty())
}

/// Whether a list as in `NO_PROXY` covers `target`. No name is resolved for this.
fn is_listed(target: &Host, list: &str) -> bool {
    let (name, address) = (target.name.trim_end_matches('.'), target.name.parse::<IpAddr>().ok());
    let covers = |entry: &str| match (address, entry.parse::<IpNet>()) {
        (Some(address), Ok(network)) => network.contains(&address),
        (Some(address), _) => entry.trim_matches(['[', ']']).parse() == Ok(address),
        (None, _) => {
            let domain = entry.trim_start_matches('*').trim_matches('.').to_ascii_lowercase();
            name.strip_suffix(&domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
    };
    let port = format!(":{}", target.port);
    (list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty()))
        .any(|entry| entry == "*" || covers(entry) || entry.strip_suffix(&port).is_some_and(covers))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_networks_and_ports() {
        let listed = |target, list| is_listed(&Host::parse(target, true).unwrap(), list);
        for list in ["*", "a, example.org", ".example.org", "*.EXAMPLE.org.", "hub.example.org:443"]
        {
            assert!(listed("Hub.example.org", list), "{list}");
        }
        for list in ["", ",", ".", "ample.org", "a.hub.example.org", "example.org:80", "0.0.0.0/0"]
        {
            assert!(!listed("hub.example.org", list), "{list}");
        }
        assert!(["10.0.0.0/8", "10.1.2.3", "10.1.2.3:7"].iter().all(|it| listed("10.1.2.3:7", it)));
        assert!(!["10.0.0.0/16", "2.3", "10.1.2.3:8"].iter().any(|it| listed("10.1.2.3:7", it)));
        assert!(["::1", "[::1]", "[0::1]:7", "::/64"].iter().all(|it| listed("[::1]:7", it)));
    }

    #[test]
    fn an_address_may_lack_its_scheme_and_have_a_password() {
        let parse = |text| Proxy::parse(text).map(|it| (it.host.to_string(), it.credentials));
        assert_eq!(parse("proxy:3128/"), Ok(("proxy:3128".into(), None)));
        let credentials = Some(BASE64_STANDARD.encode("ada:p@s/s@"));
        assert_eq!(parse("HTTPS://ada:p%40s/s@@proxy"), Ok(("proxy:443".into(), credentials)));
        assert!(
            ["socks5://proxy:1", "http://", "proxy:port", "a b"]
                .iter()
                .all(|it| parse(it).is_err())
        );
    }
}
