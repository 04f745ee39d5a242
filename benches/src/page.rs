//! Putting results into the documentation. A section's results stand between `<!-- NAME -->` and
//! `<!-- /NAME -->`; all other text is left as it is.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// Replaces the text between the markers of `name`.
pub fn update(page: &Path, name: &str, text: &str) -> Result<()> {
    let updated =
        fs::read_to_string(page).map_err(Into::into).and_then(|old| splice(&old, name, text));
    let updated = updated.with_context(|| format!("cannot update {}", page.display()))?;
    Ok(fs::write(page, updated)?)
}

fn splice(page: &str, name: &str, text: &str) -> Result<String> {
    let (open, close) = (format!("<!-- {name} -->"), format!("<!-- /{name} -->"));
    let (before, rest) = page.split_once(&open).with_context(|| format!("it has no {open}"))?;
    let (_, after) = rest.split_once(&close).with_context(|| format!("it has no {close}"))?;
    Ok(format!("{before}{open}\n{}\n\n{close}{after}", text.trim_end()))
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::settings::{Section, name_of};

    #[test]
    fn only_the_named_part_changes() {
        let page = "a\n<!-- x -->\nold\n<!-- /x -->\n<!-- y -->\nkept\n<!-- /y -->\n";
        let expected = "a\n<!-- x -->\nnew\n\n<!-- /x -->\n<!-- y -->\nkept\n<!-- /y -->\n";
        assert_eq!(splice(page, "x", "new\n").unwrap(), expected);
        assert!(splice(page, "z", "new").is_err());
    }

    #[test]
    fn the_performance_page_has_a_place_for_every_section() {
        let page = include_str!("../../docs/reference/performance.md");
        for &section in Section::value_variants() {
            splice(page, &name_of(section), "").unwrap();
        }
    }
}
