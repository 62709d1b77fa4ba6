//! Encodes an entry's lineage, which only linearizable rounds write, as a Protocol Buffers message in its record.

use std::sync::Arc;

use prost::Message;
use understudy_cluster::{KeyVersion, Lineage, Stamp, lineage::MAX_ROUNDS};

use super::record::{BadRecord, bad};

#[derive(Message)]
struct RawLineage {
    #[prost(bytes = "vec", tag = "1")]
    version: Vec<u8>,
    #[prost(message, required, tag = "2")]
    since: RawStamp,
    #[prost(message, repeated, tag = "3")]
    rounds: Vec<RawStamp>,
}

#[derive(Message)]
struct RawStamp {
    #[prost(uint64, tag = "1")]
    millis: u64,
    #[prost(uint32, tag = "2")]
    counter: u32,
    #[prost(string, tag = "3")]
    node: String,
}

pub(crate) fn encode(Lineage { version, since, rounds }: &Lineage) -> Vec<u8> {
    let raw = |it: &Stamp| RawStamp { millis: it.millis, counter: it.counter, node: it.node.as_str().into() };
    RawLineage { version: version.to_bytes().into(), since: raw(since), rounds: rounds.iter().map(raw).collect() }
        .encode_to_vec()
}

/// Returns `None` for empty `bytes`, since a plain write has no lineage.
pub(crate) fn decode(bytes: &[u8]) -> Result<Option<Arc<Lineage>>, BadRecord> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let RawLineage { version, since, rounds } = RawLineage::decode(bytes).map_err(bad)?;
    let version = KeyVersion::from_bytes(&version).filter(|_| rounds.len() <= MAX_ROUNDS);
    let stamp = |RawStamp { millis, counter, node }| Ok(Stamp { millis, counter, node: node.parse().map_err(bad)? });
    Ok(Some(Arc::new(Lineage {
        version: version.ok_or_else(|| bad("its lineage is malformed"))?,
        since: stamp(since)?,
        rounds: rounds.into_iter().map(stamp).collect::<Result<_, _>>()?,
    })))
}
