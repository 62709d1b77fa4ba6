//! Durations on the command line: seconds, or a number with a unit.

use std::time::Duration;

pub fn any(text: &str) -> Result<Duration, &'static str> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed.map_err(|_| "write seconds, or a duration such as 90s, 5m or 2h")
}

pub fn positive(text: &str) -> Result<Duration, &'static str> {
    Some(any(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be more than zero")
}
