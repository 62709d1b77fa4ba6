//! What a member can do beyond version 0.1.0, which names no capability.
//!
//! A member lists its capabilities in its heartbeat and in its probes. One that every member has becomes a *feature* in
//! the layout, and members use only features. If a member without it joins or is rolled back, the controller turns the
//! feature off again; until then that member answers "unsupported", which does not count against it.
//! [`LINEARIZABLE`] is the exception.

use std::collections::BTreeSet;

/// Text and not an enum, so that a later version's can be read and passed on.
pub type Capabilities = BTreeSet<String>;

/// It holds a peer's request open, so that the peer learns of its death from the broken connection.
pub const EXIT_WATCH: &str = "exit-watch";

/// It takes part in linearizable rounds, and stores their promises and lineage.
///
/// A member without it cannot read what they store. So in a cluster that began without this feature, only an
/// administrator turns it on. It is never turned off, and members that lack it are then kept out.
pub const LINEARIZABLE: &str = "linearizable";

/// It feeds its peers' watchers, and helps to work out the stable time from which they resume.
pub const WATCH: &str = "watch";

/// As a proposer it can change a key's expiry and keep the value, or the reverse.
pub const EXPIRY_CHANGE: &str = "expiry-change";

/// Where there is no mutual TLS, it shows its peers a hash of the `admin` token.
pub const PEER_TOKEN: &str = "peer-token";

/// The controller keeps a znode in `controllers/`, so an empty folder means that none is running.
pub const CONTROLLER_PRESENCE: &str = "controller-presence";

/// Those of this version.
pub fn supported() -> Capabilities {
    [EXIT_WATCH, LINEARIZABLE, WATCH, EXPIRY_CHANGE, PEER_TOKEN, CONTROLLER_PRESENCE].map(String::from).into()
}
