//! A static host of nginx, which compresses whatever a client lets it.

use std::io::ErrorKind::{InvalidData, PermissionDenied};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use rangekv::ArchiveFiles;
use rangekv_cloud::{Settings, StaticHost};

use crate::contract::{check_reads, samples};
use crate::site::{Site, free_address};
use crate::support::{assert_fails, call, isolated};

struct Nginx {
    site: Site,
    plain: String,
    secure: String,
    self_signed: String,
}

impl Nginx {
    fn start() -> Self {
        let mut site = Site::new();
        let [plain, secure, self_signed] = [(); 3].map(|()| free_address());
        for (name, bytes) in samples() {
            site.write(&format!("www/my notes/{name}"), bytes);
        }
        site.write("users", "ada:{PLAIN}p@ss\n");
        // These paths are built in, and only root may make them.
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = kinds.map(|kind| format!("{kind}_temp_path {kind};")).concat();
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                {paths} access_log off; root www; gzip on; gzip_types *; gzip_min_length 1;
                server {{
                    listen {plain}; listen {secure} ssl;
                    ssl_certificate host.pem; ssl_certificate_key host.key;
                    location /up/ {{ rewrite ^/up/(.*) https://{secure}/my%20notes/$1 permanent; }}
                    location /down/ {{ return 302 http://{plain}/my%20notes/latest; }}
                    location /private/ {{
                        alias 'www/my notes/'; auth_basic notes; auth_basic_user_file users;
                    }}
                }}
                server {{
                    listen {self_signed} ssl; ssl_certificate own.pem; ssl_certificate_key own.key;
                }}
            }}"
        );
        site.write("nginx.conf", configuration);
        let mut command = site.command("nginx");
        command.arg("-p").arg(site.path("")).args(["-c", "nginx.conf", "-e", "stderr"]);
        site.start(&mut command, &self_signed);
        Self { site, plain, secure, self_signed }
    }

    fn trusting(&self, file: &str) -> Settings {
        isolated().ca_file(self.site.path(file))
    }
}

fn latest(address: &str, settings: &Settings) -> io::Result<(u64, Vec<u8>)> {
    StaticHost::new(address, settings)?.read("latest", None, &call())
}

#[test]
#[ignore = "needs nginx"]
fn a_static_host_keeps_the_contract_with_and_without_tls() {
    let nginx = Nginx::start();
    for address in [
        format!("http://{}/my notes", nginx.plain),
        format!("https://{}/my%20notes/", nginx.secure),
        format!("http://{}/up", nginx.plain),
        format!("https://ada:p%40ss@{}/private", nginx.secure),
    ] {
        check_reads(&StaticHost::new(&address, &nginx.trusting("ca.pem")).unwrap());
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_certificate_must_be_trusted_and_for_the_host() {
    let nginx = Nginx::start();
    let url = |address: &str| format!("https://{address}/my notes");
    let (ca, own) = (nginx.trusting("ca.pem"), nginx.trusting("own.pem"));
    latest(&url(&nginx.self_signed), &own).unwrap();
    for (address, settings, words) in [
        (&nginx.secure, &isolated(), "not from a trusted authority"),
        (&nginx.secure, &own, "not from a trusted authority"),
        (&nginx.self_signed, &ca, "not from a trusted authority"),
        (&nginx.secure.replace("127.0.0.1", "localhost"), &ca, "for another name"),
        (&nginx.self_signed.replace("127.0.0.1", "localhost"), &own, "for another name"),
        (&nginx.plain, &ca, "does not speak TLS"),
    ] {
        assert_fails(latest(&url(address), settings), InvalidData, words);
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_redirect_out_of_tls_and_a_missing_password_are_explained() {
    let nginx = Nginx::start();
    let read =
        |path| latest(&format!("https://{}/{path}", nginx.secure), &nginx.trusting("ca.pem"));
    assert_fails(read("down"), InvalidData, "from https:// to http://");
    assert_fails(read("private"), PermissionDenied, "put USER:PASSWORD@");
}

#[test]
#[ignore = "needs nginx"]
fn tls_goes_through_one_tunnel_of_a_proxy() {
    let (nginx, proxy) = (Nginx::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let settings =
        nginx.trusting("ca.pem").variable("HTTPS_PROXY", proxy.local_addr().unwrap().to_string());
    let mut origin = TcpStream::connect(&nginx.secure).unwrap();
    let tunnel = thread::spawn(move || {
        let mut client = proxy.accept().unwrap().0;
        let mut from_client = BufReader::new(client.try_clone().unwrap());
        while from_client.read_line(&mut String::new()).unwrap() > 2 {}
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let mut to_origin = origin.try_clone().unwrap();
        thread::spawn(move || io::copy(&mut origin, &mut client));
        thread::spawn(move || io::copy(&mut from_client, &mut to_origin));
    });
    check_reads(
        &StaticHost::new(&format!("https://{}/my notes", nginx.secure), &settings).unwrap(),
    );
    assert!(tunnel.is_finished());
}
