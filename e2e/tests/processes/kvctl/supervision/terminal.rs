//! `lock`, in a terminal.

use std::{fs::File, io::Write};

use anyhow::Result;
use rustix::{
    process::Signal,
    pty::{OpenptFlags, openpt, ptsname, unlockpt},
};
use understudy_e2e::process::{Process, send_signal};

use super::{
    Bed, ends, is_running,
    lock::{LONG_LOCK, SHORT_LOCK},
};
use crate::kvctl::exit;

const CTRL_C: &[u8] = b"\x03";
const CTRL_Z: &[u8] = b"\x1a";

/// Starts `kvctl` through `wrapper` in a session with a new terminal, and returns that terminal's keyboard too.
fn in_terminal(bed: &Bed, wrapper: &[&str], arguments: &str, script: &str) -> Result<(Process, File)> {
    let keyboard = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
    unlockpt(&keyboard)?;
    let device = ptsname(&keyboard, Vec::new())?.into_string()?;
    let session = ["sh", "-c", "exec setsid --ctty \"$@\" <>\"$0\"", &device];
    Ok((bed.start(&[&session, wrapper].concat(), arguments, script)?, keyboard.into()))
}

#[tokio::test]
async fn a_signal_from_another_process_reaches_the_work_and_the_lock_is_held_until_that_ends() -> Result<()> {
    let bed = Bed::new().await?;
    for (signal, name) in [(Signal::TERM, "TERM"), (Signal::INT, "INT")] {
        let (holder, _keyboard) = in_terminal(&bed, &[], LONG_LOCK, "sh work; true")?;
        let work = bed.work().await?;
        bed.create("linger")?;
        holder.signal(signal)?;
        assert_eq!(bed.written("signals").await?, name);
        bed.expect_taken().await?;
        bed.remove("linger")?;
        assert_eq!(holder.exited().await?.code(), Some(128 + signal.as_raw()));
        assert!(!is_running(work) && bed.has("cleaned"), "{name}");
        bed.expect_released().await?;
    }
    Ok(())
}

#[tokio::test]
async fn ctrl_c_reaches_each_process_once_also_outside_the_terminals_group() -> Result<()> {
    let bed = Bed::new().await?;
    let count = "trap 'echo INT >>counted' INT; trap 'exit 5' USR1; setsid --fork sh work; echo >counting";
    let script = format!("{count}; while [ -e work ]; do sleep 0.05; done");
    let (holder, mut keyboard) = in_terminal(&bed, &[], LONG_LOCK, &script)?;
    let work = bed.work().await?;
    bed.written("counting").await?;
    // While kvctl is paused the terminal's signal is counted, so that a second could not merge with it.
    holder.freeze()?;
    keyboard.write_all(CTRL_C)?;
    bed.written("counted").await?;
    holder.resume()?;
    ends(work).await?;
    holder.signal(Signal::USR1)?;
    assert_eq!(holder.exited().await?.code(), Some(5));
    assert_eq!([bed.written("counted").await?, bed.written("signals").await?], ["INT", "INT"]);
    Ok(())
}

#[tokio::test]
async fn the_command_reads_the_terminal_whether_or_not_that_is_its_standard_input() -> Result<()> {
    let bed = Bed::new().await?;
    // The terminal stays open as descriptor 3, as a login shell would keep it.
    let redirected = ["sh", "-c", "exec \"$@\" 3<&0 </dev/null", "sh"];
    for (wrapper, script) in [(&[][..], "read code; exit $code"), (&redirected, "read code </dev/tty; exit $code")] {
        let (holder, mut keyboard) = in_terminal(&bed, wrapper, LONG_LOCK, script)?;
        keyboard.write_all(b"42\n")?;
        assert_eq!(holder.exited().await?.code(), Some(42), "{script}");
    }
    Ok(())
}

#[tokio::test]
async fn closing_the_terminal_hangs_up_every_process() -> Result<()> {
    let bed = Bed::new().await?;
    let (holder, keyboard) = in_terminal(&bed, &[], LONG_LOCK, "setsid sh work; true")?;
    let work = bed.work().await?;
    drop(keyboard);
    holder.exited().await?;
    assert!(!is_running(work));
    assert_eq!(bed.written("signals").await?, "HUP");
    bed.expect_released().await
}

#[tokio::test]
async fn after_ctrl_z_the_command_is_ended_before_the_next_holder_starts() -> Result<()> {
    let bed = Bed::new().await?;
    // A shell with job control, which brings the job back when a line is typed.
    let shell = ["bash", "-c", "exec 2>&0; set -m; \"$@\"; echo >suspended; read -r; fg", "bash"];
    let (shell, mut keyboard) = in_terminal(&bed, &shell, SHORT_LOCK, "sh work; true")?;
    let work = bed.work().await?;
    keyboard.write_all(CTRL_Z)?;
    bed.written("suspended").await?;
    bed.succeed(work).await?;
    keyboard.write_all(b"\n")?;
    assert_eq!(shell.exited().await?.code(), Some(exit::LOCK_LOST));
    Ok(())
}

#[tokio::test]
async fn a_command_that_is_paused_is_woken_for_sigterm() -> Result<()> {
    let bed = Bed::new().await?;
    let (holder, _keyboard) = in_terminal(&bed, &[], LONG_LOCK, "exec sh work")?;
    send_signal(bed.work().await?, Signal::STOP)?;
    holder.terminate()?;
    assert_eq!(holder.exited().await?.code(), Some(7));
    Ok(())
}
