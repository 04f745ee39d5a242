//! Each scheme goes through its own proxy, unless the host is exempt.

use std::io::ErrorKind::{InvalidInput, PermissionDenied};

use rangekv::ArchiveFiles;
use rangekv_cloud::StaticHost;

use crate::mock::Mock;
use crate::support::{assert_fails, call, isolated};

#[test]
fn http_is_forwarded_by_the_proxy_for_http() {
    let (origin, proxy) = (Mock::answering(200, "", "origin"), Mock::answering(200, "", "proxy"));
    let read = |name, address: &str, exempt| {
        let settings = isolated().variable(name, address).variable("NO_PROXY", exempt);
        StaticHost::new(&origin.url(), &settings)?.read("latest", None, &call()).map(|it| it.1)
    };
    assert_eq!(read("HTTP_PROXY", &proxy.url(), "").unwrap(), b"proxy");
    assert_eq!(proxy.requests()[0].action(), format!("GET {}/latest", origin.url()));
    assert_eq!(read("HTTP_PROXY", &proxy.url(), "127.0.0.0/8").unwrap(), b"origin");
    assert_eq!(read("HTTPS_PROXY", &proxy.url(), "").unwrap(), b"origin");
    let socks = format!("socks5://a:made-up@{}", proxy.address);
    assert_fails(read("HTTP_PROXY", &socks, ""), InvalidInput, "not the address of an HTTP proxy");
}

#[test]
fn https_asks_for_a_tunnel() {
    let (origin, proxy) = (Mock::answering(200, "", ""), Mock::answering(407, "", ""));
    let settings = isolated().variable("HTTPS_PROXY", format!("ada:made-up@{}", proxy.address));
    let host = StaticHost::new(&format!("https://{}", origin.address), &settings).unwrap();
    assert_fails(host.read("latest", None, &call()), PermissionDenied, "407");
    let request = &proxy.requests()[0];
    assert_eq!(request.action(), format!("CONNECT {}", origin.address));
    assert_eq!(request.header("proxy-authorization"), Some("Basic YWRhOm1hZGUtdXA="));
}
