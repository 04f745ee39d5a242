//! Gathers the pages of a listing. It is complete or it fails, since a file that is left out looks
//! like one that is lost. Only keys that cannot be files of the folder are passed over.

use std::io;
use std::time::SystemTime;

use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use rangekv::FileInfo;

use super::xml;
use crate::error::bad_answer;

const MAX_PAGES: usize = 10_000;
/// Room for more than two million of an archive's files.
const MAX_MEMORY_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct Listing {
    files: Vec<FileInfo>,
    /// Asks for the next page. There is none before the first page, or after the last.
    pub token: Option<String>,
    pages: usize,
    memory_bytes: usize,
}

impl Listing {
    /// Takes a page of the keys that start with `folder`, which is empty or ends with a slash.
    pub fn add(&mut self, page: &[u8], folder: &str) -> io::Result<()> {
        let page = String::from_utf8_lossy(page);
        let page = xml::elements(&page, "ListBucketResult").next().ok_or_else(|| {
            bad_answer("the host's answer is not a whole listing; check that the endpoint is S3's")
        })?;
        let is_encoded = xml::text(page, "EncodingType").is_some_and(|it| it == "url");
        for entry in xml::elements(page, "Contents") {
            let key = xml::text(entry, "Key")
                .ok_or_else(|| bad_answer("the host lists a file with no name"))?;
            let Some(name) = name_in(folder, &key, is_encoded).filter(|it| is_segment(it)) else {
                continue;
            };
            let bytes = (xml::text(entry, "Size").and_then(|it| it.trim().parse().ok()))
                .ok_or_else(|| bad_answer("the host lists a file with no size"))?;
            let modified = xml::text(entry, "LastModified")
                .and_then(|it| it.trim().parse::<Timestamp>().ok())
                .and_then(|time| {
                    SystemTime::UNIX_EPOCH.checked_add(time.as_duration().try_into().ok()?)
                });
            self.memory_bytes += size_of::<FileInfo>() + name.len();
            self.files.push(FileInfo::new(name, bytes, modified));
        }

        let next = xml::text(page, "NextContinuationToken").filter(|it| !it.is_empty());
        self.token = match xml::text(page, "IsTruncated").as_deref().map(str::trim) {
            Some("false") => None,
            None if next.is_none() => None,
            _ if next.is_some() && next != self.token => next,
            _ => {
                return Err(bad_answer(
                    "the host does not say how its listing goes on; it must support ListObjectsV2",
                ));
            }
        };
        self.pages += 1;
        if self.pages > MAX_PAGES || self.memory_bytes > MAX_MEMORY_BYTES {
            return Err(bad_answer("the listing has millions of files, or does not end"));
        }
        Ok(())
    }

    /// The files above `after`, each once. rclone starts from the first key again if the one that it
    /// should start after is gone.
    pub fn finish(mut self, after: &str) -> Vec<FileInfo> {
        self.files.retain(|file| *file.name > *after);
        self.files.sort_by(|one, other| one.name.cmp(&other.name));
        self.files.dedup_by(|one, other| one.name == other.name);
        self.files
    }
}

/// Whether `name` can stand between two slashes of a URL, and still mean itself.
pub(super) fn is_segment(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains('/')
}

/// The rest of `key` after `folder`. Servers differ in whether they encode keys, in whether they say
/// so, and in what a plus means. So the reading that the server announces is only the first to be tried.
fn name_in(folder: &str, key: &str, is_encoded: bool) -> Option<String> {
    let decode = |key: &str| percent_decode_str(key).decode_utf8_lossy().into_owned();
    let mut readings = [key.to_owned(), decode(&key.replace('+', " ")), decode(key)];
    readings.rotate_left(usize::from(is_encoded));
    readings.iter().find_map(|key| key.strip_prefix(folder)).map(str::to_owned)
}
