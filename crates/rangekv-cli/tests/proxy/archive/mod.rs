//! The whole command with archives in a real bucket and on a real static host. nginx serves the one and
//! stands before the other, so that its log counts the requests.

mod bucket;
mod history;
mod static_host;

use std::fs;

use serde_json::Value;

use crate::process::{Process, succeed, wait_for};
use crate::site::{Site, loopback};

const KEY_ID: &str = "made-up-id";
const SECRET_KEY: &str = "made-up-secret";

/// nginx on the site's port, and the commands that reach it.
struct Host {
    _nginx: Process,
    site: Site,
    url: String,
}

impl Host {
    /// `directives` go in the one server block.
    fn start(site: Site, scheme: &str, directives: &str) -> Self {
        let (address, tls) =
            (loopback(site.nginx_port), if scheme == "https" { "ssl" } else { "" });
        // These paths are built in, and only root may make them.
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = kinds.map(|kind| format!("{kind}_temp_path {kind};")).concat();
        let nginx = site.start_nginx_with(&format!(
            "master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                {paths} log_format short '$request_method $status $body_bytes_sent $request_uri';
                access_log requests.log short;
                server {{
                    listen {address} {tls};
                    ssl_certificate fullchain.pem; ssl_certificate_key privkey.pem;
                    location = /mark {{ return 204; }}
                    {directives}
                }}
            }}"
        ));
        Self { _nginx: nginx, site, url: format!("{scheme}://{address}") }
    }

    /// It has none of the developer's settings, and looks for no keys but the made-up ones.
    fn command(&self, line: &str) -> std::process::Command {
        let line = line.replace("HOST", &self.url);
        let mut command = self.site.folder.command(&Vec::from_iter(line.split_whitespace()));
        command.env_clear().env("HOME", self.site.folder.path("")).envs([
            ("AWS_ENDPOINT_URL", self.url.as_str()),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ]);
        command
    }

    /// Runs commands that semicolons separate. Each must exit 0. Gives their standard output.
    #[track_caller]
    fn ok(&self, script: &str) -> String {
        script.split(';').map(|line| succeed(&mut self.command(line))).collect()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The lines that a command adds to the log.
    fn requests(&self, line: &str) -> Vec<String> {
        self.take_log();
        self.ok(line);
        self.take_log()
    }

    /// nginx logs a request after its answer, so a request of our own marks the end.
    fn take_log(&self) -> Vec<String> {
        self.site.get(&format!("{}/mark", self.url));
        wait_for("the log", || self.site.text("requests.log").contains(" /mark\n"));
        let log = self.site.text("requests.log");
        self.site.folder.write("requests.log", "");
        log.lines().filter(|line| !line.ends_with(" /mark")).map(Into::into).collect()
    }

    #[track_caller]
    fn assert_idle(&self, line: &str) {
        let requests = self.requests(line);
        let only_reads = requests.iter().all(|request| request.starts_with("GET "));
        assert!(only_reads && (1..=3).contains(&requests.len()), "{line}: {requests:#?}");
    }

    /// Gives the store a value of 20 MB that does not compress.
    fn put_large(&self, store: &str, key: &str) {
        let mut value = vec![0; 20_000_000];
        fastrand::Rng::with_seed(1).fill(&mut value);
        self.open(store).insert(key, value).unwrap();
    }

    fn open(&self, store: &str) -> rangekv::Store {
        rangekv::Store::open(self.site.folder.path(store)).unwrap()
    }

    fn files_in(&self, folder: &str) -> Vec<std::path::PathBuf> {
        fs::read_dir(self.site.folder.path(folder)).unwrap().map(|it| it.unwrap().path()).collect()
    }
}
