//! One profile of the files that AWS's tools share, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::{env, fs};

use crate::error::bad_setting;
use crate::settings::Settings;

pub(super) struct Profile {
    pub name: String,
    /// Whether the user has asked for it by name.
    pub is_chosen: bool,
    entries: BTreeMap<String, String>,
}

impl Profile {
    /// The one that `AWS_PROFILE` names, or else the default, which is empty if no file has it.
    pub fn read(settings: &Settings) -> io::Result<Self> {
        let chosen = settings.get("AWS_PROFILE");
        let name = chosen.clone().unwrap_or_else(|| "default".into());
        let mut profile = Self { name, is_chosen: chosen.is_some(), entries: BTreeMap::new() };
        let files = [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")];
        for (variable, file) in files {
            let usual = || Some(env::home_dir()?.join(".aws").join(file));
            let Some(path) = settings.get(variable).map(PathBuf::from).or_else(usual) else {
                continue;
            };
            match fs::read(&path) {
                Ok(text) => profile.add(&String::from_utf8_lossy(&text)),
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                // A service that has its keys may well be locked out of its home folder.
                Err(_) if !profile.is_chosen && settings.get("AWS_ACCESS_KEY_ID").is_some() => {}
                Err(error) => {
                    return Err(bad_setting(format!("cannot read {}: {error}", path.display())));
                }
            }
        }
        if profile.is_chosen && profile.entries.is_empty() {
            return Err(bad_setting(format!(
                "AWS_PROFILE names \"{}\", which is in neither AWS's credentials file nor its config file",
                profile.name
            )));
        }
        Ok(profile)
    }

    fn add(&mut self, file: &str) {
        let (mut is_ours, mut parent_indent) = (false, None);
        for line in file.trim_start_matches('\u{feff}').lines() {
            let (text, indent) = (line.trim(), line.len() - line.trim_start().len());
            // An entry with no value has entries of its own, indented, which are not the profile's.
            if text.is_empty()
                || text.starts_with(['#', ';'])
                || parent_indent.is_some_and(|it| indent > it)
            {
                continue;
            }
            parent_indent = None;
            if let Some((section, _)) = text.strip_prefix('[').and_then(|it| it.split_once(']')) {
                let name = section.trim().strip_prefix("profile ").unwrap_or(section);
                is_ours = name.trim().trim_matches('"') == self.name;
            } else if let Some((name, value)) = text.split_once('=') {
                if value.trim().is_empty() {
                    parent_indent = Some(indent);
                } else if is_ours {
                    self.entries.insert(name.trim().to_ascii_lowercase(), value.trim().into());
                }
            }
        }
    }

    pub fn get(&self, name: &str) -> Option<String> {
        self.entries.get(name).cloned()
    }
}
