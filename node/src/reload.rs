//! A value that is made from files, and made again when they change, so that secrets rotate without a restart.

use std::{fs, io, path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use arc_swap::ArcSwap;

const CHECK_EVERY: Duration = Duration::from_secs(1);

pub struct Reloading<T>(ArcSwap<T>);

impl<T: Send + Sync + 'static> Reloading<T> {
    pub fn fixed(value: T) -> Arc<Self> {
        Arc::new(Self(ArcSwap::from_pointee(value)))
    }

    /// A missing file reads as empty. If `make` fails later on, the value stays as it was.
    pub fn start<const N: usize>(
        folder: &Path,
        names: [&'static str; N],
        make: impl Fn(&[Vec<u8>; N]) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Arc<Self>> {
        let folder = folder.to_owned();
        let mut files =
            read(&folder, names).with_context(|| format!("cannot read the files in {}", folder.display()))?;
        let value = Self::fixed(make(&files).with_context(|| format!("cannot use the files in {}", folder.display()))?);
        let weak = Arc::downgrade(&value);
        // A thread, since a volume of secrets can be slow to answer.
        std::thread::Builder::new().name("reload".into()).spawn(move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                let Some(value) = weak.upgrade() else { return };
                let Some(changed) = read(&folder, names).ok().filter(|now| *now != files) else { continue };
                files = changed;
                match make(&files).map(|made| value.0.store(Arc::new(made))) {
                    Ok(()) => tracing::info!(event = "reloaded", folder = %folder.display(), "took changed secrets"),
                    Err(error) => tracing::warn!(folder = %folder.display(), error = format!("{error:#}"), "kept the earlier secrets"),
                }
            }
        })?;
        Ok(value)
    }

    pub fn get(&self) -> Arc<T> {
        self.0.load_full()
    }
}

fn read<const N: usize>(folder: &Path, names: [&str; N]) -> io::Result<[Vec<u8>; N]> {
    fs::metadata(folder)?;
    let mut files = [const { Vec::new() }; N];
    for (file, name) in files.iter_mut().zip(names) {
        *file = fs::read(folder.join(name))
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) })?;
    }
    Ok(files)
}
