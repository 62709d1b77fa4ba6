//! What a backup consists of. This is a stored format.
//!
//! ```text
//! 20261219T065238.123Z-1a2b/   the time at which it began, in UTC, and a random tag; names sort by age
//!     part-000000              entries in key order, one JSON value after another, as `POST /admin/entries` takes them
//!     part-000001
//!     manifest.json            {"format": 2, "sha256": <of the text of "backup">, "backup": <Manifest>}
//!     restored-<time>-<id>     empty: a receipt, which says that another cluster was restored from this backup
//! ```
//!
//! Chunks of a stored file that the listing had missed stand out of order, just before the file's manifest.
//!
//! The format is 2, or 3 if the parts are compressed with gzip. Their sizes and checksums are then those of the files.
//! Format 1 is only read: its entries have no `lineage`, which holds a key's version.
//!
//! The manifest is written last and deleted first, so a backup is finished exactly when it has one.

use std::{
    io::{Read, Write},
    time::{Duration, SystemTime},
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use understudy_client::Consistency;
use understudy_cluster::{ClusterId, Entry, api::JsonEntry};

use crate::{
    digest::Sha256,
    failure::{Failure, Result},
    output::to_json,
};

pub const MANIFEST: &str = "manifest.json";
const PART_PREFIX: &str = "part-";
const RECEIPT_PREFIX: &str = "restored-";
const FORMAT: u32 = 1;
const FORMAT_WITH_LINEAGE: u32 = 2;
const FORMAT_COMPRESSED: u32 = 3;
/// Far more than a part holds. It bounds what a forged one can unpack to.
const MAX_PART_BYTES: u64 = 64 << 20;
const MAX_RUNNING_TIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub name: String,
    pub cluster_id: ClusterId,
    pub consistency: Consistency,
    pub parts: Vec<Part>,
    /// Whether an entry may have a lineage, which tells format 2 from format 1.
    #[serde(default)]
    pub has_lineage: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_compressed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Part {
    pub entries: u64,
    pub bytes: u64,
    pub sha256: Sha256,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u32,
    sha256: Sha256,
    backup: Box<RawValue>,
}

impl Manifest {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let backup = serde_json::value::to_raw_value(self).map_err(std::io::Error::from)?;
        let envelope = Envelope { format: self.format(), sha256: Sha256::of(backup.get().as_bytes()), backup };
        Ok(format!("{}\n", to_json(&envelope)?).into())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let unreadable = |error| Failure::bad_data(format!("{MANIFEST} cannot be read: {error}"));
        let Version { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
        if !(FORMAT..=FORMAT_COMPRESSED).contains(&format) {
            let message =
                format!("{MANIFEST} is in format {format}, and this kvctl reads formats up to {FORMAT_COMPRESSED}");
            return Err(Failure::bad_data(message));
        }
        let Envelope { sha256, backup, .. } = serde_json::from_slice(bytes).map_err(unreadable)?;
        if Sha256::of(backup.get().as_bytes()) != sha256 {
            return Err(Failure::bad_data(format!("{MANIFEST} fails its checksum")));
        }
        let manifest: Self = serde_json::from_str(backup.get()).map_err(unreadable)?;
        if manifest.format() != format {
            return Err(Failure::bad_data(format!("{MANIFEST} says that it is in format {format}, and is not")));
        }
        Ok(manifest)
    }

    fn format(&self) -> u32 {
        match self {
            Self { is_compressed: true, .. } => FORMAT_COMPRESSED,
            Self { has_lineage: true, .. } => FORMAT_WITH_LINEAGE,
            _ => FORMAT,
        }
    }

    pub fn entries(&self) -> u64 {
        self.parts.iter().map(|part| part.entries).fold(0, u64::saturating_add)
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.bytes).fold(0, u64::saturating_add)
    }
}

impl Part {
    /// The entries in `bytes`, which must be this part's.
    pub fn decode(&self, bytes: &[u8], is_compressed: bool) -> Result<Vec<Entry>> {
        if bytes.len() as u64 != self.bytes {
            return Err(Failure::bad_data(format!("it is {} bytes long, and should be {}", bytes.len(), self.bytes)));
        }
        if Sha256::of(bytes) != self.sha256 {
            return Err(Failure::bad_data("it fails its checksum"));
        }
        let text = is_compressed.then(|| decompress(bytes)).transpose()?;
        let entries = serde_json::Deserializer::from_slice(text.as_deref().unwrap_or(bytes))
            .into_iter::<JsonEntry>()
            .map(|entry| {
                let entry =
                    entry.map_err(|error| Failure::bad_data(format!("line {} is not an entry", error.line())))?;
                Ok(Entry::try_from(entry)?)
            });
        entries.collect()
    }
}

pub fn compress(text: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text)?;
    Ok(encoder.finish()?)
}

fn decompress(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    match GzDecoder::new(bytes).take(MAX_PART_BYTES + 1).read_to_end(&mut text) {
        Ok(length) if length as u64 <= MAX_PART_BYTES => Ok(text),
        Ok(_) => Err(Failure::bad_data(format!("it unpacks to more than {} MiB", MAX_PART_BYTES >> 20))),
        Err(error) => Err(Failure::bad_data(format!("it cannot be decompressed: {error}"))),
    }
}

/// Values keep their exact text, line breaks included, so that a restored entry is identical to the original.
pub fn append_entry(part: &mut Vec<u8>, entry: Entry) -> Result {
    serde_json::to_writer(&mut *part, &JsonEntry::try_from(entry)?).map_err(std::io::Error::from)?;
    part.push(b'\n');
    Ok(())
}

pub fn part_name(index: usize) -> String {
    format!("{PART_PREFIX}{index:06}")
}

/// Also true of a part that was being written.
pub fn is_part_name(name: &str) -> bool {
    name.strip_prefix(PART_PREFIX).is_some_and(|rest| rest.starts_with(|first: char| first.is_ascii_digit()))
}

pub fn new_receipt_name(restored: ClusterId) -> String {
    format!("{RECEIPT_PREFIX}{}-{restored}", time_in_name(SystemTime::now()))
}

/// When the restore ended, in a form that sorts among the names of backups, and into which cluster.
pub fn parse_receipt(name: &str) -> Option<(&str, &str)> {
    name.strip_prefix(RECEIPT_PREFIX)?.split_once('-')
}

pub fn new_backup_name() -> String {
    format!("{}-{:04x}", time_in_name(SystemTime::now()), fastrand::u16(..))
}

/// Whether a backup that has no manifest began too long ago to be still running.
pub fn is_abandoned(name: &str) -> bool {
    *name < *time_in_name(SystemTime::now() - MAX_RUNNING_TIME)
}

fn time_in_name(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string().replace(['-', ':'], "")
}

pub fn is_backup_name(name: &str) -> bool {
    const SHAPE: &str = "00000000T000000.000Z-0000";
    let fits = |(byte, shape): (u8, u8)| if shape == b'0' { byte.is_ascii_hexdigit() } else { byte == shape };
    name.len() == SHAPE.len() && name.bytes().zip(SHAPE.bytes()).all(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_with_any_byte_changed_or_cut_off_is_refused() {
        let parts = vec![Part { entries: 1, bytes: 2, sha256: Sha256::of(b"{}") }];
        let manifest = Manifest {
            name: new_backup_name(),
            cluster_id: ClusterId(7),
            consistency: Consistency::Quorum,
            parts,
            has_lineage: true,
            is_compressed: false,
        };
        let intact = manifest.encode().unwrap();
        assert!(is_backup_name(&Manifest::decode(&intact).unwrap().name));
        for index in 0..intact.trim_ascii_end().len() {
            let mut changed = intact.clone();
            changed[index] ^= 1;
            assert!(Manifest::decode(&changed).is_err(), "a change of byte {index} went unnoticed");
            assert!(Manifest::decode(&intact[..index]).is_err(), "a cut at byte {index} went unnoticed");
        }
    }

    #[test]
    fn a_mutated_part_is_refused_and_behind_a_good_checksum_gives_only_entries_that_can_be_backed_up() {
        let sample = br#"{"op":"PUT","key":"a","value":[1],"timestamp":5,"counter":1,"nodeId":"n","expiresAt":9}
{"op":"PUT","key":"b","value":"aGk=","encoding":"base64","timestamp":6,"nodeId":"n"}
{"op":"DELETE","key":"c","timestamp":7,"nodeId":"n"}"#;
        let describe = |bytes: &[u8]| Part { entries: 3, bytes: bytes.len() as u64, sha256: Sha256::of(bytes) };
        assert_eq!(describe(sample).decode(sample, false).unwrap().len(), 3);
        understudy_e2e::fuzz::run(&[sample], 5000, |bytes| {
            assert_eq!(describe(sample).decode(&bytes, false).is_ok(), bytes == sample);
            let (entries, mut again) = (describe(&bytes).decode(&bytes, false).unwrap_or_default(), Vec::new());
            entries.iter().for_each(|entry| append_entry(&mut again, entry.clone()).unwrap());
            assert_eq!(describe(&again).decode(&again, false).unwrap(), entries);
        });
    }

    #[test]
    fn a_compressed_part_behind_a_good_checksum_gives_its_entries_or_an_error_and_never_unpacks_without_bound() {
        let decode = |bytes: &[u8]| {
            Part { entries: 1, bytes: bytes.len() as u64, sha256: Sha256::of(bytes) }.decode(bytes, true)
        };
        let sample = compress(br#"{"op":"DELETE","key":"c","timestamp":7,"nodeId":"n"}"#).unwrap();
        let entries = decode(&sample).unwrap();
        assert_eq!(entries.len(), 1);
        understudy_e2e::fuzz::run(&[sample], 2000, |bytes| assert!(decode(&bytes).map_or(true, |it| it == entries)));

        let endless = compress(&vec![b' '; MAX_PART_BYTES as usize + 1]).unwrap();
        assert_eq!(decode(&endless).unwrap_err().message, "it unpacks to more than 64 MiB");
    }

    #[test]
    fn a_mutated_manifest_behind_a_good_checksum_causes_no_panic() {
        let part = || Part { entries: 1, bytes: 2, sha256: Sha256::of(b"{}") };
        let parts = vec![part(), part()];
        let manifest = Manifest {
            name: "n".into(),
            cluster_id: ClusterId(7),
            consistency: Consistency::Quorum,
            parts,
            has_lineage: true,
            is_compressed: false,
        };
        let mut accepted = 0;
        understudy_e2e::fuzz::run(&[to_json(&manifest).unwrap()], 5000, |body| {
            let head = format!(r#"{{"format":2,"sha256":{},"backup":"#, to_json(&Sha256::of(&body)).unwrap());
            if let Ok(manifest) = Manifest::decode(&[head.as_bytes(), &body, b"}"].concat()) {
                assert!(
                    manifest.parts.iter().all(|it| it.entries <= manifest.entries() && it.bytes <= manifest.bytes())
                );
                accepted += 1;
            }
        });
        assert!(accepted > 0, "no case got past the checksum");
    }
}
