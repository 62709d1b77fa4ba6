//! Refuses a value, before anything is logged, if too few of its replicas have the disk space or the memory for it.

use understudy_cluster::{
    MemberId, Partition, Value,
    api::{ApiError, MEMORY_PER_VALUE_BYTE, MIN_MEMORY_LIMIT_BYTES, PlainLevel, code},
    ids,
};

use super::votes::Votes;
use crate::replication::{ClusterView, Replica};

const MIB: usize = 1 << 20;

/// The owners whose disks are full.
pub(super) struct Room<'a> {
    view: &'a ClusterView,
    own_id: &'a MemberId,
    full: Vec<&'a MemberId>,
}

impl<'a> Room<'a> {
    pub fn in_view(replica: &'a Replica, view: &'a ClusterView) -> Self {
        let peers = view.all_peers().filter(|peer| peer.is_full()).map(|peer| &peer.id);
        let own_id = replica.id();
        Self { view, own_id, full: peers.chain((!replica.store.has_room()).then_some(own_id)).collect() }
    }

    /// Fails if this node is full, or so many owners are that the level cannot be met. The value would otherwise be left
    /// on a minority, where it fails the key's quorum reads.
    pub fn check(&self, partition: Partition, level: PlainLevel) -> Result<(), ApiError> {
        if self.full.is_empty() {
            return Ok(());
        }
        let (ring, mut votes) = (&self.view.ring, Votes::none(partition));
        let mut owners = ring.owners(partition);
        let full: Vec<_> = owners.extract_if(.., |owner| self.full.contains(owner)).collect();
        let is_up = |owner: &&MemberId| self.view.peer(owner).is_none_or(|peer| peer.is_reachable());
        owners.into_iter().filter(is_up).for_each(|owner| votes.count(ring, owner, true));
        let has_quorum = level == PlainLevel::One || full.is_empty() || votes.shortfall(ring, level).is_none();
        if has_quorum && !self.full.contains(&self.own_id) {
            return Ok(());
        }
        let members = if full.is_empty() { self.own_id.to_string() } else { ids::list(full) };
        Err(ApiError::new(code::DISK_FULL, format!("the volume is full on {members}; delete keys, or enlarge it")))
    }
}

/// Every member counts, since any may come to hold the value, or pass it on.
pub(super) fn check_memory(replica: &Replica, value: Option<&Value>) -> Result<(), ApiError> {
    let bytes = value.map_or(0, |value| value.bytes().len());
    let needed_bytes = bytes * MEMORY_PER_VALUE_BYTE;
    if needed_bytes as u64 <= MIN_MEMORY_LIMIT_BYTES {
        return Ok(());
    }
    let view = replica.view();
    let peers = view.iter().flat_map(|view| view.all_peers());
    let limits = peers.filter_map(|peer| Some((peer.max_value_bytes()?, &peer.id)));
    let (limit, member) = limits.fold((replica.settings.max_value_bytes, replica.id()), Ord::min);
    if bytes <= limit {
        return Ok(());
    }
    let message = format!(
        "the value is {bytes} bytes long, and the memory limit of {member} allows {limit}; it needs a limit of {} MiB \
         on every member",
        needed_bytes.div_ceil(MIB),
    );
    Err(ApiError::new(code::TOO_LARGE, message))
}
