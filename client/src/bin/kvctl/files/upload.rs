//! `file put`: one pass to name the file, and one to send the chunks that the cluster lacks.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{Read, Seek, SeekFrom},
    path::Path,
};

use tokio::task::JoinSet;
use understudy_client::Client;

use super::{
    WINDOW,
    format::{self, CHUNK_BYTES, Manifest},
};
use crate::{
    digest::Sha256,
    failure::{AtPath, Failure, Kind, Result},
    local,
    output::Output,
};

/// How often to start over when someone deletes the same file meanwhile.
const MAX_ROUNDS: usize = 3;

struct Source<'a> {
    file: File,
    path: &'a Path,
    name: Sha256,
    size: u64,
    /// Each chunk's checksum from the hashing pass, to detect a file that changes before it is sent.
    checksums: Vec<u64>,
}

pub async fn put(client: &Client, output: Output, path: &Path, force: bool) -> Result {
    let source = Source::scan(output, path)?;
    let sent = source.store(client, output, force).await.map_err(|failure| match failure.kind {
        Kind::Unavailable | Kind::OutcomeUnknown => failure.and("run it again to resume"),
        _ => failure,
    })?;
    let Source { name, size, checksums, .. } = source;
    if sent == 0 && size > 0 {
        output.note("Already stored; nothing was sent");
    }
    output.result(
        &serde_json::json!({ "sha256": name, "size": size, "chunks": checksums.len(), "sentChunks": sent }),
        &name,
    )
}

impl<'a> Source<'a> {
    fn scan(output: Output, path: &'a Path) -> Result<Self> {
        let file = local::open_rereadable(path)?;
        let progress = output.byte_progress("Hashing", file.metadata().at_path(path)?.len());
        let (mut hasher, mut checksums, mut size) = (Sha256::hasher(), Vec::new(), 0);
        for index in 0.. {
            let data = read_chunk(&file, index).at_path(path)?;
            if !data.is_empty() {
                hasher.update(&data);
                checksums.push(format::checksum(index, &data));
            }
            size += data.len() as u64;
            progress.set_position(size);
            if (data.len() as u64) < CHUNK_BYTES {
                break;
            }
        }
        Ok(Self { file, path, name: hasher.into(), size, checksums })
    }

    /// Returns how many chunks were sent.
    async fn store(&self, client: &Client, output: Output, force: bool) -> Result<usize> {
        let mut missing = if force { self.indices().collect() } else { self.missing(client).await? };
        let mut sent = 0;
        for _ in 0..MAX_ROUNDS {
            self.send(client, output, &missing).await?;
            sent += missing.len();
            client.put(format::manifest_key(&self.name), &Manifest::new(self.size)).await?;
            // A delete of this same file may have taken chunks that were counted on.
            missing = self.missing(client).await?;
            if missing.is_empty() {
                return Ok(sent);
            }
        }
        Err(Failure::new(Kind::Other, format!("chunks of {} keep vanishing; is it being deleted?", self.name)))
    }

    fn indices(&self) -> impl Iterator<Item = u64> {
        0..self.checksums.len() as u64
    }

    async fn missing(&self, client: &Client) -> Result<BTreeSet<u64>> {
        let prefix = format::chunk_prefix(&self.name);
        let (mut missing, mut listing) = (self.indices().collect::<BTreeSet<_>>(), client.list(&prefix));
        while let Some(keys) = listing.next_page().await? {
            for index in keys.iter().filter_map(|key| key.strip_prefix(&prefix)?.parse().ok()) {
                missing.remove(&index);
            }
        }
        Ok(missing)
    }

    async fn send(&self, client: &Client, output: Output, indices: &BTreeSet<u64>) -> Result {
        let progress = output.byte_progress("Sending", self.size.min(indices.len() as u64 * CHUNK_BYTES));
        let mut under_way = JoinSet::new();
        for &index in indices {
            if under_way.len() == WINDOW {
                under_way.join_next().await.transpose()?.transpose()?;
            }
            let data = read_chunk(&self.file, index).at_path(self.path)?;
            if self.checksums.get(index as usize) != Some(&format::checksum(index, &data)) {
                return Err(Failure::bad_data("it changed while it was being stored").at(self.path.display()));
            }
            progress.inc(data.len() as u64);
            under_way
                .spawn(client.put_bytes(format::chunk_key(&self.name, index), format::seal(index, data)).into_future());
        }
        while under_way.join_next().await.transpose()?.transpose()?.is_some() {}
        Ok(())
    }
}

fn read_chunk(mut file: &File, index: u64) -> std::io::Result<Vec<u8>> {
    let mut data = Vec::with_capacity(CHUNK_BYTES as usize);
    file.seek(SeekFrom::Start(index * CHUNK_BYTES))?;
    file.take(CHUNK_BYTES).read_to_end(&mut data)?;
    Ok(data)
}
