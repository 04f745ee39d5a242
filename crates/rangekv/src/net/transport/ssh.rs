//! Turns an `ssh://` address into a command line. No part of the address can become an option of
//! `ssh` or of the remote `rangekv`, or syntax for a shell on either side.

use std::process::Command;
use std::time::Duration;

use crate::error::LinkError;
use crate::sync::DEFAULT_TIMEOUT;

const FORM: &str = "write ssh://[USER@]HOST[:PORT]/PATH";

/// Ten years, which every release can parse and add to the time.
const MAX_TIMEOUT_MS: u128 = 10 * 365 * 86_400_000;

/// Overrides what a user may have configured for logins, and would break a command on pipes.
const FOR_PIPES: [&str; 7] = [
    // An older `ssh` lacks some of these. A list of them would replace the user's own list.
    "-oIgnoreUnknown=*",
    "-oRemoteCommand=none",
    "-oSessionType=default",
    "-oStdinNull=no",
    "-oForkAfterAuthentication=no",
    // A local command prints into the link.
    "-oPermitLocalCommand=no",
    // A port that a login has forwarded is taken, which can be fatal.
    "-oClearAllForwardings=yes",
];

/// The arguments of `ssh`, of which the last is the remote command.
#[derive(Clone)]
pub(crate) struct Ssh(pub(super) Vec<String>);

impl Ssh {
    pub fn new(address: &str) -> Result<Self, LinkError> {
        (arguments(address).map(Self))
            .map_err(|problem| LinkError::Address { address: address.to_owned(), problem })
    }

    /// The default time-out is left unsaid, for accounts that allow one exact command.
    pub fn command(&self, timeout: Duration) -> Command {
        let mut arguments = self.0.clone();
        if let Some(remote) = arguments.last_mut().filter(|_| timeout != DEFAULT_TIMEOUT) {
            *remote += &match timeout.as_millis().clamp(1, MAX_TIMEOUT_MS) {
                millis if millis % 1000 == 0 => format!(" --timeout {}", millis / 1000),
                millis => format!(" --timeout {millis}ms"),
            };
        }
        let mut command = Command::new("ssh");
        command.args(FOR_PIPES).args(arguments);
        command
    }
}

fn arguments(address: &str) -> Result<Vec<String>, &'static str> {
    let rest = address.strip_prefix("ssh://").ok_or(FORM)?;
    let (authority, path) = rest.split_at(rest.find('/').ok_or(FORM)?);
    let (user, host_and_port) = match authority.rsplit_once('@') {
        Some((user, rest)) => (Some(user), rest),
        None => (None, authority),
    };
    let (host, port) = split_port(host_and_port)?;
    // ssh pastes both into the shell commands of a ProxyCommand or Match line, so `--` is not enough.
    if !is_name(host, ":%") {
        return Err("a host is letters, digits and . _ - and does not start with -");
    }
    if !user.is_none_or(|user| is_name(user, "@")) {
        return Err("a user is letters, digits and . _ - @ and does not start with -");
    }

    // A terminal on the other side would mangle the bytes.
    let mut arguments = vec!["-T".to_owned()];
    if let Some(port) = port {
        arguments.extend(["-p".to_owned(), port.to_string()]);
    }
    arguments.push("--".to_owned());
    arguments.push(user.map_or_else(|| host.to_owned(), |user| format!("{user}@{host}")));
    arguments.push(format!("rangekv serve {} --stdio", word(&remote_path(path)?)?));
    Ok(arguments)
}

/// Splits `HOST[:PORT]`, in which an IPv6 address stands in brackets.
fn split_port(text: &str) -> Result<(&str, Option<u16>), &'static str> {
    let (host, rest) = match text.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').ok_or(FORM)?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    if rest.is_empty() {
        return Ok((host, None));
    }
    match rest.strip_prefix(':').map(str::parse) {
        Some(Ok(port @ 1..)) => Ok((host, Some(port))),
        _ => Err("a port is a number from 1 to 65535; write ssh://[USER@]HOST[:PORT]/PATH"),
    }
}

fn is_name(text: &str, also: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c) || also.contains(c);
    !text.is_empty() && !text.starts_with('-') && text.chars().all(allowed)
}

/// A path that starts with `/` or `./`, and so is no option. A command starts in the remote home.
fn remote_path(path: &str) -> Result<String, &'static str> {
    if path.ends_with('/') {
        return Err("the path must name the store's file");
    }
    // Some shells end a command at a line break even inside quotes.
    if path.chars().any(char::is_control) {
        return Err("the path has a control character");
    }
    Ok((path.strip_prefix("/~/")).map_or_else(|| path.to_owned(), |rest| format!("./{rest}")))
}

/// One word for the remote login shell. A path that starts with a drive is likely to meet
/// `cmd.exe`, which knows only double quotes, and has no way to escape within them.
fn word(path: &str) -> Result<String, &'static str> {
    match path.as_bytes() {
        [b'/', drive, b':', b'/', ..] if drive.is_ascii_alphabetic() => {
            if path.contains(['"', '%', '$', '`', '!', '\\', '\u{201c}', '\u{201d}', '\u{201e}']) {
                return Err(
                    "a path on a drive has / between its parts, and no double quote or % $ ` !",
                );
            }
            Ok(format!("\"{path}\""))
        }
        _ => Ok(quote(path)),
    }
}

/// One word for a Unix shell. Inside single quotes fish still reads `\` and csh `!`, so
/// those are escaped outside the quotes, which every shell reads alike.
fn quote(text: &str) -> String {
    let mut word = String::from("'");
    for c in text.chars() {
        match c {
            '\'' | '\\' | '!' => word.extend(['\'', '\\', c, '\'']),
            _ => word.push(c),
        }
    }
    word + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_becomes_arguments() {
        let serve = |path| format!("rangekv serve '{path}' --stdio");
        assert_eq!(
            arguments("ssh://db1/var/a.rkv").unwrap(),
            ["-T", "--", "db1", &serve("/var/a.rkv")]
        );
        assert_eq!(
            arguments("ssh://me@corp@[::1]:2222/~/-a.rkv").unwrap(),
            ["-T", "-p", "2222", "--", "me@corp@::1", &serve("./-a.rkv")]
        );
        let on_drive = arguments("ssh://pc/C:/R & D/a.rkv").unwrap();
        assert_eq!(on_drive[3], r#"rangekv serve "/C:/R & D/a.rkv" --stdio"#);
    }

    #[test]
    #[cfg_attr(windows, ignore = "needs OpenSSH")]
    fn settings_for_logins_do_not_reach_the_command() {
        let config = tempfile::NamedTempFile::new().unwrap();
        let settings = "IgnoreUnknown Mine\nMine yes\nUser kept\nRemoteCommand tmux\n\
            RequestTTY force\nSessionType none\nStdinNull yes\nForkAfterAuthentication yes\n\
            PermitLocalCommand yes\nLocalForward 7400 127.0.0.1:7400\n";
        std::fs::write(&config, settings).unwrap();
        let ours = Ssh::new("ssh://127.0.0.1/a.rkv").unwrap().command(DEFAULT_TIMEOUT);
        // With -G it prints its settings, and connects to nothing.
        let mut ssh = Command::new("ssh");
        let output = ssh.arg("-GF").arg(config.path()).args(ours.get_args()).output().unwrap();
        let used = String::from_utf8_lossy(&output.stdout);
        assert!(used.lines().any(|line| line == "user kept"), "{output:?}");
        for harmful in [
            "remotecommand tmux",
            "requesttty force",
            "sessiontype none",
            "stdinnull yes",
            "forkafterauthentication yes",
            "permitlocalcommand yes",
            "localforward",
        ] {
            assert!(!used.lines().any(|line| line.starts_with(harmful)), "{harmful}");
        }
    }

    #[test]
    fn options_and_shell_syntax_are_refused() {
        for rest in [
            "-oProxyCommand=id/a",
            "-l@host/a",
            "user@-v/a",
            "$(id)/a",
            "a`id`@host/a",
            "host name/a",
            "host:0/a",
            "host:-p/a",
            "host:/a",
            "[::1/a",
            "@host/a",
            "/a",
            "host",
            "host/",
            "host/C:/%PATH%",
            "host/C:/$(id)",
            "host/C:/\"&id",
            "host/a\nid",
        ] {
            assert!(arguments(&format!("ssh://{rest}")).is_err(), "{rest}");
        }
    }

    #[test]
    #[cfg_attr(windows, ignore = "needs a Unix shell")]
    fn a_shell_reads_a_quoted_path_as_that_path() {
        let path: String = (' '..='~').chain("'' \\' $(echo x) é".chars()).collect();
        let script = format!("printf %s {}", quote(&path));
        let output = Command::new("sh").args(["-c", &script]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), path);
    }
}
