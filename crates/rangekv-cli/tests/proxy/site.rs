//! A folder set up as the guide says, in which a hub, its proxy and its devices run.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::process::{Process, free_port, program, succeed, wait_for};
use crate::support::{Sandbox, json_lines};

/// Far above nginx's 60 seconds, so that the keep-alives of the sync itself are too rare for it.
const TIMEOUT: [&str; 2] = ["--timeout", "300"];

pub struct Site {
    pub folder: Sandbox,
    pub hub_port: u16,
    pub metrics_port: u16,
    pub nginx_port: u16,
}

impl Site {
    pub fn new() -> Self {
        let folder = Sandbox::new();
        // Servers that root starts go on as another user.
        fs::set_permissions(folder.path(""), Permissions::from_mode(0o755)).unwrap();
        folder.write("access.toml", from_guide("access.toml", &[]));
        folder.ok(&["keygen", "ada.key"]);
        folder.ok(&["keygen", "bob.key"]);
        folder.ok(&["put", "hub.rkv", "--tree", "settings", "currency", "EUR"]);
        let [hub_port, metrics_port, nginx_port] = [(); 3].map(|()| free_port());
        let site = Self { folder, hub_port, metrics_port, nginx_port };
        site.make_authority("ca");
        site.certify("IP:127.0.0.1,DNS:localhost");
        site
    }

    /// Makes `NAME.pem` and `NAME.key`.
    pub fn make_authority(&self, name: &str) {
        self.openssl_req(&format!("-subj /CN={name} -keyout {name}.key -out {name}.pem"));
    }

    /// Gives nginx a certificate for these names.
    pub fn certify(&self, names: &str) {
        self.openssl_req(&format!(
            "-subj /CN=hub -CA ca.pem -CAkey ca.key -keyout privkey.pem -out fullchain.pem \
             -addext subjectAltName={names} -addext basicConstraints=CA:FALSE"
        ));
    }

    fn openssl_req(&self, more: &str) {
        let common = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        succeed(self.program("openssl").args(common.split(' ')).args(more.split(' ')));
    }

    pub fn program(&self, name: &str) -> Command {
        let mut command = program(name);
        command.current_dir(self.folder.path(""));
        command
    }

    /// The text of a file, which is empty if the file is not there yet.
    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path(name)).unwrap_or_default()
    }

    pub fn start_hub(&self, more: &[&str]) -> Process {
        let [links, metrics] = [self.hub_port, self.metrics_port].map(loopback);
        let mut command = self.folder.command(&["serve", "hub.rkv", "--access", "access.toml"]);
        command.args(["--listen", &links, "--metrics-listen", &metrics, "--log-format", "json"]);
        let hub = Process::start(command.args(TIMEOUT).args(more), self.folder.path("hub.log"));
        self.await_event("listening");
        hub
    }

    /// The first event of this kind in the hub's log.
    #[track_caller]
    pub fn await_event(&self, kind: &str) -> Value {
        wait_for(kind, || !self.events(kind).is_empty());
        self.events(kind).remove(0)
    }

    pub fn events(&self, kind: &str) -> Vec<Value> {
        let log = self.text("hub.log");
        let whole_lines = log.rsplit_once('\n').map_or("", |(lines, _)| lines);
        json_lines(whole_lines).into_iter().filter(|event| event["event"] == kind).collect()
    }

    /// One of the guide's configurations, moved to this site's ports and folder.
    pub fn nginx_configuration(&self, name: &str) -> String {
        let here = self.folder.path("").display().to_string();
        let text = from_guide(
            name,
            &[
                ("listen 443", &format!("listen {}", loopback(self.nginx_port))),
                ("127.0.0.1:7400", &loopback(self.hub_port)),
                ("/run/", &here),
                ("/var/log/nginx/", &here),
                ("/etc/ssl/hub/", &here),
            ],
        );
        // These paths are built in, and only root may make them.
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = kinds.map(|kind| format!("{kind}_temp_path {here}{kind};\n")).concat();
        text.replace("\nhttp {\n", &format!("\nhttp {{\n{paths}"))
    }

    pub fn start_nginx(&self, name: &str) -> Process {
        self.start_nginx_with(&self.nginx_configuration(name))
    }

    pub fn start_nginx_with(&self, configuration: &str) -> Process {
        let listens = configuration.lines().filter(|line| line.trim().starts_with("listen "));
        assert_eq!(listens.map(|line| line.contains("127.0.0.1:")).collect::<Vec<_>>(), [true]);
        self.folder.write("nginx.conf", configuration);
        let mut command = self.program("nginx");
        command.arg("-p").arg(self.folder.path("")).args(["-c", "nginx.conf", "-g", "daemon off;"]);
        let nginx = Process::start(&mut command, self.folder.path("nginx.log"));
        // nginx writes this once it listens. A trial connection would show in the hub's log.
        wait_for("nginx to listen", || !self.text("nginx.pid").is_empty());
        nginx
    }

    pub fn url(&self, path: &str) -> String {
        format!("wss://{}{path}", loopback(self.nginx_port))
    }

    /// Ada's sync of `phone.rkv`, in which `changes` replace parts of the command line.
    pub fn sync(&self, changes: &[(&str, &str)]) -> Command {
        let url = self.url("/sync");
        let line = format!("sync phone.rkv {url} --secret-file ada.key --granted --ca-file ca.pem");
        let line = substitute(line, changes);
        let mut command = self.folder.command(&Vec::from_iter(line.split_whitespace()));
        command.args(TIMEOUT);
        for name in ["https_proxy", "HTTPS_PROXY", "no_proxy", "NO_PROXY"] {
            command.env_remove(name);
        }
        command
    }

    /// The body of a page that has the status 200.
    #[track_caller]
    pub fn get(&self, url: &str) -> String {
        let flags =
            "--disable --fail --silent --show-error --noproxy * --max-time 60 --cacert ca.pem";
        succeed(self.program("curl").args(flags.split(' ')).arg(url))
    }
}

pub fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The block that the guide has its reader save as `name`.
pub fn from_guide(name: &str, changes: &[(&str, &str)]) -> String {
    let guide = fs::read_to_string(in_repository("docs/guides/hub.md")).unwrap();
    let (_, rest) = guide.split_once(&format!("\n# Save as {name}\n")).expect(name);
    substitute(rest.split_once("```").unwrap().0.to_owned(), changes)
}

/// Each change must hit, or a test would run with a port or a path that is not its own.
pub fn substitute(text: String, changes: &[(&str, &str)]) -> String {
    changes.iter().fold(text, |text, (old, new)| {
        assert!(text.contains(old), "there is no {old:?} in:\n{text}");
        text.replace(old, new)
    })
}

/// Requires exit 2, with an error that has each of `words`.
#[track_caller]
pub fn assert_fails(command: &mut Command, words: &[&str]) {
    let output = command.output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{words:?} are not all in: {error}");
}
