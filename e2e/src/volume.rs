//! A small file system in memory that outlives the nodes which use it. It needs user namespaces, and no root.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::{eventually, process::Process, scratch::Scratch};

/// Enough for a full member to log deletes, and too little for it to take values.
pub const ROOM_FOR_DELETES: u64 = 2 << 20;

pub struct Volume {
    /// The mount is in this process's namespace, and others reach it through `/proc`.
    holder: Process,
    mount: PathBuf,
}

impl Volume {
    /// Makes `path` a link to a new volume.
    pub async fn at(path: &Path, bytes: u64, scratch: &Scratch) -> Result<Self> {
        let mount = path.with_extension("mount");
        fs::create_dir(&mount)?;
        let script = format!(r#"mount -t tmpfs -o size={bytes} tmpfs "$0" && mkdir "$0/data" && exec sleep infinity"#);
        let arguments = ["--map-root-user", "--mount", "sh", "-c", &script, &mount.to_string_lossy()];
        let holder = Process::new("unshare".into(), arguments, scratch.log("volumes"));
        holder.spawn()?;
        symlink(format!("/proc/{}/root{}/data", holder.pid().context("unshare has exited")?, mount.display()), path)?;
        eventually("the volume is mounted", async || Ok(fs::metadata(path)?)).await?;
        Ok(Self { holder, mount })
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        let (pid, size) = (self.holder.pid().context("the volume is gone")?, format!("remount,size={bytes}"));
        let enter = ["--preserve-credentials", "--user", "--mount", "--target", &pid.to_string()];
        let mut command = Command::new("nsenter");
        let output =
            command.args(enter).args(["mount", "--options-mode", "ignore", "-o", &size]).arg(&self.mount).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }
}

/// Takes a volume's space until it is dropped, as another program might.
pub struct Ballast(File);

impl Ballast {
    pub fn leaving(free_bytes: u64, folder: &Path) -> Result<Self> {
        const LARGEST_VOLUME_BYTES: u64 = 4 << 30;
        let (space, path) = (statvfs(folder)?, folder.join("ballast"));
        ensure!(space.f_blocks * space.f_frsize <= LARGEST_VOLUME_BYTES, "{} is on a real disk", folder.display());
        let ballast = Self(File::create(&path)?);
        fs::remove_file(path)?;
        // The node writes meanwhile, so the space that was free a moment ago may not be.
        for _ in 0..100 {
            let surplus = available_bytes(folder)?.saturating_sub(free_bytes);
            if surplus == 0 {
                break;
            }
            fallocate(&ballast.0, FallocateFlags::empty(), ballast.0.metadata()?.len(), surplus.div_ceil(2)).ok();
        }
        Ok(ballast)
    }
}

pub fn available_bytes(folder: &Path) -> Result<u64> {
    Ok(statvfs(folder).map(|space| space.f_bavail * space.f_frsize)?)
}
