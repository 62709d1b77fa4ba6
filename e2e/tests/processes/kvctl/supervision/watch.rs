//! `watch -- COMMAND`.

use std::os::unix::process::ExitStatusExt;

use anyhow::Result;
use rustix::process::Signal;

use super::{Bed, SHAPES, ends, is_running, signal_supervisor};
use crate::kvctl::{exit, noise};

const WATCH: &str = "watch --key k";

async fn bed_with_a_key() -> Result<Bed> {
    let bed = Bed::new().await?;
    bed.node.put("k", 1).await?;
    Ok(bed)
}

#[tokio::test]
async fn sigterm_ends_the_watch_after_every_process_of_its_command() -> Result<()> {
    let bed = bed_with_a_key().await?;
    for shape in SHAPES {
        let (watch, work) = bed.working(WATCH, shape).await?;
        watch.terminate()?;
        assert_eq!(watch.exited().await?.signal(), Some(Signal::TERM.as_raw()), "{shape}");
        assert!(!is_running(work) && bed.has("cleaned"), "{shape}");
    }
    Ok(())
}

#[tokio::test]
async fn a_command_that_does_not_end_after_a_signal_is_killed() -> Result<()> {
    let bed = bed_with_a_key().await?;
    bed.create("linger")?;
    let (watch, work) = bed.working(WATCH, "sh work; true").await?;
    watch.signal(Signal::USR1)?;
    assert_eq!(watch.exited().await?.signal(), Some(Signal::USR1.as_raw()));
    assert!(!is_running(work) && !bed.has("cleaned"));
    Ok(())
}

#[tokio::test]
async fn the_command_is_stopped_when_kvctl_or_the_supervisor_is_killed() -> Result<()> {
    let bed = bed_with_a_key().await?;
    let (watch, work) = bed.working(WATCH, "setsid sh work; true").await?;
    watch.kill();
    ends(work).await?;
    assert!(bed.has("cleaned"));

    let (watch, work) = bed.working(WATCH, "setsid sh work; true").await?;
    signal_supervisor(work, Signal::KILL)?;
    assert_eq!(watch.exited().await?.code(), Some(exit::OTHER));
    assert!(!is_running(work) && bed.has("cleaned"));
    Ok(())
}

#[tokio::test]
async fn what_a_command_leaves_in_the_background_holds_up_no_event_and_ends_with_the_watch() -> Result<()> {
    let bed = Bed::new().await?;
    // More than a pipe holds. The first run's daemon keeps it open and unread.
    bed.kvctl.fed(noise(1, 1 << 20)).text("put k").await?;
    let script = "if [ -e started ]; then wc -c >second; else setsid --fork sh work; fi";
    let (watch, work) = bed.working(WATCH, script).await?;
    bed.kvctl.fed(noise(2, 300_000)).text("put k").await?;
    assert_eq!(bed.written("second").await?, "300000");
    assert!(is_running(work));
    watch.terminate()?;
    watch.exited().await?;
    assert!(!is_running(work));
    Ok(())
}
