//! A folder, and a server that runs in it for as long as a test.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;

pub struct Site {
    folder: TempDir,
    server: Option<Child>,
}

impl Site {
    /// It has `ca.pem`, and `host.pem` from that authority. `own.pem` is from none.
    pub fn new() -> Self {
        let site = Self { folder: tempfile::tempdir().unwrap(), server: None };
        let address = "-addext subjectAltName=IP:127.0.0.1";
        site.certify("ca", "");
        site.certify("own", address);
        let issued = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
        site.certify("host", &format!("{issued} {address}"));
        site
    }

    fn certify(&self, name: &str, more: &str) {
        let common = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        let line = format!("{common} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}");
        let output = self.command("openssl").args(line.split_whitespace()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    /// A program that has none of the developer's settings.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        // An ordinary user's `PATH` lacks the folder of the servers.
        let path = format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default());
        command.env_clear().env("PATH", path).env("HOME", self.path("")).current_dir(self.path(""));
        command
    }

    /// Returns once the server takes connections at `address`.
    pub fn start(&mut self, command: &mut Command, address: &str) {
        let log = File::create(self.path("log")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let server = self.server.insert(command.spawn().expect(".ci/servers installs the server"));
        let started = Instant::now();
        while TcpStream::connect(address).is_err() {
            assert!(server.try_wait().unwrap().is_none(), "the server has ended");
            assert!(started.elapsed() < Duration::from_secs(60), "the server does not listen");
            thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            let _ = (server.kill(), server.wait());
        }
        if thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.path("log")).unwrap_or_default());
        }
    }
}

/// Its port is below those that the system hands out, so it stays free until its server starts.
pub fn free_address() -> String {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let first = 20_000 + std::process::id() % 100 * 100;
    let mut all = (0..1000).map(|_| format!("127.0.0.1:{}", first + TAKEN.fetch_add(1, Relaxed)));
    all.find(|address| TcpListener::bind(address).is_ok()).unwrap()
}
