//! One section's tables, charts and verdicts.

use super::chart;
use crate::{
    figures::{ERRORS, Figures, Metric, RATE},
    sample::Sample,
};

/// Fewer ratios than this prove nothing on a shared machine.
const MIN_RATIOS: usize = 7;

pub struct Page<'a> {
    figures: &'a Figures,
    pub(super) text: String,
    /// Rows for the table of results in the manual.
    pub(super) results: String,
    /// The same rows with their targets and verdicts, for the terminal.
    pub(super) targets: String,
    /// Rows for the README.
    pub(super) headline: String,
    /// Names and SVG.
    pub(super) charts: Vec<(String, String)>,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl<'a> Page<'a> {
    pub fn new(figures: &'a Figures) -> Self {
        let (text, results, targets, headline, charts) = Default::default();
        Self { figures, text, results, targets, headline, charts }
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
        self.judge(work, &[row], &self.figures.sample(row, metric), metric.decimals, bound, unit);
    }

    /// A target for the first row's figure over the second's, which `other` names.
    pub fn ratio(&mut self, work: &str, rows: [&str; 2], metric: Metric, bound: Bound, other: &str) {
        self.judge(work, &rows, &self.figures.ratios(rows, metric), 2, bound, &format!(" × {other}"));
    }

    /// As `ratio`, with no target.
    pub fn compare(&mut self, work: &str, rows: [&str; 2], metric: Metric, other: &str) {
        let row = measured(work, &self.figures.ratios(rows, metric), 2, &format!(" × {other}"));
        self.results += &format!("{row}\n");
        self.targets += &format!("{row} | |\n");
    }

    /// The rates of two rows side by side: ours, and then that of another system, which names its row.
    pub fn headline(&mut self, work: &str, rows: [&str; 2]) {
        let [ours, theirs] = rows.map(|row| number(self.figures.get(row, RATE), 0));
        self.headline += &format!("| {work} | {ours} | {}: {theirs} |\n", rows[1]);
    }

    /// A target is met only if the worse quartile of the runs meets it.
    fn judge(&mut self, work: &str, rows: &[&str], sample: &Sample, decimals: usize, bound: Bound, unit: &str) {
        let (words, limit, holds) = match bound {
            Bound::AtLeast(limit) => ("at least", limit, sample.quantile(0.25) >= limit),
            Bound::AtMost(limit) => ("at most", limit, sample.quantile(0.75) <= limit),
            Bound::Under(limit) => ("under", limit, sample.quantile(0.75) < limit),
        };
        let verdict = match rows.iter().any(|row| self.figures.get(row, ERRORS) > 0.0) {
            true => "**missed**: requests failed",
            false if !holds => "**missed**",
            false if rows.len() > 1 && sample.runs() < MIN_RATIOS => "too few runs to say",
            false => "met",
        };
        let limit = if limit.fract() == 0.0 { number(limit, 0) } else { limit.to_string() };
        let short_unit = if unit.starts_with(" ×") { " ×" } else { unit };
        let row = measured(work, sample, decimals, unit);
        self.results += &format!("{row}\n");
        self.targets += &format!("{row} {words} {limit}{short_unit} | {verdict} |\n");
    }
}

/// A row in the table of results.
fn measured(work: &str, sample: &Sample, decimals: usize, unit: &str) -> String {
    format!(
        "| {work} | {}{unit} | {} |",
        number(sample.median(), decimals),
        range(sample, decimals).unwrap_or_default()
    )
}

fn range(sample: &Sample, decimals: usize) -> Option<String> {
    let [lowest, highest] = [sample.lowest(), sample.highest()].map(|value| number(value, decimals));
    (sample.runs() > 1).then(|| format!("{lowest} to {highest}"))
}

/// A rate comes with the range of its runs.
fn cell(figures: &Figures, row: &str, metric: Metric) -> String {
    let median = number(figures.get(row, metric), metric.decimals);
    match range(&figures.sample(row, metric), 0).filter(|_| metric == RATE) {
        Some(range) => format!("{median} ({range})"),
        None => median,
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

    /// Of a target of three times `theirs`.
    fn verdict(ours: &[f64], theirs: &[f64], errors: f64) -> String {
        let mut figures = Figures::default();
        figures.add("theirs", ERRORS, errors);
        ours.iter().for_each(|rate| figures.add("ours", RATE, *rate));
        theirs.iter().for_each(|rate| figures.add("theirs", RATE, *rate));
        let mut page = Page::new(&figures);
        page.ratio("writes", ["ours", "theirs"], RATE, Bound::AtLeast(3.0), "theirs");
        page.targets
    }

    #[test]
    fn runs_are_paired_by_round_so_that_drift_cancels_out() {
        let (ours, theirs) = ([28.0, 3.0, 6.0, 9.0, 12.0, 15.0, 6.0], [7.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
        assert_eq!(verdict(&ours, &theirs, 0.0), "| writes | 3.00 × theirs | 1.00 to 4.00 | at least 3 × | met |\n");
    }

    #[test]
    fn a_target_is_met_only_by_the_lower_quartile_of_seven_pairs_without_errors() {
        let (good, theirs) = ([4.0; 7], [1.0; 7]);
        let only_the_median = verdict(&[4.0, 4.0, 4.0, 4.0, 3.0, 2.9, 2.0], &theirs, 0.0);
        for missed in [only_the_median, verdict(&good, &theirs, 1.0), verdict(&good[1..], &theirs, 0.0)] {
            assert!(missed.contains("missed"), "{missed}");
        }
        assert!(verdict(&good[1..], &theirs[1..], 0.0).contains("too few runs"));
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([number(999.0, 0), number(1000.0, 0), number(1234567.89, 1)], ["999", "1,000", "1,234,567.9"]);
    }
}
