//! What one section measured: every run's value of each metric, in named rows.

use std::{collections::BTreeMap, fs, io::ErrorKind, path::PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use understudy_e2e::scratch::build_folder;

use crate::sample::Sample;

#[derive(Clone, Copy, PartialEq)]
pub struct Metric {
    /// Heads its column, and names it in the saved file.
    pub title: &'static str,
    pub decimals: usize,
}

impl Metric {
    pub const fn new(title: &'static str, decimals: usize) -> Self {
        Self { title, decimals }
    }
}

pub const RATE: Metric = Metric::new("Keys/s", 0);
pub const P50: Metric = Metric::new("p50, ms", 2);
pub const P99: Metric = Metric::new("p99, ms", 2);
pub const P999: Metric = Metric::new("p99.9, ms", 2);
pub const SECONDS: Metric = Metric::new("Seconds", 1);
pub const SERVER_CPU: Metric = Metric::new("Servers' CPU, µs a key", 1);
pub const GENERATOR_CPU: Metric = Metric::new("Generator's CPU, µs a key", 1);
pub const RESIDENT: Metric = Metric::new("Resident, MiB", 1);
/// The one metric that is summed over the runs.
pub const ERRORS: Metric = Metric::new("Errors", 0);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub hardware: String,
    pub date: String,
    /// Sentences on what the figures depend on, such as the settings that were chosen.
    pub notes: Vec<String>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    runs: BTreeMap<String, Vec<f64>>,
}

impl Figures {
    /// Leaves out what JSON cannot hold, such as the cost of a key in a run that served none.
    pub fn add(&mut self, row: &str, metric: Metric, value: f64) {
        let index = self.rows.iter().position(|it| it.name == row).unwrap_or_else(|| {
            self.rows.push(Row { name: row.into(), runs: BTreeMap::new() });
            self.rows.len() - 1
        });
        self.rows[index].runs.entry(metric.title.into()).or_default().extend(value.is_finite().then_some(value));
    }

    /// In the order in which they were measured.
    pub fn runs(&self, row: &str, metric: Metric) -> &[f64] {
        let row = self.rows.iter().find(|it| it.name == row);
        row.and_then(|row| row.runs.get(metric.title)).map_or(&[], Vec::as_slice)
    }

    pub fn sample(&self, row: &str, metric: Metric) -> Sample {
        self.runs(row, metric).iter().copied().collect()
    }

    /// Each run of the first row over the second's run of the same round, which a drift of the machine touches alike.
    /// Empty unless every run has its partner.
    pub fn ratios(&self, rows: [&str; 2], metric: Metric) -> Sample {
        let [ours, theirs] = rows.map(|row| self.runs(row, metric));
        ours.iter().zip(theirs).filter(|_| ours.len() == theirs.len()).map(|(ours, theirs)| ours / theirs).collect()
    }

    /// The median of the runs.
    pub fn get(&self, row: &str, metric: Metric) -> f64 {
        match self.runs(row, metric) {
            runs @ [_, ..] if metric == ERRORS => runs.iter().sum(),
            _ => self.sample(row, metric).median(),
        }
    }

    pub fn errors(&self) -> f64 {
        self.rows.iter().flat_map(|row| self.runs(&row.name, ERRORS)).sum()
    }

    pub fn save(&self, section: &str) -> Result<()> {
        fs::create_dir_all(folder()?)?;
        Ok(fs::write(folder()?.join(format!("{section}.json")), serde_json::to_string_pretty(self)?)?)
    }

    pub fn load(section: &str) -> Result<Option<Self>> {
        let path = folder()?.join(format!("{section}.json"));
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => serde_json::from_slice(&read?).with_context(|| path.display().to_string()),
        }
    }
}

fn folder() -> Result<PathBuf> {
    Ok(build_folder()?.join("bench"))
}
