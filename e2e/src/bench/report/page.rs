//! One section's tables, charts and verdicts.

use super::chart;
use crate::figures::{ERRORS, Figures, Metric, RATE};

pub struct Page<'a> {
    figures: &'a Figures,
    pub(super) text: String,
    /// Rows for the table of targets.
    pub(super) targets: String,
    /// Rows for the README.
    pub(super) headline: String,
    /// Names and SVG.
    pub(super) charts: Vec<(String, String)>,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
    Under(f64),
}

impl<'a> Page<'a> {
    pub fn new(figures: &'a Figures) -> Self {
        Self { figures, text: String::new(), targets: String::new(), headline: String::new(), charts: Vec::new() }
    }

    pub fn table(&mut self, subject: &str, columns: &[Metric]) {
        self.table_of(self.figures, subject, columns);
    }

    /// Shows the rows that have the first of the columns.
    pub fn table_of(&mut self, figures: &Figures, subject: &str, columns: &[Metric]) {
        let titles: Vec<_> = columns.iter().map(|metric| metric.title).collect();
        self.text += &format!("| {subject} | {} |\n| --- |{}\n", titles.join(" | "), " ---: |".repeat(columns.len()));
        for row in figures.rows.iter().filter(|row| !figures.runs(&row.name, columns[0]).is_empty()) {
            let cells: Vec<_> = columns.iter().map(|metric| cell(figures, &row.name, *metric)).collect();
            self.text += &format!("| {} | {} |\n", row.name, cells.join(" | "));
        }
        self.text.push('\n');
    }

    pub fn chart(&mut self, name: &str, title: &str, metric: Metric) {
        let bars = self.figures.rows.iter().map(|row| (row.name.as_str(), self.figures.get(&row.name, metric)));
        let bars: Vec<_> = bars.filter(|(_, value)| value.is_finite()).collect();
        self.charts.push((format!("bench-{name}"), chart::bars(title, &bars, metric.decimals)));
        self.text += &format!("![{title}](images/bench-{name}.svg)\n\n");
    }

    /// A target for one row's figure. `unit` follows the number.
    pub fn target(&mut self, work: &str, row: &str, metric: Metric, bound: Bound, unit: &str) {
        self.judge(
            work,
            &[row],
            number(self.figures.get(row, metric), metric.decimals),
            self.figures.get(row, metric),
            bound,
            unit,
        );
    }

    /// A target for the first row's figure over the second's, which `other` names.
    pub fn ratio(&mut self, work: &str, rows: [&str; 2], metric: Metric, bound: Bound, other: &str) {
        let ratio = self.figures.get(rows[0], metric) / self.figures.get(rows[1], metric);
        self.judge(work, &rows, number(ratio, 2), ratio, bound, &format!(" × {other}"));
    }

    /// The rates of two rows side by side: ours, and then that of another system, which names its row.
    pub fn headline(&mut self, work: &str, rows: [&str; 2]) {
        let [ours, theirs] = rows.map(|row| number(self.figures.get(row, RATE), 0));
        self.headline += &format!("| {work} | {ours} | {}: {theirs} |\n", rows[1]);
    }

    fn judge(&mut self, work: &str, rows: &[&str], shown: String, value: f64, bound: Bound, unit: &str) {
        let (words, limit, holds) = match bound {
            Bound::AtLeast(limit) => ("at least", limit, value >= limit),
            Bound::Above(limit) => ("above", limit, value > limit),
            Bound::AtMost(limit) => ("at most", limit, value <= limit),
            Bound::Under(limit) => ("under", limit, value < limit),
        };
        let verdict = match rows.iter().any(|row| self.figures.get(row, ERRORS) > 0.0) {
            true => "**missed**: requests failed",
            false if holds => "met",
            false => "**missed**",
        };
        let limit = number(limit, usize::from(limit.fract() != 0.0));
        let short_unit = if unit.starts_with(" ×") { " ×" } else { unit };
        self.targets += &format!("| {work} | {shown}{unit} | {words} {limit}{short_unit} | {verdict} |\n");
    }
}

/// A rate comes with the range of its runs.
fn cell(figures: &Figures, row: &str, metric: Metric) -> String {
    let median = number(figures.get(row, metric), metric.decimals);
    match figures.runs(row, metric)[..] {
        [lowest, .., highest] if metric == RATE => {
            format!("{median} ({} to {})", number(lowest, 0), number(highest, 0))
        }
        _ => median,
    }
}

/// With commas between the thousands.
pub fn number(value: f64, decimals: usize) -> String {
    if !value.is_finite() {
        return "-".into();
    }
    let mut text = format!("{value:.decimals$}");
    let whole_digits = text.find('.').unwrap_or(text.len());
    for place in (1..whole_digits).rev().skip(2).step_by(3) {
        text.insert(place, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_by_the_median_and_only_without_errors() {
        let verdict = |ours: &[f64], errors| {
            let mut figures = Figures::default();
            figures.add("theirs", RATE, 1000.0);
            figures.add("theirs", ERRORS, errors);
            ours.iter().for_each(|rate| figures.add("ours", RATE, *rate));
            let mut page = Page::new(&figures);
            page.ratio("writes", ["ours", "theirs"], RATE, Bound::AtLeast(3.0), "theirs");
            page.targets
        };
        assert_eq!(verdict(&[9000.0, 1.0, 3000.0], 0.0), "| writes | 3.00 × theirs | at least 3 × | met |\n");
        for missed in [verdict(&[9000.0, 1.0, 2900.0], 0.0), verdict(&[9000.0], 1.0), verdict(&[], 0.0)] {
            assert!(missed.contains("missed"), "{missed}");
        }
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([number(999.0, 0), number(1000.0, 0), number(1234567.89, 1)], ["999", "1,000", "1,234,567.9"]);
    }
}
