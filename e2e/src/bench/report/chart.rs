//! Bar charts as SVG, on their own background so that they can be read in a dark theme too.

use super::number;

const WIDTH: usize = 820;
const MARGIN: usize = 16;
const TOP: usize = 44;
const ROW_HEIGHT: usize = 26;
/// Roughly that of a character.
const LABEL_WIDTH_PER_CHAR: usize = 7;
const VALUE_WIDTH: usize = 70;
const PEERS: [&str; 3] = ["Redis", "etcd", "axum"];

pub fn bars(title: &str, bars: &[(&str, f64)], decimals: usize) -> String {
    let height = TOP + bars.len() * ROW_HEIGHT + MARGIN / 2;
    let left = MARGIN + bars.iter().map(|(label, _)| label.len()).max().unwrap_or(0) * LABEL_WIDTH_PER_CHAR;
    let longest = bars.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let room = WIDTH.saturating_sub(left + VALUE_WIDTH + MARGIN) as f64;
    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="13" fill="#1f2328">"##
        ),
        format!(r#"<title>{title}</title><rect width="100%" height="100%" rx="6" fill="white"/>"#),
        format!(r#"<text x="{MARGIN}" y="26" font-size="15" font-weight="bold">{title}</text>"#),
    ];
    for (index, (label, value)) in bars.iter().enumerate() {
        let (top, width) = (TOP + index * ROW_HEIGHT, (value / longest * room).ceil() as usize);
        let colour = if PEERS.iter().any(|peer| label.starts_with(peer)) { "#9aa4af" } else { "#2f6fde" };
        let (baseline, label, value) = (top + 14, label.replace('`', ""), number(*value, decimals));
        lines.push(format!(r#"<text x="{}" y="{baseline}" text-anchor="end">{label}</text>"#, left - 8));
        lines.push(format!(r#"<rect x="{left}" y="{top}" width="{width}" height="18" fill="{colour}"/>"#));
        lines.push(format!(r#"<text x="{}" y="{baseline}">{value}</text>"#, left + width + 6));
    }
    lines.join("\n") + "\n</svg>\n"
}
