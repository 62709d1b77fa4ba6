//! The server-sent events of `GET /watch`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// An idle stream gets a comment this often.
pub const WATCH_KEEP_ALIVE: Duration = Duration::from_secs(2);

/// The data of `delete`. That of `put` has `key` beside the fields of a [`KeyReply`](super::KeyReply).
#[derive(Serialize, Deserialize)]
pub struct DeleteEvent {
    pub key: String,
    pub expired: bool,
}

/// The data of `reset`.
#[derive(Serialize, Deserialize)]
pub struct ResetEvent {
    pub reason: String,
}
