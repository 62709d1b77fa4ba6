//! How long a CronJob's schedule may go without a run.
//!
//! The longest interval is used, and not the next run, since the time zone of Kubernetes' controller is not known.

use std::time::Duration;

use chrono::{NaiveDateTime, TimeDelta};
use croner::parser::CronParser;

/// Long enough for two leap days.
const HORIZON: TimeDelta = TimeDelta::days(8 * 366);
/// Over a week of a run each minute.
const MAX_RUNS: usize = 11_000;

/// `None` for a schedule that cannot be read, or never runs.
pub fn longest_interval(schedule: &str) -> Option<Duration> {
    if let Some(interval) = schedule.strip_prefix("@every ") {
        return humantime::parse_duration(interval).ok();
    }
    let cron = CronParser::builder().sloppy_ranges(true).build().parse(schedule).ok()?;
    let start = NaiveDateTime::default();
    let runs: Vec<_> = cron.iter_after(start).take_while(|run| *run < start + HORIZON).take(MAX_RUNS).collect();
    runs.array_windows().map(|[earlier, later]| *later - *earlier).max()?.to_std().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_interval_covers_nights_weekends_and_long_months() {
        for (schedule, minutes) in [
            ("* * * * *", 1),
            ("5/20 * * * *", 20),
            ("0 3 * * ?", 24 * 60),
            ("*/10 9-16 * * mon-fri", 64 * 60 + 10),
            ("@daily", 24 * 60),
            ("@monthly", 31 * 24 * 60),
            ("@yearly", 366 * 24 * 60),
            ("@every 1h30m", 90),
        ] {
            assert_eq!(longest_interval(schedule), Some(Duration::from_mins(minutes)), "{schedule}");
        }
        assert_eq!(longest_interval("0 0 30 2 *"), None);
    }
}
