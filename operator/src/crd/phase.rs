//! The values of `status.phase`.

use std::fmt;

use serde::{Deserialize, Serialize};
use understudy_cluster::planner::HoldKind;

/// `Ready`, or why not. A variant's name is what the status, events and logs show, so it cannot be renamed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Ready,
    Stopping,
    Stopped,

    InvalidSpec,
    NameConflict,
    ReconcileFailed,

    NoStorageClass,
    ClaimFailing,
    WaitingForVolumes,
    PodRefused,
    PodFailing,
    WaitingForPods,
    RollingUpdate,
    ScalingDown,

    WaitingForZooKeeper,
    ZooKeeperUnavailable,

    LayoutChanging,
    WaitingForMembers,
    UntrustedView,
    NoStandby,
    CatchingUp,
    TooFewOwners,
    HandingOver,
    DiskFull,
    Rebalancing,

    Restoring,
    RestoreBlocked,
    RestoreFailed,

    /// Written by another version of the operator, or empty before the first reconcile.
    #[serde(untagged)]
    Unknown(String),
}

impl Phase {
    /// Whether the phase needs a person, or holds back a failover.
    pub fn is_warning(&self) -> bool {
        matches!(
            self,
            Self::ClaimFailing
                | Self::DiskFull
                | Self::InvalidSpec
                | Self::NameConflict
                | Self::NoStandby
                | Self::NoStorageClass
                | Self::PodFailing
                | Self::PodRefused
                | Self::ReconcileFailed
                | Self::RestoreBlocked
                | Self::RestoreFailed
                | Self::TooFewOwners
                | Self::UntrustedView
                | Self::ZooKeeperUnavailable
        )
    }
}

impl Default for Phase {
    fn default() -> Self {
        Self::Unknown(String::new())
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(text) => formatter.write_str(text),
            known => write!(formatter, "{known:?}"),
        }
    }
}

impl From<HoldKind> for Phase {
    fn from(kind: HoldKind) -> Self {
        match kind {
            HoldKind::WaitingForMembers => Self::WaitingForMembers,
            HoldKind::UntrustedView => Self::UntrustedView,
            HoldKind::NoStandby => Self::NoStandby,
            HoldKind::CatchingUp => Self::CatchingUp,
            HoldKind::TooFewOwners => Self::TooFewOwners,
            HoldKind::DiskFull => Self::DiskFull,
            HoldKind::HandingOver => Self::HandingOver,
            HoldKind::Rebalancing => Self::Rebalancing,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_phase_is_a_plain_string_and_an_unknown_one_is_kept() {
        for (text, phase) in [
            ("ZooKeeperUnavailable", Phase::ZooKeeperUnavailable),
            ("Hibernating", Phase::Unknown("Hibernating".into())),
            ("", Phase::default()),
        ] {
            assert_eq!(serde_json::from_value::<Phase>(json!(text)).unwrap(), phase);
            assert_eq!((json!(phase), phase.to_string()), (json!(text), text.to_owned()));
        }
    }
}
