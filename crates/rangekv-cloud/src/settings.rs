//! What a place needs beside its address. Every variable of the environment is read through here.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{env, fmt};

/// How to reach a place. By default, the environment and the system's root certificates decide.
#[derive(Clone, Default)]
pub struct Settings {
    pub(crate) ca_file: Option<PathBuf>,
    variables: BTreeMap<String, String>,
}

impl Settings {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts the certificates in this PEM file, in place of the system's. A host's certificate must
    /// come from an authority in the file, or be in the file itself.
    ///
    /// ```
    /// let settings = rangekv_cloud::Settings::new().ca_file("office-ca.pem");
    /// ```
    #[must_use]
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.ca_file = Some(path.into());
        self
    }

    /// Overrides a variable of the environment: one of those that [`S3`](crate::S3) lists, or
    /// `HTTPS_PROXY`, `HTTP_PROXY` or `NO_PROXY`. An empty value unsets it.
    ///
    /// Where several variables give the same setting, one that is set here comes first. Keys that are
    /// set here are never mixed with those of the environment.
    ///
    /// ```
    /// let settings = rangekv_cloud::Settings::new().variable("AWS_REGION", "eu-west-1");
    /// ```
    #[must_use]
    pub fn variable(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.variables.insert(name.into().to_ascii_uppercase(), value.into());
        self
    }

    /// A variable's value, unless it is unset or empty.
    pub(crate) fn get(&self, name: &str) -> Option<String> {
        if self.variables.contains_key(&name.to_ascii_uppercase()) {
            return self.given(name);
        }
        not_empty(&env::var_os(name)?.to_string_lossy())
    }

    /// The same, but never from the environment.
    pub(crate) fn given(&self, name: &str) -> Option<String> {
        not_empty(self.variables.get(&name.to_ascii_uppercase())?)
    }

    /// The name and value of the first that is set, of several variables for one setting.
    pub(crate) fn first(&self, names: &[&'static str]) -> Option<(&'static str, String)> {
        let given = names.iter().find_map(|name| Some((*name, self.given(name)?)));
        given.or_else(|| names.iter().find_map(|name| Some((*name, self.get(name)?))))
    }
}

fn not_empty(value: &str) -> Option<String> {
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Leaves out the variables' values, since some are secret.
impl fmt::Debug for Settings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Settings"))
            .field("ca_file", &self.ca_file)
            .field("variables", &self.variables.keys())
            .finish()
    }
}
