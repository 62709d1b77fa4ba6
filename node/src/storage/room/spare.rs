//! A file that only holds space. When another program has taken the volume's last byte, a member gives up a piece of it
//! for what it must save to start, or to take a new layout.

use crate::storage::{
    disk::Disk,
    error::{During, Error, Result},
};

const FILE: &str = "spare";
const BYTES: u64 = 1 << 20;
/// Small, because the other program may take again what one save leaves over.
const PIECE_BYTES: u64 = 64 << 10;

fn length(disk: &dyn Disk) -> u64 {
    disk.read(FILE, BYTES).map_or(0, |(_, length)| length)
}

pub fn is_needed_and_spent(disk: &dyn Disk) -> bool {
    disk.available_bytes() < PIECE_BYTES && length(disk) < PIECE_BYTES
}

pub fn refill(disk: &dyn Disk) -> Result<()> {
    if length(disk) < BYTES {
        disk.append(FILE).and_then(|mut file| file.pad(BYTES)).during("write", &disk.describe(FILE))?;
    }
    Ok(())
}

/// Repeats `save` with more of the spare space for as long as it finds the disk full.
pub fn spend_on(disk: &dyn Disk, save: impl Fn() -> Result<()>) -> Result<()> {
    loop {
        let saved = save();
        let left @ 1.. = (if saved == Err(Error::DiskFull) { length(disk) } else { 0 }) else { return saved };
        let shrunk = disk.append(FILE).and_then(|mut file| {
            file.truncate(left.saturating_sub(PIECE_BYTES))?;
            // A journalling file system hands out freed blocks only after a commit.
            file.sync()
        });
        shrunk.during("shrink", &disk.describe(FILE))?;
    }
}
