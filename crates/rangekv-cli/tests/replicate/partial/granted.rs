//! `--granted`, against a server with an access file.

use serde_json::{Value, json};

use super::{Shell, words};
use crate::fixtures::{Following, Running, eventually};

const OWN: &str = "{ prefix = 'ada/' }";
const OWN_AND_SETTINGS: &str = "{ prefix = 'ada/' }, { prefix = 'settings/' }";

struct Hub {
    shell: Shell,
    server: Running,
    /// The arguments by which the store `device` reaches it.
    job: String,
}

impl Hub {
    fn start() -> Self {
        let shell = Shell::after(&[
            "keygen ada.key",
            "put hub ada/1 v",
            "put hub bob/1 v",
            "put hub red/1 v",
            "put hub settings/1 v",
        ]);
        shell.0.write("access.toml", access(OWN_AND_SETTINGS, OWN));
        let (server, peer) = Running::listen(&shell.0, "hub", &["--access", "access.toml"]);
        Self { shell, server, job: format!("device {peer} --secret-file ada.key --granted") }
    }

    /// Flips a bit of `value`, once a compaction has left only one copy of it.
    fn damage_device(&self, value: &[u8]) {
        self.shell.ok("compact device");
        let mut bytes = self.shell.0.read("device");
        let at = bytes.windows(value.len()).position(|it| it == value).unwrap();
        bytes[at] ^= 1;
        self.shell.0.write("device", bytes);
    }

    fn set_access(&mut self, text: &str) {
        self.shell.0.write("access.toml", text);
        self.server.signal("HUP");
        while !self.server.next_line().contains("access.toml again") {}
    }

    #[track_caller]
    fn sync(&self, code: i32, flags: &str) -> Value {
        self.shell.json(code, format!("sync {} {flags}", self.job).trim_end())
    }
}

fn access(read: &str, write: &str) -> String {
    format!("[client.ada]\nsecret-file = 'ada.key'\nread = [{read}]\nwrite = [{write}]\n")
}

#[test]
fn each_range_moves_as_its_grants_allow() {
    let hub = Hub::start();
    let shell = &hub.shell;
    hub.sync(0, "");
    assert_eq!(shell.keys("device"), "ada/1 settings/1");
    shell.ok(&format!("diff {}", hub.job));
    shell.all(&["put device ada/2 v", "put device bob/2 v", "put device settings/2 v"]);
    let listed = shell.exits(1, &format!("diff {}", hub.job)).stdout;
    assert_eq!(listed, b"only_here\tada/2\nonly_here\tsettings/2\n");
    let report = hub.sync(0, "");
    assert_eq!([&report["sent"], &report["unsent"]], [1, 1]);
    assert_eq!(shell.keys("hub"), "ada/1 ada/2 bob/1 red/1 settings/1");
}

#[test]
fn a_scope_and_a_direction_narrow_it() {
    let hub = Hub::start();
    let shell = &hub.shell;
    hub.sync(0, "--prefix ada/ --prefix bob/");
    assert_eq!(shell.keys("device"), "ada/1");
    shell.ok("put device ada/2 v");
    let listed = shell.exits(1, &format!("sync {} --push --dry-run", hub.job)).stdout;
    assert_eq!(listed, b"only_here\tada/2\n");
    for (flags, moved) in [("--push", [1, 0]), ("--pull", [0, 1])] {
        let report = hub.sync(0, flags);
        assert_eq!([&report["sent"], &report["received"]], moved);
        assert_eq!(report["peers"][0]["lost_grants"], json!([]));
        shell.ok("put device ada/2 edited");
    }
}

#[test]
fn it_keeps_the_limit_on_deletes() {
    let hub = Hub::start();
    hub.sync(0, "");
    hub.shell.ok("del hub --all");
    assert_eq!(hub.sync(2, "--max-delete 1")["peers"][0]["refused_deletes"], 2);
    assert_eq!(hub.shell.keys("device"), "ada/1 settings/1");
    hub.sync(0, "--max-delete 2");
    assert_eq!(hub.shell.keys("device"), "");
}

#[test]
fn a_repair_fetches_what_is_granted() {
    let hub = Hub::start();
    let shell = &hub.shell;
    let rows: String = (0..2000).map(|it| format!("ada/{it:04},value-of-{it:04}\n")).collect();
    shell.0.write("rows.csv", format!("key,value\n{rows}"));
    shell.ok("import hub rows.csv --key key --value value");
    hub.sync(0, "");
    hub.damage_device(b"value-of-1000");
    shell.exits(1, "verify device");
    assert_eq!(hub.sync(0, "--repair")["repaired"].as_array().unwrap().len(), 1);
    shell.all(&["verify device", &format!("diff {}", hub.job)]);
}

#[test]
#[cfg_attr(windows, ignore = "there is no SIGHUP")]
fn a_sync_tells_of_a_lost_grant_and_of_a_revoked_secret() {
    let mut hub = Hub::start();
    hub.sync(0, "");
    hub.set_access(&access(OWN, OWN));
    let lost =
        json!({ "tree": "", "from": "settings/", "to": "settings0", "read": true, "write": false });
    assert_eq!(hub.sync(0, "")["peers"][0]["lost_grants"], json!([lost]));
    hub.set_access("");
    let error = hub.shell.exits(2, &format!("sync {}", hub.job)).stderr;
    assert!(error.contains("unknown or revoked"), "{error}");
    assert_eq!(hub.shell.keys("device"), "ada/1 settings/1");
}

#[test]
#[cfg_attr(windows, ignore = "there is no SIGHUP")]
fn a_follower_picks_up_a_new_grant_and_tells_of_a_lost_one() {
    let mut hub = Hub::start();
    let mut following = Following::start(&hub.shell.0, &words(&hub.job));
    following.until("live");
    assert_eq!(hub.shell.keys("device"), "ada/1 settings/1");

    let team = "{ prefix = 'red/' }";
    hub.set_access(&access(&format!("{OWN_AND_SETTINGS}, {team}"), &format!("{OWN}, {team}")));
    eventually(|| hub.shell.keys("device") == "ada/1 red/1 settings/1");
    hub.shell.ok("put device red/2 v");
    eventually(|| hub.shell.keys("hub").contains("red/2"));

    hub.set_access(&access(OWN_AND_SETTINGS, OWN));
    let mut lines =
        following.1.by_ref().map(|it| serde_json::from_str::<Value>(&it.unwrap()).unwrap());
    let lost = lines.find_map(|line| line.get("lost_grants").cloned()).unwrap();
    assert_eq!(
        lost,
        json!([{ "tree": "", "from": "red/", "to": "red0", "read": true, "write": true }])
    );
    hub.shell.all(&["del hub red/1", "put device settings/2 v", "put hub ada/2 v"]);
    eventually(|| hub.shell.keys("device") == "ada/1 ada/2 red/1 red/2 settings/1 settings/2");
    let (code, log) = following.stop();
    assert_eq!(code, Some(0));
    assert_eq!(log.matches(r#"may no longer read or write keys from "red/""#).count(), 1, "{log}");
}

#[test]
fn a_repair_keeps_to_the_grants_though_the_page_reaches_past_them() {
    let hub = Hub::start();
    let shell = &hub.shell;
    shell.ok("put hub ada/2 a-long-value");
    hub.sync(0, "");
    hub.damage_device(b"a-long-value");
    hub.sync(0, "--repair");
    shell.all(&["verify device", &format!("diff {}", hub.job)]);
}
