//! When a record expires, as a table or a JSON file may spell it.

use std::time::{SystemTime, UNIX_EPOCH};

use understudy_cluster::{
    api::{MAX_TTL_SECONDS, MIN_EXPIRY_MILLIS},
    stamp::MAX_MILLIS,
};

use crate::failure::{Failure, Result};

/// At most one of the two is set.
#[derive(Clone, Copy, Default)]
pub struct Expiry {
    pub ttl_seconds: Option<u64>,
    pub unix_millis: Option<u64>,
}

impl Expiry {
    pub fn parse(ttl: Option<&str>, expires_at: Option<&str>) -> Result<Self> {
        if ttl.is_some() && expires_at.is_some() {
            return Err(Failure::bad_data("give ttl or expiresAt, and not both"));
        }
        Ok(Self { ttl_seconds: ttl.map(seconds).transpose()?, unix_millis: expires_at.map(moment).transpose()? })
    }

    pub fn has_passed(self, now: SystemTime) -> bool {
        self.unix_millis.is_some_and(|expiry| expiry <= unix_millis(now))
    }
}

fn seconds(text: &str) -> Result<u64> {
    whole_number(text).filter(|seconds| (1..=MAX_TTL_SECONDS).contains(seconds)).ok_or_else(|| {
        Failure::bad_data(format!(
            "the ttl is {text:?}; write 1 to {MAX_TTL_SECONDS} seconds in digits alone, or nothing"
        ))
    })
}

fn moment(text: &str) -> Result<u64> {
    // A spreadsheet that shows 4.10244E+12 has dropped digits worth hours.
    let as_number = whole_number(text).filter(|_| !text.contains(['e', 'E']));
    let millis = as_number.or_else(|| text.parse::<jiff::Timestamp>().ok()?.as_millisecond().try_into().ok());
    millis.filter(|millis| (MIN_EXPIRY_MILLIS..=MAX_MILLIS).contains(millis)).ok_or_else(|| {
        let forms = "milliseconds since 1970, or a time with its offset, such as 2030-01-31T12:00:00Z";
        Failure::bad_data(format!("expiresAt is {text:?}; write {forms}"))
    })
}

/// Takes `3600.0` and `3.6E+03`, as data tools write them, but not `3.000`, which is three thousand in half the world.
fn whole_number(text: &str) -> Option<u64> {
    let number: f64 = text.parse().ok().filter(|_| !text.ends_with(".000"))?;
    (number.fract() == 0.0).then_some(number as u64)
}

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_millis() as u64)
}
