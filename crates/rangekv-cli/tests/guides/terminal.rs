//! Stands in for the reader's terminal: a scratch folder, `rangekv` on the `PATH`, and background
//! jobs. Each command has a shell of its own. No step waits for a fixed time or takes a fixed port,
//! and no job outlives its terminal.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{self, Child, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::script::{Command, Kind, shows};

/// Where the guides' servers listen. A free port takes its place.
const ADDRESS: &str = "127.0.0.1:7400";
/// Where they serve metrics. No guide's command reads those, so any free port will do.
const METRICS: &str = "--metrics-listen 127.0.0.1:7401";
/// Long enough for a loaded machine. Only a step that fails takes this long.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Terminal {
    /// The background jobs, of which the first is `%1`.
    jobs: Vec<Process>,
    /// Where the latest server really listens.
    address: Option<String>,
    /// It holds the folder `work`, and beside that a log for each process.
    scratch: tempfile::TempDir,
}

impl Terminal {
    pub fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        fs::create_dir(scratch.path().join("work")).unwrap();
        Self { jobs: Vec::new(), address: None, scratch }
    }

    pub fn folder(&self) -> PathBuf {
        self.scratch.path().join("work")
    }

    /// Runs a command, or says how it departs from the page.
    pub fn run(&mut self, command: &Command) -> Result<(), String> {
        let text = self.with_real_address(&command.text)?;
        match command.kind {
            Kind::Background => self.start_job(&text, &command.shown),
            Kind::Eventually => retry(|| self.finish(&text, 0, &command.shown)),
            Kind::Exits(code) => match text.strip_prefix("kill ") {
                Some(arguments) => self.signal(arguments, &command.shown),
                None => self.finish(&text, code, &command.shown),
            },
        }
    }

    /// Fails if the guide would leave its reader with a job running.
    pub fn close(mut self) -> Result<(), String> {
        let running = self.jobs.iter_mut().position(|job| job.child.try_wait().unwrap().is_none());
        running.map_or(Ok(()), |index| Err(format!("job %{} is never stopped", index + 1)))
    }

    /// Refuses every other address, so that a guide reaches only the server that it has started, and
    /// archives in its own folder.
    fn with_real_address(&self, text: &str) -> Result<String, String> {
        let listen = format!("--listen {ADDRESS}");
        let allowed = [&listen, METRICS, &format!("tcp://{ADDRESS}"), &format!("ws://{ADDRESS}")];
        let rest = allowed.iter().fold(text.to_owned(), |rest, it| rest.replace(it, ""));
        let is_inside = |word: &&str| {
            let is_plain = |name: &str| name.starts_with(|it: char| it.is_ascii_alphanumeric());
            word.strip_prefix("dir://").is_some_and(|path| path.split('/').all(is_plain))
        };
        let rest = Vec::from_iter(rest.split(' ').filter(|word| !is_inside(word))).join(" ");
        if rest.contains("://") || rest.contains("-listen") {
            return Err(format!("a command that is run may use no address but {ADDRESS}"));
        }
        let text = text.replace(&listen, "--listen 127.0.0.1:0");
        let text = text.replace(METRICS, "--metrics-listen 127.0.0.1:0");
        match &self.address {
            Some(address) => Ok(text.replace(ADDRESS, address)),
            None if text.contains(ADDRESS) => Err("the guide has started no server".into()),
            None => Ok(text),
        }
    }

    fn finish(&self, text: &str, code: i32, shown: &[String]) -> Result<(), String> {
        let mut process = self.spawn(text);
        process.exits(code)?;
        self.compare(shown, &process.output())
    }

    fn start_job(&mut self, text: &str, shown: &[String]) -> Result<(), String> {
        // With `exec` the child is the command itself, so that signals reach it.
        let job = self.spawn(&format!("exec {text}"));
        if text.contains("--listen") {
            self.address = Some(retry(|| {
                let output = job.output();
                let rest = output.split_once("listening on ").map_or("", |(_, rest)| rest);
                // In a JSON log, a quote ends the message.
                let address = rest.split_once(['\n', '"']).map(|(address, _)| address.to_owned());
                address.ok_or(format!("it does not listen, and printed:\n{output}"))
            })?);
        }
        let so_far = [shown, &["…".into()]].concat();
        retry(|| self.compare(&so_far, &job.output()))?;
        self.jobs.push(job);
        Ok(())
    }

    /// `kill %N` waits for the job to exit 0. `kill -HUP %N` leaves it running. What the page shows
    /// below either is what the job then prints.
    fn signal(&mut self, arguments: &str, shown: &[String]) -> Result<(), String> {
        let (signal, number) = arguments.split_once('%').ok_or("`kill` must name a job, as %1")?;
        let index = number.parse().ok().and_then(|number: usize| number.checked_sub(1));
        let index = index.filter(|&index| index < self.jobs.len()).ok_or("there is no such job")?;
        let job = &mut self.jobs[index];
        // The id of a process that has been waited for may be another's by now.
        if job.child.try_wait().unwrap().is_some() {
            return Err(format!("the job has ended already, and printed:\n{}", job.output()));
        }
        let (id, seen) = (job.child.id(), job.output().len());
        self.finish(&format!("kill {signal}{id}"), 0, &[])?;
        if signal.is_empty() {
            self.jobs[index].exits(0)?;
        }
        let among_others = [&["…".into()], shown, &["…".into()]].concat();
        retry(|| self.compare(&among_others, &self.jobs[index].output()[seen..]))
    }

    fn compare(&self, shown: &[String], output: &str) -> Result<(), String> {
        let output = output.replace(self.address.as_deref().unwrap_or(ADDRESS), ADDRESS);
        if shows(shown, &output) {
            return Ok(());
        }
        Err(format!("the page shows:\n{}\nbut it printed:\n{output}", shown.join("\n")))
    }

    fn spawn(&self, text: &str) -> Process {
        let binary = Path::new(env!("CARGO_BIN_EXE_rangekv"));
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path =
            [binary.parent().unwrap().into()].into_iter().chain(env::split_paths(&inherited));
        let (file, log): (File, _) =
            tempfile::NamedTempFile::new_in(self.scratch.path()).unwrap().keep().unwrap();
        let child = process::Command::new("sh")
            .args(["-c", text])
            .current_dir(self.folder())
            .env("PATH", env::join_paths(path).unwrap())
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Process { child, log }
    }
}

/// A child that is killed when dropped. Both of its streams go to one log, as to a terminal.
struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    fn exits(&mut self, code: i32) -> Result<(), String> {
        let fault = match retry(|| self.child.try_wait().unwrap().ok_or(())) {
            Ok(status) if status.code() == Some(code) => return Ok(()),
            Ok(status) => format!("it should exit {code}, but ended with {status}"),
            Err(()) => "it does not end".into(),
        };
        Err(format!("{fault}, and printed:\n{}", self.output()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Gives the first success, or the last failure once the time is up.
fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < TIMEOUT => thread::sleep(Duration::from_millis(5)),
            outcome => return outcome,
        }
    }
}
