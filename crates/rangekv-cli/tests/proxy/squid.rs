//! A device leaves its network through Squid.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::process::{Process, free_port, succeed, wait_for};
use crate::site::{Site, assert_fails, loopback};

#[test]
#[ignore = "needs Squid and nginx; run .ci/servers"]
fn a_device_honours_https_proxy_and_no_proxy() {
    let (site, port) = (Site::new(), free_port());
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"), start_squid(&site, port));
    let sync = |changes: &[(&str, &str)]| {
        let mut command = site.sync(changes);
        command.env("HTTPS_PROXY", format!("http://{}", loopback(port)));
        command
    };

    site.folder.ok(&["put", "phone.rkv", "user/ada/note", "milk"]);
    succeed(&mut sync(&[("127.0.0.1", "localhost")]));
    assert_eq!(site.folder.ok(&["scan", "hub.rkv"]), "user/ada/note\tmilk\n");
    let tunnel = format!("CONNECT localhost:{} 200", site.nginx_port);
    wait_for("Squid to log the tunnel", || site.text("tunnels.log").contains(&tunnel));

    // Squid allows no tunnel to the hub's own port, so only a device that goes round it gets there.
    let hub = format!("ws://{}", loopback(site.hub_port));
    let direct = [(&*site.url(""), &*hub), ("--ca-file ca.pem", "")];
    assert_fails(&mut sync(&direct), &["status 403", "allows no tunnel", "NO_PROXY"]);
    succeed(sync(&direct).env("NO_PROXY", "127.0.0.1"));
}

/// It allows tunnels to nginx alone. Its one name comes from a file, so it asks no name server.
fn start_squid(site: &Site, port: u16) -> Process {
    let [hosts, log] = ["hosts", "tunnels.log"].map(|name| site.folder.path(name));
    for (file, text) in [(&hosts, "127.0.0.1 localhost\n"), (&log, "")] {
        fs::write(file, text).unwrap();
        // If root starts it, it goes on as another user.
        fs::set_permissions(file, Permissions::from_mode(0o666)).unwrap();
    }
    let (hosts, log, nginx_port) = (hosts.display(), log.display(), site.nginx_port);
    let configuration = format!(
        "http_port 127.0.0.1:{port}
         acl nginx port {nginx_port}
         http_access allow CONNECT nginx to_localhost
         http_access deny all
         visible_hostname localhost
         hosts_file {hosts}
         dns_nameservers 127.0.0.1
         udp_incoming_address 127.0.0.1
         pinger_enable off
         logformat tunnels %rm %ru %>Hs
         access_log stdio:{log} tunnels
         cache_log /dev/null
         netdb_filename none
         pid_filename none
         shutdown_lifetime 0 seconds\n"
    );
    site.folder.write("squid.conf", configuration);
    let mut command = site.program("squid");
    // The name keeps its shared memory apart from that of any other Squid.
    command.args(["-N", "-d1", "-n", &format!("rangekv{port}"), "-f", "squid.conf"]);
    Process::start(&mut command, site.folder.path("squid.log")).listening_on(port)
}
