//! Sizes and durations, in the forms that Kubernetes' CEL and `kv-node` both read.

use std::{borrow::Cow, fmt, time::Duration};

use bytesize::ByteSize;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

macro_rules! unit {
    ($name:ident, $value:ty, $pattern:literal, $parse:expr) => {
        /// Keeps the text that was written beside its value.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name {
            text: String,
            value: $value,
        }

        impl $name {
            pub fn get(&self) -> $value {
                self.value
            }

            /// For the defaults in this crate's source.
            pub(crate) fn literal(text: &'static str) -> Self {
                Self::try_from(text.to_owned()).expect("a test generates the CRD, which parses every default")
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let value = $parse(text.as_str()).map_err(|error| format!("{text:?}: {error}"))?;
                Ok(Self { text, value })
            }
        }

        impl From<$name> for String {
            fn from(unit: $name) -> String {
                unit.text
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(&self.text)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", "maxLength": 24, "pattern": $pattern})
            }
        }
    };
}

unit!(Size, u64, r"^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$", parse_bytes);
unit!(Span, Duration, "^([0-9]{1,6}(ms|s|m|h))+$", humantime::parse_duration);

/// Also reads thousandths, which is how the API server writes back a size such as 1.1Gi.
fn parse_bytes(text: &str) -> Result<u64, String> {
    match text.strip_suffix('m') {
        Some(thousandths) => thousandths.parse::<u64>().map(|number| number / 1000).map_err(|error| error.to_string()),
        None => text.parse::<ByteSize>().map(|size| size.as_u64()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_mean_what_they_mean_to_kubernetes() {
        for (text, bytes) in [("1Gi", 1 << 30), ("1.5Mi", 3 << 19), ("2G", 2_000_000_000), ("1k", 1000), ("7", 7)] {
            assert_eq!(Size::literal(text).get(), bytes, "{text}");
        }
        assert_eq!(Size::literal("1181116006400m").get(), Size::literal("1.1Gi").get());
    }
}
