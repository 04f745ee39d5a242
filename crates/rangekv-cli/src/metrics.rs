//! Prometheus' text format. No series appears twice, and no label can leave its quotes, since either
//! would make a collector discard the whole file.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::path::Path;
use std::time::SystemTime;

use crate::escape;

/// A metric's name and help text.
pub type Metric = (&'static str, &'static str);

pub const LAST_RUN: Metric = ("last_run_timestamp_seconds", "When the run ended.");
pub const DAMAGED: Metric = ("damaged_ranges", "Ranges of the store that are damaged.");

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub struct Page<S> {
    command: &'static str,
    /// By their labels. A peer that was named twice has two sources.
    series: BTreeMap<String, Vec<S>>,
    pub text: String,
}

impl<S> Page<S> {
    /// Each source of values comes with the labels that it has after that of the store.
    pub fn new(
        command: &'static str,
        store: &Path,
        sources: impl IntoIterator<Item = (String, S)>,
    ) -> Self {
        let store = label(&escape::line(store.as_os_str().as_encoded_bytes()));
        let mut series = BTreeMap::<_, Vec<_>>::new();
        for (labels, source) in sources {
            series.entry(format!("store={store}{labels}")).or_default().push(source);
        }
        Self { command, series, text: String::new() }
    }

    pub fn gauge<T: Display>(
        &mut self,
        (name, meaning): Metric,
        value: impl Fn(&[S]) -> Option<T>,
    ) {
        let name = format!("rangekv_{}_{name}", self.command);
        let _ = writeln!(self.text, "# HELP {name} {meaning}\n# TYPE {name} gauge");
        for (labels, sources) in &self.series {
            if let Some(value) = value(sources) {
                let _ = writeln!(self.text, "{name}{{{labels}}} {value}");
            }
        }
    }
}

pub fn label(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}
