//! `file get`: chunks in order, each checked before it is written, and the whole against its name.

use std::{
    io::{Read, Write},
    path::Path,
};

use futures::{StreamExt, stream};
use ring::digest::Context;
use understudy_client::Client;

use super::{
    WINDOW,
    format::{self, CHUNK_BYTES, Manifest, damaged},
};
use crate::{
    digest::Sha256,
    failure::{AtPath, Failure, Kind, Result},
    local::{self, Staged},
    output::Output,
};

struct Download<'a> {
    client: &'a Client,
    output: Output,
    name: &'a Sha256,
    manifest: Manifest,
}

pub async fn get(client: &Client, output: Output, name: &Sha256, path: &Path) -> Result {
    let manifest = Manifest::fetch(client, name).await?.ok_or_else(|| not_stored(name))?;
    let download = Download { client, output, name, manifest };
    if let Some(stream) = local::open_stream(path)? {
        let hash = download.fetch(0, Sha256::hasher(), stream).await?;
        return download.verify(&hash);
    }
    let staged = Staged::open(path, &name.as_str()[..12])?;
    match download.resume(&staged).await {
        Ok(fetched) => {
            staged.commit()?;
            let size = download.manifest.size;
            output.result(&serde_json::json!({ "sha256": name, "size": size, "fetchedChunks": fetched }), "")
        }
        Err(failure) if failure.kind == Kind::NotFound => {
            staged.discard();
            Err(failure)
        }
        Err(failure) => Err(failure.and(format_args!("a later run resumes from {}", staged.partial.display()))),
    }
}

impl Download<'_> {
    /// Completes the partial file, and returns how many chunks that took.
    async fn resume(&self, staged: &Staged) -> Result<u64> {
        let (kept, hasher) = self.keep_whole_chunks(staged).at_path(&staged.partial)?;
        let mut fetched = self.manifest.chunks() - kept;
        let mut hash = self.fetch(kept, hasher, &staged.file).await?;
        if hash != *self.name && kept > 0 {
            // The fault may be in what the earlier run left.
            staged.file.set_len(0).at_path(&staged.partial)?;
            hash = self.fetch(0, Sha256::hasher(), &staged.file).await?;
            fetched += self.manifest.chunks();
        }
        self.verify(&hash).map(|()| fetched)
    }

    fn keep_whole_chunks(&self, staged: &Staged) -> std::io::Result<(u64, Context)> {
        let kept = staged.file.metadata()?.len().min(self.manifest.size) / CHUNK_BYTES;
        staged.file.set_len(kept * CHUNK_BYTES)?;
        let (mut hasher, mut data) = (Sha256::hasher(), vec![0; CHUNK_BYTES as usize]);
        for _ in 0..kept {
            (&staged.file).read_exact(&mut data)?;
            hasher.update(&data);
        }
        Ok((kept, hasher))
    }

    /// Writes the chunks from `first` on, and returns the hash of the whole.
    async fn fetch(&self, first: u64, mut hasher: Context, mut writer: impl Write) -> Result<Sha256> {
        let progress = self.output.byte_progress("Fetching", self.manifest.size).with_position(first * CHUNK_BYTES);
        // Spawned, so that a slow reader of the output cannot make requests time out.
        let request = |index| tokio::spawn(self.client.get(format::chunk_key(self.name, index)).into_future());
        let indices = stream::iter(first..self.manifest.chunks());
        let mut chunks = indices.clone().zip(indices.map(request).buffered(WINDOW));
        while let Some((index, chunk)) = chunks.next().await {
            let Some(chunk) = chunk?? else {
                Manifest::fetch(self.client, self.name).await?.ok_or_else(|| not_stored(self.name))?;
                return Err(damaged(self.name, &format!("chunk {index} is missing")));
            };
            let data = format::unseal(index, chunk.bytes())
                .ok_or_else(|| damaged(self.name, &format!("chunk {index} fails its checksum")))?;
            hasher.update(&data);
            writer.write_all(&data)?;
            progress.inc(data.len() as u64);
        }
        writer.flush()?;
        Ok(hasher.into())
    }

    fn verify(&self, hash: &Sha256) -> Result {
        if hash == self.name { Ok(()) } else { Err(damaged(self.name, &format!("its content hashes to {hash}"))) }
    }
}

fn not_stored(name: &Sha256) -> Failure {
    Failure::new(Kind::NotFound, format!("no file is stored as {name}"))
}
