//! Every relative link names a file that exists and, if it has an anchor, a heading of that file.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};

use crate::page::{Page, is_markdown, root};

#[test]
fn every_link_resolves() {
    let mut pages = Page::all_in("docs");
    pages.extend(["README.md", "CHANGELOG.md"].map(Page::read));
    let faults: Vec<_> = pages.iter().flat_map(broken_links).collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn the_index_lists_every_page() {
    let index = Page::read("docs/README.md");
    let listed: HashSet<_> = links(&index).map(|(_, link)| target(&index, &link).0).collect();
    for page in Page::all_in("docs") {
        let found = page.path == index.path || listed.contains(&page.path);
        assert!(found, "docs/README.md does not list {}", page.path.display());
    }
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let text = "# A `--flag`, and more\n## Twice\n## Twice\n\
                [good](#a---flag-and-more) [good](#twice-1) [good](../README.md#licence)\n\
                [good](https://example.com/#x) `[code](gone.md)`\n\
                ```sh\n# Comment\n```\n\
                [bad](gone.md) [bad](#comment)\n\
                ![bad](../README.md#gone)\n\
                [bad]: gone.md\n";
    let faults = broken_links(&Page::parse("docs/example.md", text));
    let lines: Vec<_> = faults.iter().map(|fault| fault.split(':').nth(1).unwrap()).collect();
    assert_eq!(lines, ["9", "9", "10", "11"], "{faults:#?}");
}

fn broken_links(page: &Page) -> Vec<String> {
    let resolves = |link: &str| match target(page, link) {
        (path, Some(anchor)) if path == page.path => anchors(page).contains(anchor),
        (path, _) if !root().join(&path).exists() => false,
        (path, Some(anchor)) => is_markdown(&path) && anchors(&Page::read(path)).contains(anchor),
        (_, None) => true,
    };
    links(page)
        .filter(|(_, link)| !resolves(link))
        .map(|(line, link)| page.fault(line, format!("the link to {link} leads nowhere")))
        .collect()
}

/// The relative links of a page, each with the number of its line.
fn links(page: &Page) -> impl Iterator<Item = (usize, String)> {
    page.prose.iter().flat_map(|line| {
        let text: String = line.text.split('`').step_by(2).collect();
        let inline = text.split("](").skip(1).filter_map(|rest| rest.split([')', ' ']).next());
        let defined = text.strip_prefix('[').and_then(|rest| rest.split_once("]: "));
        inline
            .chain(defined.map(|(_, link)| link))
            .filter(|link| !link.contains(':'))
            .map(|link| (line.number, link.to_owned()))
            .collect::<Vec<_>>()
    })
}

/// The file that a link names, from the repository's root, and its anchor.
fn target<'a>(page: &Page, link: &'a str) -> (PathBuf, Option<&'a str>) {
    let (file, anchor) = link.split_once('#').map_or((link, None), |(file, at)| (file, Some(at)));
    let mut path = page.path.clone();
    if !file.is_empty() {
        path.pop();
    }
    for part in Path::new(file).components() {
        if part != Component::ParentDir || !path.pop() {
            path.push(part);
        }
    }
    (path, anchor)
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Page) -> HashSet<String> {
    let mut anchors = HashSet::new();
    for line in page.prose.iter().filter(|line| line.text.starts_with('#')) {
        let title = line.text.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        let name = title.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "");
        let mut anchor = name.clone();
        let mut repeats = 0;
        while !anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{name}-{repeats}");
        }
    }
    anchors
}
