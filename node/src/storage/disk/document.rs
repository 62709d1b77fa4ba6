//! Small JSON files that are replaced whole. The first line is `understudy <format> <CRC-32 of the rest, in hex>`.

use std::io::{self, Read};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use understudy_cluster::{MemberId, VolumeId};

use super::{Disk, numbered_files, replace_file};
use crate::storage::{
    error::{During, Error, Result},
    room::spare,
    wal::segment,
};

const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

/// Each document has its own format number. Some are rewritten at every start, so if they shared the log's number,
/// merely starting a node with a newer log format would prevent a rollback.
pub trait Document: Serialize + DeserializeOwned {
    const FILE: &'static str;
    /// Raise this only for a change that an older node cannot safely ignore.
    const FORMAT: u32;
}

pub fn load<T: Document>(disk: &dyn Disk) -> Result<Option<T>> {
    let file = disk.describe(T::FILE);
    let mut bytes = Vec::new();
    match disk.read(T::FILE, 0) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened
            .and_then(|(reader, _)| reader.take(MAX_DOCUMENT_BYTES).read_to_end(&mut bytes))
            .during("read", &file)?,
    };
    let damaged = |problem: String| Error::Damaged { file: file.clone(), offset: 0, problem };
    let (format, body) = verify(&bytes).ok_or_else(|| damaged("its checksum does not match".into()))?;
    if format > T::FORMAT {
        return Err(Error::NewerFormat { file, found: format, known: T::FORMAT });
    }
    serde_json::from_str(body).map_err(|error| damaged(error.to_string()))
}

fn verify(bytes: &[u8]) -> Option<(u32, &str)> {
    let (first_line, body) = str::from_utf8(bytes).ok()?.split_once('\n')?;
    let (format, crc) = first_line.strip_prefix("understudy ")?.split_once(' ')?;
    (u32::from_str_radix(crc, 16).ok()? == crc32fast::hash(body.as_bytes())).then_some((format.parse().ok()?, body))
}

pub fn save<T: Document>(disk: &dyn Disk, value: &T) -> Result<()> {
    let file = disk.describe(T::FILE);
    let body = serde_json::to_string(value).map_err(io::Error::from).during("encode", &file)? + "\n";
    let text = format!("understudy {} {:08x}\n{body}", T::FORMAT, crc32fast::hash(body.as_bytes()));
    replace_file(disk, T::FILE, |new| new.append(text.as_bytes()).during("write", &file))
}

/// As `save`, for what the member cannot run without. On a full disk it uses the space that is set aside for that.
pub fn save_urgently<T: Document>(disk: &dyn Disk, value: &T) -> Result<()> {
    spare::spend_on(disk, || save(disk, value))
}

/// Records which node and cluster own the data directory. Written once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    pub node_id: MemberId,
    /// `None` for a single-node store.
    pub cluster: Option<String>,
    pub volume: VolumeId,
}

impl Document for Identity {
    const FILE: &str = "identity";
    const FORMAT: u32 = 1;
}

impl Identity {
    /// Claims an unused directory, or checks that a used one is this node's.
    pub fn claim(disk: &dyn Disk, node_id: &MemberId, cluster: Option<&str>) -> Result<Self> {
        let directory = disk.describe("");
        let Some(found) = load::<Self>(disk)? else {
            if !numbered_files(disk, segment::PREFIX)?.is_empty() {
                return Err(Error::WrongDirectory(format!(
                    "{directory} has a log but no `{}` file to say whose it is",
                    Self::FILE
                )));
            }
            let identity =
                Self { node_id: node_id.clone(), cluster: cluster.map(Into::into), volume: VolumeId::random() };
            return save(disk, &identity).map(|()| identity);
        };
        let name =
            |cluster: Option<&str>| cluster.map_or("a single-node store".into(), |name| format!("the cluster {name}"));
        let (owner, claimant) = if found.node_id != *node_id {
            (format!("the node {}", found.node_id), node_id.to_string())
        } else if found.cluster.as_deref() != cluster {
            (name(found.cluster.as_deref()), name(cluster))
        } else {
            return Ok(found);
        };
        Err(Error::WrongDirectory(format!("{directory} belongs to {owner}, not to {claimant}; use another --data-dir")))
    }
}
