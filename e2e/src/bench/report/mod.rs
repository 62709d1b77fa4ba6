//! Draws saved figures into the documents, between `<!-- bench:NAME -->` and `<!-- /bench -->`.

mod chart;
mod page;

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::ValueEnum;
pub use page::{Bound, Page, number};

use crate::{figures::Figures, sections::Section};

const DOCUMENTS: [&str; 3] = ["docs/benchmarks.md", "docs/performance.md", "README.md"];
const END: &str = "<!-- /bench -->";
const RESULTS_HEAD: &str = "| Work | Median | Range |\n| --- | --- | --- |\n";
const HEADLINE_HEAD: &str = "| Keys a second | Understudy | Beside it |\n| --- | ---: | ---: |\n";

/// One section, for the terminal.
pub fn summary(section: Section, figures: &Figures) -> String {
    let page = section.present(figures);
    format!("{}{}", page.text, page.targets)
}

/// A section that has no saved figures keeps what the documents say of it.
pub fn draw(checkout: &Path) -> Result<()> {
    let (mut parts, mut results, mut headline) = (Vec::new(), String::new(), String::new());
    for section in Section::value_variants() {
        let Some(figures) = Figures::load(&section.name())? else { continue };
        let page = section.present(&figures);
        for (name, svg) in &page.charts {
            fs::create_dir_all(checkout.join("docs/images"))?;
            fs::write(checkout.join(format!("docs/images/{name}.svg")), svg)?;
        }
        results += &page.results;
        headline += &page.headline;
        let notes = format!("{} Measured on {}, on {}.", figures.notes.join(" "), figures.date, figures.hardware);
        parts.push((section.name(), format!("{}{notes}", page.text)));
    }
    for path in DOCUMENTS.map(|name| checkout.join(name)).iter().filter(|it| it.exists()) {
        let redraw = |mut text: String| {
            for (name, part) in &parts {
                text = replace(&text, name, |_| part.clone())?;
            }
            let text = replace(&text, "results", |old| with_rows(RESULTS_HEAD, old, &results))?;
            replace(&text, "headline", |old| with_rows(HEADLINE_HEAD, old, &headline))
        };
        fs::write(path, redraw(fs::read_to_string(path)?).with_context(|| path.display().to_string())?)?;
    }
    Ok(())
}

fn replace(document: &str, name: &str, part: impl FnOnce(&str) -> String) -> Result<String> {
    let start = format!("<!-- bench:{name} -->");
    let Some((before, rest)) = document.split_once(&start) else { return Ok(document.into()) };
    let ending = rest.split_once(END).filter(|(old, _)| !old.contains("<!-- bench:"));
    let (old, after) = ending.with_context(|| format!("{start} has no {END}"))?;
    Ok(format!("{before}{start}\n\n{}\n\n{END}{after}", part(old).trim()))
}

/// A table that several sections share. Each of `rows` replaces the old one that has the same first cell.
fn with_rows(head: &str, old_table: &str, rows: &str) -> String {
    let mut kept: Vec<_> = old_table.trim().lines().skip(head.lines().count()).collect();
    for row in rows.lines() {
        match kept.iter_mut().find(|old| old.split('|').nth(1) == row.split('|').nth(1)) {
            Some(old) => *old = row,
            None => kept.push(row),
        }
    }
    format!("{head}{}", kept.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_the_markers_is_replaced() {
        let document = "a <!-- bench:x -->old<!-- /bench --> b <!-- bench:y -->kept<!-- /bench -->";
        assert_eq!(replace(document, "x", |_| "new".into()).unwrap(), document.replace("old", "\n\nnew\n\n"));
        assert!(replace(&document.replacen(END, "", 1), "x", |_| "new".into()).is_err());
    }

    #[test]
    fn a_shared_table_keeps_the_rows_that_were_not_measured_again() {
        let head = "| Work | Rate |\n| --- | --- |\n";
        let table = with_rows(head, &format!("\n\n{head}| a | 1 |\n| b | 2 |\n\n"), "| c | 3 |\n| a | 4 |\n");
        assert_eq!(table, format!("{head}| a | 4 |\n| b | 2 |\n| c | 3 |"));
    }

    #[test]
    fn the_manual_has_a_place_for_each_section() {
        let manual = include_str!("../../../../docs/benchmarks.md");
        for section in Section::value_variants() {
            assert_ne!(replace(manual, &section.name(), |_| "new".into()).unwrap(), manual, "{}", section.name());
        }
    }
}
