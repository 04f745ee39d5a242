//! Figures, and the Markdown tables that hold them.

use std::fmt;

/// What a figure counts.
#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Bytes,
    Ratio,
}

impl Unit {
    /// `value` to three significant digits.
    pub fn show(self, value: f64) -> String {
        let scales: &[(f64, &str)] = match self {
            Unit::Seconds => &[(1e-9, " ns"), (1e-6, " µs"), (1e-3, " ms"), (1.0, " s")],
            Unit::Bytes if value < 1e3 => return format!("{value:.0} B"),
            Unit::Bytes => &[(1e3, " kB"), (1e6, " MB"), (1e9, " GB")],
            Unit::Ratio => &[(1.0, "×")],
        };
        let (scale, suffix) =
            scales.iter().rfind(|(scale, _)| value >= *scale).unwrap_or(&scales[0]);
        let scaled = value / scale;
        let decimals = [100.0, 10.0, 1.0].iter().filter(|&&limit| scaled < limit).count();
        format!("{scaled:.decimals$}{suffix}")
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// A cell such as `0.781× LMDB`.
pub fn ratio_to(ratio: f64, baseline: &str) -> String {
    format!("{} {baseline}", Unit::Ratio.show(ratio))
}

/// A Markdown table under a caption. Columns that are empty in every row are left out.
pub struct Table {
    caption: String,
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(caption: String, header: impl IntoIterator<Item = impl ToString>) -> Table {
        let header = header.into_iter().map(|title| title.to_string()).collect();
        Table { caption, header, rows: Vec::new() }
    }

    /// A table for [`Table::compare`], in which each row has its own baseline.
    pub fn of_comparisons(caption: String) -> Table {
        Table::new(caption, ["work", "rangekv", "beside", "which takes", "ratio"])
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        let mut row: Vec<String> = cells.into_iter().collect();
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
    }

    /// Adds a row from our figure and, if it was run, the baseline's.
    pub fn compare(&mut self, work: &str, baseline: &str, unit: Unit, figures: &[f64]) {
        let mut row = vec![work.to_owned(), unit.show(figures[0])];
        if let [ours, theirs] = *figures {
            row.extend([baseline.to_owned(), unit.show(theirs), Unit::Ratio.show(ours / theirs)]);
        }
        self.push(row);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns: Vec<(usize, usize)> = (0..self.header.len())
            .filter(|&column| self.rows.iter().any(|row| !row[column].is_empty()))
            .map(|column| {
                let widths =
                    self.rows.iter().chain([&self.header]).map(|row| row[column].chars().count());
                (column, widths.fold(3, usize::max))
            })
            .collect();
        let mut rule = vec![String::new(); self.header.len()];
        columns.iter().for_each(|&(column, width)| rule[column] = "-".repeat(width));
        writeln!(out, "{}\n", self.caption)?;
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            for &(column, width) in &columns {
                write!(out, "| {:width$} ", row[column])?;
            }
            writeln!(out, "|")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(Unit::Seconds.show(0.000_000_912), "912 ns");
        assert_eq!(Unit::Seconds.show(0.0241), "24.1 ms");
        assert_eq!(Unit::Bytes.show(1_412_718.0), "1.41 MB");
        assert_eq!(Unit::Ratio.show(0.0213), "0.021×");
        assert_eq!(grouped(1_002_003), "1,002,003");
    }
}
