//! What a member can do that not every release could.
//!
//! A member lists its capabilities in its heartbeat and in its probes. Once every member has one, the controller adds it
//! to the layout as a *feature*, and members use only features. If a member without it joins or is rolled back, the
//! controller removes the feature; until then that member answers "unsupported", which does not mark it as down.

use std::collections::BTreeSet;

/// Text and not an enum, so that a later version's can be read and passed on.
pub type Capabilities = BTreeSet<String>;

/// What to tell an administrator about a member that is older than any which this version can work with.
pub const TOO_OLD: &str = "too old for this version, which works with 0.2.0 and later: \
                           stop every member and start them all on this version, or upgrade to 0.2.0 first";

/// The member holds a peer's request open, so that the peer learns of its death from the broken connection.
pub const EXIT_WATCH: &str = "exit-watch";

/// The member takes part in linearizable rounds, and stores their promises and lineage.
pub const LINEARIZABLE: &str = "linearizable";

/// The member feeds its peers' watchers, and helps to work out the stable time from which they resume.
pub const WATCH: &str = "watch";

/// As a proposer, the member can change a key's expiry and keep the value, or the reverse.
pub const EXPIRY_CHANGE: &str = "expiry-change";

/// Where there is no mutual TLS, the member shows its peers a hash of the `admin` token.
pub const PEER_TOKEN: &str = "peer-token";

/// The controller keeps a znode in `controllers/`, so an empty folder means that none is running.
pub const CONTROLLER_PRESENCE: &str = "controller-presence";

/// The member keeps promises in memory under a ceiling, and takes over the ceiling of a peer that has crashed.
pub const CEILING: &str = "ceiling";

/// As a proposer, the member applies several operations on one key in one round, in their order.
pub const SEQUENCE: &str = "sequence";

/// Whether a member with these capabilities could not read what the others store. See [`TOO_OLD`].
pub fn is_too_old(capabilities: &Capabilities) -> bool {
    !capabilities.contains(LINEARIZABLE)
}

/// Those of this version.
pub fn supported() -> Capabilities {
    [EXIT_WATCH, LINEARIZABLE, WATCH, EXPIRY_CHANGE, PEER_TOKEN, CONTROLLER_PRESENCE, CEILING, SEQUENCE]
        .map(String::from)
        .into()
}
