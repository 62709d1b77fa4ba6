//! The election among the active members. Its winner is named by discovery, and has no privilege.

use understudy_cluster::{
    MemberId,
    znode::{Candidate, path},
    zookeeper::{CreateMode, Error, Session, Write},
};

/// Enters or withdraws, and returns the candidates in their order. Znodes under this node's name are removed only if
/// it `owns_name`, since they may be those of another process that uses the name.
pub(super) async fn take_part(
    session: &Session,
    id: &MemberId,
    stands: bool,
    owns_name: bool,
) -> Result<Vec<MemberId>, Error> {
    let (mut candidates, mut is_candidate) = (Vec::new(), false);
    for (name, Candidate { node_id }, stat) in session.read_children(path::ELECTION).await? {
        let is_kept = stands && !is_candidate && stat.ephemeral_owner == session.id();
        // A predecessor's, or a second one from a create whose answer was lost.
        if node_id == *id && !is_kept && owns_name {
            session.commit(vec![Write::delete(&format!("{}/{name}", path::ELECTION), None)]).await?;
        } else {
            is_candidate |= node_id == *id && is_kept;
            candidates.push(node_id);
        }
    }
    if stands && !is_candidate {
        let (prefix, candidate) = (format!("{}/n-", path::ELECTION), Candidate { node_id: id.clone() });
        session.commit(vec![Write::create(&prefix, &candidate, CreateMode::EphemeralSequential)]).await?;
    }
    Ok(candidates)
}
