//! Understudy's own headers.

// On the answer to `GET /kv/{key}?raw`, whose content type tells a JSON value from bytes.
pub const TIMESTAMP: &str = "understudy-timestamp";
pub const COUNTER: &str = "understudy-counter";
pub const NODE_ID: &str = "understudy-node-id";
pub const EXPIRES_AT: &str = "understudy-expires-at";

/// On the answer to `GET /healthz`, so that a client can tell whose member is at an address without a token.
pub const CLUSTER_ID: &str = "understudy-cluster-id";

/// With `true`, a standby passes the request on to the active members instead of refusing it.
pub const RELAY: &str = "understudy-relay";

/// On the answer to `GET /watch`: the most seconds between two messages of the stream.
pub const KEEP_ALIVE: &str = "understudy-keep-alive";
