//! Reads whole numbers as JSON Schema defines them: `60.0`, as Python writes a duration, is 60.

use serde::{Deserialize, Deserializer, de::Error};
use serde_json::Number;

pub fn number<'de, D: Deserializer<'de>, T: TryFrom<u64>>(deserializer: D) -> Result<T, D::Error> {
    convert(&Number::deserialize(deserializer)?)
}

pub fn optional<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Option::deserialize(deserializer)?.as_ref().map(convert).transpose()
}

/// Keeps `null` apart from an absent field.
pub fn nullable<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<u64>>, D::Error> {
    optional(deserializer).map(Some)
}

pub fn signed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    /// Beyond this a float may have been rounded.
    const MAX_EXACT: f64 = (1_u64 << 53) as f64;
    let number = Number::deserialize(deserializer)?;
    let is_whole = |float: &f64| float.fract() == 0.0 && float.abs() < MAX_EXACT;
    let whole = number.as_i64().or_else(|| number.as_f64().filter(is_whole).map(|float| float as i64));
    whole.ok_or_else(|| D::Error::custom(format!("{number} is not a whole number that fits 64 bits")))
}

fn convert<T: TryFrom<u64>, E: Error>(number: &Number) -> Result<T, E> {
    let is_whole = |float: &f64| float.fract() == 0.0 && (0.0..u64::MAX as f64).contains(float);
    let whole = number.as_u64().or_else(|| number.as_f64().filter(is_whole).map(|float| float as u64));
    let converted = whole.and_then(|whole| whole.try_into().ok());
    converted.ok_or_else(|| E::custom(format!("{number} is negative, too large or not a whole number")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_whole_number_may_have_a_point_or_an_exponent() {
        let read = |text| super::number::<_, u32>(&mut serde_json::Deserializer::from_str(text)).ok();
        assert_eq!(["60", "60.0", "6e1"].map(read), [Some(60); 3]);
        assert_eq!(["60.5", "-1", "-1.0", "4294967296", "1e30", "\"60\""].map(read), [None; 6]);
    }
}
