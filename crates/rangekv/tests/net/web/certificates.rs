//! Which certificates a client takes.

use std::net::SocketAddr;

use rangekv::{Remote, ServerOptions, SyncOptions};
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair, date_time_ymd,
};

use super::proxies::{Proxy, ending_tls};
use crate::support::{assert_link_error, empty, secret, serve};

fn for_name(name: &str) -> CertificateParams {
    CertificateParams::new([name.to_owned()]).unwrap()
}

fn of_an_authority(mut params: CertificateParams) -> CertificateParams {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

fn expired(mut params: CertificateParams) -> CertificateParams {
    params.not_after = date_time_ymd(2001, 1, 1);
    params
}

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = of_an_authority(CertificateParams::default());
    params.distinguished_name.push(rcgen::DnType::OrganizationName, "tests");
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

fn trusting(proxy: &Proxy, file: impl AsRef<[u8]>) -> rangekv::Result<Remote> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ca.pem"), file).unwrap();
    Remote::websocket(&format!("wss://{}/sync", proxy.address), &secret())?
        .ca_file(folder.path().join("ca.pem"))
}

/// A proxy with a good certificate, and the way to the hub through it.
pub fn behind_tls(hub: SocketAddr) -> (Proxy, Remote) {
    let (issuer, key) = (authority(), KeyPair::generate().unwrap());
    let proxy = ending_tls(hub, &for_name("127.0.0.1").signed_by(&key, &issuer).unwrap(), &key);
    let remote = trusting(&proxy, issuer.pem()).unwrap();
    (proxy, remote)
}

#[test]
fn a_bad_certificate_is_named_and_not_tried_again() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (issuer, key) = (authority(), KeyPair::generate().unwrap());
    let signed = |params: CertificateParams| params.signed_by(&key, &issuer).unwrap();
    let own = |params| of_an_authority(params).self_signed(&key).unwrap();
    let try_it = |shown: &Certificate, trusted: Option<String>| {
        let proxy = ending_tls(server.local_addr(), shown, &key);
        let remote = trusting(&proxy, trusted.unwrap_or_else(|| shown.pem())).unwrap();
        let outcome = empty().reconcile_with(&remote, &SyncOptions::new().retries(3));
        assert_eq!(proxy.connections(), 1);
        outcome
    };
    let good = || for_name("127.0.0.1");
    try_it(&signed(good()), Some(issuer.pem())).unwrap();
    try_it(&own(good()), None).unwrap();
    try_it(&good().self_signed(&key).unwrap(), None).unwrap();
    for (shown, trusted, problem) in [
        (signed(good()), Some(authority().pem()), "not from a trusted authority"),
        (signed(for_name("hub.example")), Some(issuer.pem()), "for another name"),
        (signed(expired(good())), Some(issuer.pem()), "expired"),
        (own(good()), Some(issuer.pem()), "not from a trusted authority"),
        (own(for_name("hub.example")), None, "for another name"),
        (own(expired(good())), None, "expired"),
    ] {
        let error = try_it(&shown, trusted).unwrap_err();
        assert!(
            error.to_string().contains(problem) && error.stops_a_follower(),
            "{problem}: {error}"
        );
    }
}

#[test]
fn the_systems_roots_do_not_vouch_for_a_private_authority() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (proxy, _) = behind_tls(server.local_addr());
    let remote = Remote::websocket(&format!("wss://{}", proxy.address), &secret()).unwrap();
    assert_link_error!(empty().reconcile(&remote), Tls { .. });
}

#[test]
fn a_ca_file_survives_an_editor_and_a_bad_one_is_refused() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (issuer, key) = (authority(), KeyPair::generate().unwrap());
    let proxy = ending_tls(
        server.local_addr(),
        &for_name("127.0.0.1").signed_by(&key, &issuer).unwrap(),
        &key,
    );
    let pem = issuer.pem().replace('\r', "");
    let windows = format!("\u{feff}{}", pem.replace('\n', " \r\n"));
    for saved in [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        format!("# Société\n{}{}{}", key.serialize_pem(), authority().pem(), pem.trim_end())
            .into_bytes(),
    ] {
        empty().reconcile(&trusting(&proxy, saved).unwrap()).unwrap();
    }
    for saved in [&b""[..], issuer.der(), key.serialize_pem().as_bytes(), &pem.as_bytes()[..200]] {
        assert_link_error!(trusting(&proxy, saved), Setting { .. });
    }
}
