//! Draws saved figures into the documents, between `<!-- bench:NAME -->` and `<!-- /bench -->`.

mod chart;
mod page;

use std::{collections::BTreeSet, fs, path::Path};

use anyhow::{Context, Result};
use clap::ValueEnum;
pub use page::{Bound, Page, number};

use crate::{figures::Figures, sections::Section};

const END: &str = "<!-- /bench -->";
const TARGETS_HEAD: &str = "| Work | Measured | Target | Result |\n| --- | --- | --- | --- |\n";
const HEADLINE_HEAD: &str = "| Keys a second | Understudy | Beside it |\n| --- | ---: | ---: |\n";

/// One section, for the terminal.
pub fn summary(section: Section, figures: &Figures) -> String {
    let page = section.present(figures);
    format!("{}{}", page.text, page.targets)
}

/// A section that has no saved figures keeps what the documents say of it.
pub fn draw(checkout: &Path) -> Result<()> {
    let (mut parts, mut machines) = (Vec::new(), BTreeSet::new());
    let (mut targets, mut headline, mut unmeasured) = (String::new(), String::new(), Vec::new());
    for section in Section::value_variants().iter().filter(|section| **section != Section::Alone) {
        let Some(figures) = Figures::load(&section.name())? else {
            unmeasured.push(format!("`{}`", section.name()));
            continue;
        };
        let page = section.present(&figures);
        for (name, svg) in &page.charts {
            fs::create_dir_all(checkout.join("docs/images"))?;
            fs::write(checkout.join(format!("docs/images/{name}.svg")), svg)?;
        }
        targets += &page.targets;
        headline += &page.headline;
        parts.push((section.name(), format!("{}{}", page.text, figures.notes.join(" "))));
        machines.insert(format!("Measured on {}, on {}.", figures.date, figures.hardware));
    }
    if !unmeasured.is_empty() {
        machines.insert(format!("Not measured in this run: {}.", unmeasured.join(", ")));
    }
    if !targets.is_empty() {
        parts.push(("targets".into(), format!("{TARGETS_HEAD}{targets}\n{}", Vec::from_iter(machines).join(" "))));
    }
    if !headline.is_empty() {
        parts.push(("headline".into(), format!("{HEADLINE_HEAD}{headline}")));
    }
    for path in ["docs/performance.md", "README.md"].map(|name| checkout.join(name)).iter().filter(|it| it.exists()) {
        let text = parts.iter().try_fold(fs::read_to_string(path)?, |text, (name, part)| replace(&text, name, part));
        fs::write(path, text.with_context(|| path.display().to_string())?)?;
    }
    Ok(())
}

fn replace(document: &str, name: &str, part: &str) -> Result<String> {
    let start = format!("<!-- bench:{name} -->");
    let Some((before, rest)) = document.split_once(&start) else { return Ok(document.into()) };
    let ending = rest.split_once(END).filter(|(old, _)| !old.contains("<!-- bench:"));
    let (_, after) = ending.with_context(|| format!("{start} has no {END}"))?;
    Ok(format!("{before}{start}\n\n{}\n\n{END}{after}", part.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_the_markers_is_replaced() {
        let document = "a <!-- bench:x -->old<!-- /bench --> b <!-- bench:y -->kept<!-- /bench -->";
        assert_eq!(replace(document, "x", "new").unwrap(), document.replace("old", "\n\nnew\n\n"));
        assert!(replace(&document.replacen(END, "", 1), "x", "new").is_err());
    }

    #[test]
    fn the_manual_has_a_place_for_each_section() {
        let manual = include_str!("../../../../docs/performance.md");
        for section in Section::value_variants().iter().filter(|section| **section != Section::Alone) {
            assert_ne!(replace(manual, &section.name(), "new").unwrap(), manual, "{}", section.name());
        }
    }
}
