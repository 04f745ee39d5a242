//! `--comment` and `--short-rows`.

use crate::{assert_says, import, map, refused};

const FLAGS: [&str; 7] = ["--key", "zone", "--value", "note", "--comment", "#", "--short-rows"];

/// Shaped like the tz database's table: more comments than a search for the header passes.
fn zones(header: &str) -> String {
    let top = "# a \"quote, and\ta tab\n#\n".repeat(40);
    format!("{top}{header}AD\tAndorra\n# \"between\nAE,OM,RE\tDubai\tCrozet\n#@ the end")
}

#[test]
fn comments_are_skipped_and_missing_cells_are_empty() {
    let expected = (map([("Andorra", ""), ("Dubai", "Crozet")]), String::new());
    for (header, flags) in [
        ("code\tzone\tnote\n", &[][..]),
        ("#code\tzone\tnote\n", &["--columns", "code,zone,note"]),
        ("#code\tzone\tnote\n", &["--header-line", "81"]),
    ] {
        for ending in ["\n", "\r\n"] {
            let text = zones(header).replace('\n', ending);
            assert_eq!(import("zones.txt", text, &[&FLAGS, flags].concat()), expected);
        }
    }
    let quoted = "zone,note\n\"#a\",\"b\n# c\"\n";
    assert_eq!(import("t.csv", quoted, &FLAGS).0, map([("#a", "b\n# c")]));
}

#[test]
fn each_refusal_names_the_flag_that_helps() {
    let (text, columns) = (zones("code\tzone\tnote\n"), ["--columns", "code,zone,note"]);
    refused("z.tab", &text, &FLAGS[..4], &["--comment '#'"]);
    refused("z.tab", &text, &[&FLAGS[..4], &columns].concat(), &["--comment '#'"]);
    refused("z.tab", &text, &FLAGS[..6], &["line 82", "--short-rows"]);
    refused("t.csv", "#code,zone,note\nAD,a\n", &FLAGS[..4], &["--comment", "--short-rows"]);
    refused("t.csv", "#zone,note\na,b\n", &FLAGS, &["written as a comment"]);
    refused("t.csv", "zone,note\n% a, b, c\n", &FLAGS[..4], &["--comment '%'"]);
    refused("t.csv", "zone,note\na,b,c\n", &FLAGS, &["3 cells"]);
    refused("t.csv", "note,zone\na\n", &FLAGS, &["line 2", "empty"]);
    refused("t.csv", "key;value\n;a\n", &["--comment", ";"], &["the delimiter"]);
}

#[test]
fn what_short_rows_could_hide_is_warned_of() {
    let flags = [&FLAGS[..4], &["--short-rows"]].concat();
    assert_says(&import("t.csv", "zone,note\n#comment\na,b\n", &flags).1, &["line 2", "--comment"]);
    assert_says(&import("t.csv", "zone,note\na,b\nc", &flags).1, &["line 3", "cut short"]);
    assert_says(&import("t.csv", "zone,note\na b\n", &flags).1, &["--delimiter"]);
    assert_says(&import("t.csv", "zone,note,x\na,b\nThe end\n", &flags).1, &["single cell"]);
}
