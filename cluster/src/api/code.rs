//! The stable `code` of each error, with its HTTP status and its outcome.

use super::Outcome::{self, *};

/// 400
pub const INVALID_JSON: &str = "invalid_json";
/// 400
pub const MISSING_VALUE: &str = "missing_value";
/// 400
pub const INVALID_KEY: &str = "invalid_key";
/// 400: any other fault in a parameter or a body.
pub const INVALID_REQUEST: &str = "invalid_request";
/// 400: `Last-Event-ID` is damaged, or is of another cluster, prefix or key.
pub const INVALID_CURSOR: &str = "invalid_cursor";
/// 401
pub const UNAUTHORIZED: &str = "unauthorized";
/// 403
pub const FORBIDDEN: &str = "forbidden";
/// 404: the key has no value.
pub const NOT_FOUND: &str = "not_found";
/// 404
pub const NO_SUCH_ROUTE: &str = "no_such_route";
/// 405
pub const METHOD_NOT_ALLOWED: &str = "method_not_allowed";
/// 409: the controller refused an administrator's request.
pub const REFUSED: &str = "refused";
/// 409: the request needs a feature that a member or the controller lacks, as during an upgrade.
pub const NOT_ENABLED: &str = "not_enabled";
/// 409: the value to increment is no 64-bit JSON integer. Nothing was applied.
pub const NOT_AN_INTEGER: &str = "not_an_integer";
/// 409: the sum of an increment is no 64-bit integer. Nothing was applied.
pub const OVERFLOW: &str = "overflow";
/// 412: nothing was applied.
pub const CONDITION_FAILED: &str = "condition_failed";
/// 413
pub const TOO_LARGE: &str = "too_large";
/// 500
pub const STORAGE_FAILED: &str = "storage_failed";
/// 503: ask the member in `active`. Nothing was applied.
pub const STANDBY: &str = "standby";
/// 503: no replica could take the request. Nothing was applied.
pub const UNAVAILABLE: &str = "unavailable";
/// 503: nothing was applied.
pub const OVERLOADED: &str = "overloaded";
/// 503: too few replicas answered. A write may still have been applied.
pub const CONSISTENCY_NOT_MET: &str = "consistency_not_met";
/// 504: a linearizable write may have been applied, or may yet be, at most once.
pub const OUTCOME_UNKNOWN: &str = "outcome_unknown";
/// 507
pub const DISK_FULL: &str = "disk_full";

pub fn status(code: &str) -> u16 {
    meaning(code).0
}

pub(super) fn meaning(code: &str) -> (u16, Outcome) {
    match code {
        INVALID_JSON | MISSING_VALUE | INVALID_KEY | INVALID_REQUEST | INVALID_CURSOR => (400, Rejected),
        UNAUTHORIZED => (401, Rejected),
        FORBIDDEN => (403, Rejected),
        NOT_FOUND | NO_SUCH_ROUTE => (404, Rejected),
        METHOD_NOT_ALLOWED => (405, Rejected),
        REFUSED | NOT_ENABLED | NOT_AN_INTEGER | OVERFLOW => (409, Rejected),
        CONDITION_FAILED => (412, Rejected),
        TOO_LARGE => (413, Rejected),
        STANDBY | UNAVAILABLE => (503, Unavailable),
        OVERLOADED => (503, Overloaded),
        CONSISTENCY_NOT_MET => (503, Unconfirmed),
        OUTCOME_UNKNOWN => (504, Unconfirmed),
        DISK_FULL => (507, NoRoom),
        _ => (500, Faulted),
    }
}
