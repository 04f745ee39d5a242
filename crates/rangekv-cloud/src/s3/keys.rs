//! Decides whose keys sign the requests. A source that is named but cannot be used is an error, and
//! never a reason to go on to the next, whose keys may be those of another account.

use std::io;

use rangekv::FileCall;
use rusty_s3::Credentials;

use super::profile::Profile;
use super::role::Role;
use crate::error::bad_setting;
use crate::settings::Settings;

const VARIABLES: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
const ENTRIES: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
/// Entries with which a profile gets its keys from somewhere else.
const UNSUPPORTED: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "credential_process"];

pub(super) enum Keys {
    Fixed(Credentials),
    OfRole(Box<Role>),
}

impl Keys {
    /// The keys that the user has given, if any.
    pub fn fixed(settings: &Settings, profile: &Profile) -> io::Result<Option<Self>> {
        if let Some(keys) = Self::from(VARIABLES, |name| settings.given(name))? {
            return Ok(Some(keys));
        }
        if settings.given("AWS_PROFILE").is_none()
            && let Some(keys) = Self::from(VARIABLES, |name| settings.get(name))?
        {
            return Ok(Some(keys));
        }
        let refuse = |problem: &str| {
            bad_setting(format!(
                "the AWS profile \"{}\" {problem}; give AWS_PROFILE one with fixed keys, or set \
                 the variables that `aws configure export-credentials --format env` prints",
                profile.name
            ))
        };
        if let Some(entry) = UNSUPPORTED.iter().find(|name| profile.get(name).is_some()) {
            return Err(refuse(&format!("has {entry}, which is not supported")));
        }
        match Self::from(ENTRIES, |name| profile.get(name))? {
            None if profile.is_chosen => Err(refuse("has no keys")),
            keys => Ok(keys),
        }
    }

    fn from(names: [&str; 3], value: impl Fn(&str) -> Option<String>) -> io::Result<Option<Self>> {
        let keys = match names.map(value) {
            [None, None, _] => return Ok(None),
            [Some(id), Some(secret), None] => Credentials::new(id, secret),
            [Some(id), Some(secret), Some(token)] => Credentials::new_with_token(id, secret, token),
            _ => {
                let [id, secret, _] = names;
                return Err(bad_setting(format!("only one of {id} and {secret} is set; set both")));
            }
        };
        Ok(Some(Self::Fixed(keys)))
    }

    pub fn get(&self, call: &FileCall) -> io::Result<Credentials> {
        match self {
            Self::Fixed(keys) => Ok(keys.clone()),
            Self::OfRole(role) => role.keys(call),
        }
    }
}
