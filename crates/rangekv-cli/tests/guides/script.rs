//! Reads a guide as a list of steps. Each fenced block is run, is saved as a file, or says that it
//! is not run, so that no block goes untested by accident.

use crate::page::{Block, Page};

pub enum Step {
    /// A block whose first line is `# Save as NAME`.
    Save { name: String, text: String },
    /// A command of a `console` block.
    Run(Command),
}

pub struct Command {
    pub line: usize,
    /// What follows the `$ `, without the comment or the `&`.
    pub text: String,
    pub kind: Kind,
    /// What the page shows of standard output and standard error together.
    pub shown: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Kind {
    /// It ends with this code: 0, unless its comment starts with `exits N`.
    Exits(i32),
    /// Its comment starts with `after a moment`: it is repeated until it does what the page shows.
    Eventually,
    /// It ends in `&`. The next step comes once it has printed what the page shows.
    Background,
}

pub fn steps(page: &Page) -> Result<Vec<Step>, String> {
    let mut steps = Vec::new();
    for block in &page.blocks {
        let first = block.lines.first().map_or("", |line| &line.text);
        if first.starts_with("# Not run: ") || first.starts_with("// Not run: ") {
            continue;
        } else if let Some(path) = first.strip_prefix("// From ") {
            let source =
                std::fs::read_to_string(crate::page::root().join(path)).unwrap_or_default();
            if let Some(line) = block.lines[1..].iter().find(|it| !source.contains(it.text.trim()))
            {
                return Err(page.fault(block.start, format!("{path} lacks {:?}", line.text)));
            }
        } else if let Some(name) = first.strip_prefix("# Save as ") {
            let text = block.lines.iter().map(|line| format!("{}\n", line.text)).collect();
            steps.push(Step::Save { name: name.into(), text });
        } else if block.language == "console" && first.starts_with("$ ") {
            steps.extend(commands(block).into_iter().map(Step::Run));
        } else {
            let what = "a block must be a `console` block that starts with `$ `, or start with \
                        `# Save as NAME` or `# Not run: WHY`";
            return Err(page.fault(block.start, what));
        }
    }
    let runs_rangekv =
        |step: &Step| matches!(step, Step::Run(run) if run.text.contains("rangekv "));
    if !steps.iter().any(runs_rangekv) {
        return Err(page.fault(1, "a guide must have a rangekv command that is run"));
    }
    Ok(steps)
}

fn commands(block: &Block) -> Vec<Command> {
    let mut commands = Vec::new();
    let mut lines = block.lines.iter().peekable();
    while let Some(first) = lines.next() {
        let mut text = first.text["$ ".len()..].to_owned();
        while let Some(more) = lines.next_if(|_| text.ends_with('\\')) {
            text = format!("{text}\n{}", more.text);
        }
        let mut shown = Vec::new();
        while let Some(line) = lines.next_if(|line| !line.text.starts_with("$ ")) {
            shown.push(line.text.clone());
        }
        let (text, kind) = classify(&text);
        commands.push(Command { line: first.number, text: text.into(), kind, shown });
    }
    commands
}

fn classify(text: &str) -> (&str, Kind) {
    let (text, comment) = text.split_once("  # ").unwrap_or((text, ""));
    let text = text.trim_end();
    if let Some(text) = text.strip_suffix(" &") {
        (text, Kind::Background)
    } else if comment.starts_with("after a moment") {
        (text, Kind::Eventually)
    } else {
        let code = comment.strip_prefix("exits ").and_then(|rest| rest.get(..1)?.parse().ok());
        (text, Kind::Exits(code.unwrap_or(0)))
    }
}

/// Whether `output` is what the page shows. There `…` stands for any text within a line or, on a
/// line of its own, for any number of lines. Runs of white space count as one space.
pub fn shows(shown: &[String], output: &str) -> bool {
    let tidy = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let shown: Vec<_> = shown.iter().map(|line| tidy(line)).collect();
    let output: Vec<_> = output.lines().map(tidy).collect();
    let same_line = |shown: &String, line: &String| {
        let [shown, line] = [shown, line].map(|text| text.chars().collect::<Vec<_>>());
        fits(&shown, &line, &|c| *c == '…', &char::eq)
    };
    fits(&shown, &output, &|line| line == "…", &same_line)
}

/// Matches `items` against a pattern, in which a gap stands for any number of them.
fn fits<T>(
    pattern: &[T],
    items: &[T],
    is_gap: &dyn Fn(&T) -> bool,
    same: &dyn Fn(&T, &T) -> bool,
) -> bool {
    match pattern.split_first() {
        None => items.is_empty(),
        Some((first, rest)) if is_gap(first) => {
            (0..=items.len()).any(|skipped| fits(rest, &items[skipped..], is_gap, same))
        }
        Some((first, rest)) => items
            .split_first()
            .is_some_and(|(item, items)| same(first, item) && fits(rest, items, is_gap, same)),
    }
}
