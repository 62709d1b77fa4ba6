//! Chooses the backup to read from a location that may hold several.
//!
//! The newest is chosen, unless it could be the wrong cluster's: a lost cluster that is recreated empty runs the same
//! schedule, and writes empty backups. There is no ambiguity if the newer cluster was restored from the older. A
//! restore's receipt shows that or, where none could be written, a comparison of the two backups' entries.

use std::collections::VecDeque;

use understudy_cluster::ClusterId;

use super::{
    format::{self, MANIFEST},
    reader::Backup,
    store::Store,
};
use crate::{
    failure::{Failure, Kind, Result},
    output::{Output, counted},
};

/// One cluster's backups in a destination.
struct Series {
    newest: Backup,
    /// Newest first.
    names: Vec<String>,
    has_data: bool,
}

pub async fn choose(source: Box<dyn Store>, cluster: Option<ClusterId>, output: Output) -> Result<Backup> {
    if let Some(manifest) = source.manifest().await? {
        return match cluster.filter(|id| *id != manifest.cluster_id) {
            Some(id) => {
                Err(Failure::new(Kind::Usage, format!("{source} is of the cluster {}, not {id}", manifest.cluster_id)))
            }
            None => Ok(Backup { folder: source, manifest }),
        };
    }
    let mut all = survey(&*source, cluster, output).await?;
    let wanted = all.iter().position(|series| cluster.is_none_or(|id| id == series.cluster()));
    let Some(index) = wanted else {
        let message = format!("{source} has no backup of that cluster, only of these:{}", list(&all));
        return Err(Failure::new(Kind::NotFound, message));
    };
    if cluster.is_none() && has_rival(&*source, &all[0], &all[1..]).await? {
        let advice = "name the backup itself, or choose with --cluster ID";
        let message =
            format!("{source} holds backups of different clusters; {advice}. The newest of each:{}", list(&all));
        return Err(Failure::new(Kind::Usage, message));
    }
    Ok(all.swap_remove(index).newest)
}

/// Never empty. The cluster with the newest backup comes first.
async fn survey(source: &dyn Store, wanted: Option<ClusterId>, output: Output) -> Result<Vec<Series>> {
    let (names, mut all) = (source.backups().await?, Vec::<Series>::new());
    for name in &names {
        let folder = source.folder(name);
        let found = all.iter().find(|series| wanted.is_none_or(|id| id == series.cluster()));
        let is_found = found.is_some();
        if is_found && wanted.is_some() {
            break;
        }
        let manifest = match folder.manifest().await {
            Ok(Some(manifest)) => manifest,
            Ok(None) if !is_found => {
                output.note(format_args!("Passing over {folder}, which is unfinished"));
                continue;
            }
            // A damaged newest backup is an error, since an older one in its place would silently lose data.
            Err(failure) if !is_found => return Err(failure),
            // An unreadable older backup may be archived or another user's. It is skipped only if newer data exists.
            Err(failure) if failure.kind != Kind::BadData => match found.is_some_and(|series| series.has_data) {
                true => {
                    output.note(format_args!("Passing over the older {folder}, which cannot be read"));
                    continue;
                }
                false => return Err(failure),
            },
            Ok(None) | Err(_) => continue,
        };
        let has_data = manifest.entries() > 0;
        match all.iter_mut().find(|series| series.cluster() == manifest.cluster_id) {
            Some(series) => {
                series.names.push(name.clone());
                series.has_data |= has_data;
            }
            None => all.push(Series { newest: Backup { folder, manifest }, names: vec![name.clone()], has_data }),
        }
    }
    if !all.is_empty() {
        Ok(all)
    } else if !names.is_empty() {
        Err(Failure::bad_data(format!("no backup in {source} is finished: none has a {MANIFEST}")))
    } else if source.names().await?.iter().any(|name| format::is_part_name(name)) {
        Err(Failure::bad_data(format!("{source} is unfinished: it has no {MANIFEST}")))
    } else {
        Err(Failure::new(Kind::NotFound, format!("there is no backup in {source}")))
    }
}

async fn has_rival(source: &dyn Store, latest: &Series, others: &[Series]) -> Result<bool> {
    let (mut is_restored, mut unrelated) = (false, Vec::new());
    for other in others.iter().filter(|other| other.has_data) {
        if latest.carries_on(source, other).await? {
            is_restored = true;
        } else if !other.carries_on(source, latest).await? {
            unrelated.push(other);
        }
    }
    // A restore was a choice among the clusters that had backups then, so only later backups are ambiguous.
    Ok(unrelated.iter().any(|other| !is_restored || other.names.first() > latest.names.last()))
}

impl Series {
    fn cluster(&self) -> ClusterId {
        self.newest.manifest.cluster_id
    }

    async fn carries_on(&self, source: &dyn Store, origin: &Series) -> Result<bool> {
        let began_later = self.names.last() > origin.names.last();
        Ok(self.has_receipt_from(source, origin).await?
            || (began_later && is_restored_from(&self.newest, &origin.newest).await))
    }

    /// Whether this cluster was restored from one of `origin`'s backups before it took its own newest.
    async fn has_receipt_from(&self, source: &dyn Store, origin: &Series) -> Result<bool> {
        let cluster = self.cluster().to_string();
        for backup in &origin.names {
            let names = source.folder(backup).names().await?;
            let mut receipts = names.iter().filter_map(|name| format::parse_receipt(name));
            if receipts.any(|(time, restored)| restored == cluster && time < self.newest.manifest.name.as_str()) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Only a restore gives two clusters the same key under the same stamp. One that broke off, or took only a prefix, does
/// not count, so `copy` must also have most of the keys. An unreadable part ends the search.
async fn is_restored_from(copy: &Backup, origin: &Backup) -> bool {
    let mut sides = [copy, origin].map(|backup| (backup.reader(), VecDeque::new()));
    let (mut shares_a_stamp, mut shared_keys) = (false, 0);
    while !shares_a_stamp || shared_keys * 2 <= origin.manifest.entries() {
        for (reader, entries) in sides.iter_mut().filter(|(_, entries)| entries.is_empty()) {
            let Ok(Some((part, _))) = reader.next_part().await else { return false };
            *entries = part.into();
        }
        let [(_, left), (_, right)] = &mut sides;
        while let Some((first, second)) = left.front().zip(right.front()) {
            if first.key == second.key {
                shared_keys += 1;
                shares_a_stamp |= first.stamp == second.stamp;
            }
            let _ = if first.key < second.key { left.pop_front() } else { right.pop_front() };
        }
    }
    true
}

fn list(all: &[Series]) -> String {
    let line = |series: &Series| {
        let entries = counted(series.newest.manifest.entries(), "entry", "entries");
        format!("\n  cluster {}: {} ({entries})", series.cluster(), series.newest.folder)
    };
    all.iter().map(line).collect()
}
