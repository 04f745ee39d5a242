//! The Markdown pages of the repository, each split into prose and fenced blocks.

use std::fs;
use std::path::{Path, PathBuf};

pub struct Page {
    /// The path from the repository's root.
    pub path: PathBuf,
    /// The lines outside fenced blocks.
    pub prose: Vec<Line>,
    #[cfg_attr(not(unix), allow(dead_code))]
    pub blocks: Vec<Block>,
}

pub struct Line {
    pub number: usize,
    pub text: String,
}

#[cfg_attr(not(unix), allow(dead_code))]
pub struct Block {
    pub language: String,
    /// The number of the line that opens the block.
    pub start: usize,
    pub lines: Vec<Line>,
}

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

impl Page {
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        Self::parse(path, &fs::read_to_string(root().join(path)).unwrap())
    }

    /// Every page in `folder` and below it.
    pub fn all_in(folder: impl AsRef<Path>) -> Vec<Self> {
        let folder = folder.as_ref();
        let mut pages = Vec::new();
        for entry in fs::read_dir(root().join(folder)).unwrap() {
            let path = folder.join(entry.unwrap().file_name());
            if root().join(&path).is_dir() {
                pages.extend(Self::all_in(path));
            } else if is_markdown(&path) {
                pages.push(Self::read(path));
            }
        }
        pages.sort_by(|one, other| one.path.cmp(&other.path));
        pages
    }

    pub fn parse(path: impl AsRef<Path>, text: &str) -> Self {
        let mut page = Self { path: path.as_ref().into(), prose: Vec::new(), blocks: Vec::new() };
        // The open block, and how far it is indented, as it is in a list.
        let mut open: Option<(Block, &str)> = None;
        for (number, text) in (1..).zip(text.lines()) {
            let fence = text.split_once("```").filter(|(indent, _)| indent.trim().is_empty());
            match (&mut open, fence) {
                (None, None) => page.prose.push(Line { number, text: text.into() }),
                (None, Some((indent, language))) => {
                    let block = Block { language: language.into(), start: number, lines: vec![] };
                    open = Some((block, indent));
                }
                (Some((block, indent)), None) => {
                    let text = text.strip_prefix(*indent).unwrap_or(text).into();
                    block.lines.push(Line { number, text });
                }
                (Some(_), Some(_)) => page.blocks.extend(open.take().map(|(block, _)| block)),
            }
        }
        assert!(open.is_none(), "{}: a fenced block is never closed", page.path.display());
        page
    }

    /// A fault of this page, in the form that editors can jump to.
    pub fn fault(&self, line: usize, what: impl AsRef<str>) -> String {
        format!("{}:{line}: {}", self.path.display(), what.as_ref())
    }
}

pub fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}
