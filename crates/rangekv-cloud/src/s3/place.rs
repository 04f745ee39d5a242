//! Works out from an address and the settings where a bucket is. No error repeats the address or an
//! endpoint, into which a user may have put keys.

use std::io;

use rusty_s3::{Bucket, UrlStyle};
use url::Url;

use super::listing::is_segment;
use super::profile::Profile;
use crate::error::bad_setting;
use crate::settings::Settings;

pub(super) struct Place {
    pub bucket: Bucket,
    /// What every key starts with. It is empty, or ends with a slash.
    pub prefix: String,
    /// The server, unless it is AWS's own.
    pub endpoint: Option<Url>,
}

impl Place {
    pub fn new(address: &str, settings: &Settings, profile: &Profile) -> io::Result<Self> {
        let (name, prefix) = parse(address)?;
        let region = (settings.first(&["AWS_REGION", "AWS_DEFAULT_REGION"]).map(|it| it.1))
            .or_else(|| profile.get("region"))
            .unwrap_or_else(|| "us-east-1".into());
        if !region.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(bad_setting(
                "the region is not valid; set AWS_REGION to one such as eu-west-1",
            ));
        }
        let endpoint = endpoint(settings, profile)?;
        // AWS's certificates cover a bucket in the host's name only if it has no dot.
        let fits_a_host = name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-'));
        let style =
            if endpoint.is_none() && fits_a_host { UrlStyle::VirtualHost } else { UrlStyle::Path };
        let bucket = (endpoint.clone().or_else(|| aws_address("s3", &region).parse().ok()))
            .and_then(|url| Bucket::new(url, style, name.to_owned(), region).ok())
            .ok_or_else(|| bad_setting("the bucket's name and the region make no valid address"))?;
        Ok(Self { bucket, prefix, endpoint })
    }

    pub fn address(&self) -> String {
        let path = format!("s3://{}/{}", self.bucket.name(), self.prefix);
        let path = path.trim_end_matches('/');
        match &self.endpoint {
            Some(endpoint) => format!("{path} at {}", endpoint.as_str().trim_end_matches('/')),
            None => path.to_owned(),
        }
    }

    /// The URL of a file.
    pub fn url(&self, name: &str) -> io::Result<Url> {
        if !name.split('/').all(is_segment) {
            return Err(bad_setting(format!("{name:?} cannot be the name of a file")));
        }
        Ok(self.bucket.object_url(&format!("{}{name}", self.prefix)))
    }
}

/// Where AWS has one of its services.
pub(super) fn aws_address(service: &str, region: &str) -> String {
    let country = if region.starts_with("cn-") { ".cn" } else { "" };
    format!("https://{service}.{region}.amazonaws.com{country}")
}

/// The bucket's name and the prefix, which is taken as it is written, as AWS's tools take it.
fn parse(address: &str) -> io::Result<(&str, String)> {
    let refuse =
        |problem| bad_setting(format!("an S3 address {problem}; write s3://BUCKET[/PREFIX]"));
    let rest = (address.split_once("://").filter(|it| it.0.eq_ignore_ascii_case("s3")))
        .ok_or_else(|| refuse("must start with s3://"))?
        .1;
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if name.contains([':', '@']) {
        return Err(refuse(
            "has no keys or port, which belong in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL",
        ));
    }
    if !is_segment(name) || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Err(refuse("needs a bucket's name, of letters, digits, hyphens and dots"));
    }
    match prefix.trim_end_matches('/') {
        "" => Ok((name, String::new())),
        prefix if prefix.split('/').all(is_segment) => Ok((name, format!("{prefix}/"))),
        _ => Err(refuse("cannot have a double slash, or . or .. between slashes")),
    }
}

fn endpoint(settings: &Settings, profile: &Profile) -> io::Result<Option<Url>> {
    let variable = settings.first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    if variable.is_none() && profile.get("services").is_some() {
        return Err(bad_setting(format!(
            "the AWS profile \"{}\" has its endpoints under `services`, which is not supported; \
             set AWS_ENDPOINT_URL",
            profile.name
        )));
    }
    let entry = || Some(("the profile's endpoint_url", profile.get("endpoint_url")?));
    let Some((source, text)) = variable.or_else(entry) else { return Ok(None) };
    let is_plain =
        |url: &Url| matches!(url.scheme(), "http" | "https") && !text.contains(['@', '?', '#']);
    Url::parse(&text).ok().filter(is_plain).map(Some).ok_or_else(|| {
        bad_setting(format!("{source} must be http[s]://HOST[:PORT], with no user or password"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_of_aws_is_in_the_hosts_name_if_it_fits_there() {
        let folder = tempfile::tempdir().unwrap();
        let nowhere = folder.path().join("none").display().to_string();
        let url = |address, region| {
            let mut settings = Settings::new()
                .variable("AWS_REGION", region)
                .variable("AWS_CONFIG_FILE", &nowhere)
                .variable("AWS_SHARED_CREDENTIALS_FILE", &nowhere);
            for name in ["AWS_PROFILE", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"] {
                settings = settings.variable(name, "");
            }
            let place = Place::new(address, &settings, &Profile::read(&settings).unwrap()).unwrap();
            place.url("latest").unwrap().to_string()
        };
        assert_eq!(
            url("s3://b/a b", "eu-west-1"),
            "https://b.s3.eu-west-1.amazonaws.com/a%20b/latest"
        );
        assert_eq!(
            url("s3://b.c", "cn-north-1"),
            "https://s3.cn-north-1.amazonaws.com.cn/b.c/latest"
        );
    }
}
