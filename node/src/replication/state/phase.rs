//! A member's life, as a state machine.
//!
//! ```text
//!         Admitted            Verified             BacklogRead           Completed
//! Joining ────────► Verifying ────────► CatchingUp ───────────► Syncing ──────────► Serving
//!                    ▲     │                                     ▲   ▲               │
//!          Discarded │     │ BacklogRead               Verified  │   └───────────────┘
//!                    │     └───────────► Isolated ───────────────┘      FellBehind
//!                Discarding
//! ```
//!
//! From any phase, `Removed` leads to `Joining`. From any but `Joining`, `LossFound` leads to `Discarding`.
//!
//! Stopping is no phase: a member that was told to stop fails its readiness probe, but votes until its store closes.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The member is not in the layout: not yet, or no longer.
    #[default]
    Joining,
    /// The member drops entries that may have been deleted, after a rollback of its volume or its own removal.
    Discarding,
    /// The member waits for its peers to say how much of its log they have seen, which reveals a rollback.
    Verifying,
    /// The member has reached no peer since it started. It serves at `one`, and does not vote.
    Isolated,
    /// The member pulls what it missed while it was away, or everything in a refill. It votes, and is not ready.
    CatchingUp,
    /// The member is ready, and has still to pull from a peer under the present layout, or to complete a partition.
    Syncing,
    /// The member has a complete copy of every partition that it holds.
    Serving,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Admitted,
    Removed,
    /// A peer has seen more of this member's log than there is, or the member was removed while it was away.
    LossFound,
    Discarded,
    /// Every peer was tried, and those that answered, at least one if there are any, know of no loss. A member with
    /// no peers has instead compared its layout with the controller's, or failed to.
    Verified,
    /// The member has pulled once from each peer that shares its data and can be reached.
    BacklogRead,
    /// The member has pulled from those peers under the present layout, and every partition is complete.
    Completed,
    FellBehind,
}

impl Phase {
    /// An event that does not apply changes nothing.
    pub fn after(self, event: Event) -> Self {
        use Event::*;
        use Phase::*;
        match (self, event) {
            (_, Removed) => Joining,
            (Joining, Admitted) => Verifying,
            (Joining, _) => Joining,
            (_, LossFound) => Discarding,
            (Discarding, Discarded) => Verifying,
            (Verifying, Verified) => CatchingUp,
            (Verifying, BacklogRead) => Isolated,
            (Isolated, Verified) | (CatchingUp, BacklogRead) | (Serving, FellBehind) => Syncing,
            (Syncing, Completed) => Serving,
            (unchanged, _) => unchanged,
        }
    }

    /// Whether the member may vote: only then do its answers count toward a quorum, and do peers pull from it.
    ///
    /// Its replies show this by carrying the position of its log, which `Reply::counts_under` looks for.
    /// A quorum also needs a majority of complete copies of the partition, which `coordinator/votes.rs` counts.
    pub fn is_verified(self) -> bool {
        matches!(self, Self::CatchingUp | Self::Syncing | Self::Serving)
    }

    /// Whether the member passes its readiness probe, and answers at `one` from its own copy.
    ///
    /// A new layout does not undo this, or every change of layout would empty the Service.
    pub fn is_ready(self) -> bool {
        matches!(self, Self::Isolated | Self::Syncing | Self::Serving)
    }

    /// Whether the member stores writes and serves reads. It answers probes in every phase.
    pub fn takes_data(self) -> bool {
        !matches!(self, Self::Joining | Self::Discarding)
    }
}

#[cfg(test)]
mod tests {
    use super::{Event::*, *};

    fn after(events: &[Event]) -> Phase {
        events.iter().fold(Phase::default(), |phase, event| phase.after(*event))
    }

    #[test]
    fn a_member_that_reaches_nobody_is_ready_but_votes_only_once_a_peer_has_verified_it() {
        let alone = after(&[Admitted, BacklogRead, Completed]);
        assert_eq!((alone.is_ready(), alone.is_verified()), (true, false));
        assert_eq!(alone.after(Verified).after(Completed), Phase::Serving);
    }

    #[test]
    fn a_new_layout_leaves_a_member_ready_and_a_loss_or_a_removal_starts_it_over() {
        let serving = after(&[Admitted, Verified, BacklogRead, Completed]);
        assert!(serving.after(FellBehind).is_ready() && serving.after(FellBehind).is_verified());
        assert_eq!(serving.after(LossFound).after(Verified), Phase::Discarding);
        assert_eq!(serving.after(LossFound).after(Discarded), Phase::Verifying);
        assert_eq!(serving.after(Removed).after(LossFound).after(Admitted), Phase::Verifying);
    }
}
