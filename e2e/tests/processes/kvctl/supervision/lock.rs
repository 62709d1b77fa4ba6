//! `lock`, without a terminal.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use rustix::process::{Pid, Signal, kill_process_group};
use understudy_e2e::{eventually, process::Process, wait::throughout};

use super::{Bed, SHAPES, ends, is_running, signal_supervisor};
use crate::kvctl::exit;

/// It is never lost, and its grace period outlasts a test.
pub const LONG_LOCK: &str = "lock job --ttl 1h";
/// Its loss is noticed within 8 s, and its grace period is 3 s.
const MEDIUM_LOCK: &str = "lock job --ttl 30s";
/// It lapses within 8 s.
pub const SHORT_LOCK: &str = "lock job --ttl 10s";

impl Bed {
    pub async fn expect_taken(&self) -> Result<()> {
        self.kvctl.fails("lock job --wait 0 -- /bin/true", exit::CONDITION_FAILED, "another holder").await.map(drop)
    }

    pub async fn expect_released(&self) -> Result<()> {
        self.kvctl.text("lock job --wait 0 -- /bin/true").await.map(drop)
    }

    /// Waits for the lock, and fails if `work` still runs when that is granted.
    pub async fn succeed(&self, work: Pid) -> Result<()> {
        self.kvctl.text(&format!("lock job -- /usr/bin/test ! -e /proc/{work}/cwd")).await.map(drop)
    }
}

async fn says(process: &Process, words: &str) -> Result<()> {
    eventually(&format!("kvctl says {words:?}"), async || {
        ensure!(process.log().contains(words), "{}", process.log());
        Ok(())
    })
    .await
}

#[tokio::test]
async fn the_lock_is_held_until_a_daemon_that_the_command_left_has_ended() -> Result<()> {
    let bed = Bed::new().await?;
    let (holder, work) = bed.working(LONG_LOCK, "(setsid sh work &); exit 42").await?;
    says(&holder, "the lock is held until what it started has ended").await?;
    bed.expect_taken().await?;
    bed.create("finish")?;
    assert_eq!(holder.exited().await?.code(), Some(42));
    assert!(!is_running(work) && !bed.has("signals"));
    bed.expect_released().await
}

#[tokio::test]
async fn sigterm_reaches_every_process_and_the_lock_is_held_while_they_clean_up() -> Result<()> {
    let bed = Bed::new().await?;
    for shape in SHAPES {
        let (holder, work) = bed.working(LONG_LOCK, shape).await?;
        bed.create("linger")?;
        holder.terminate()?;
        assert!(bed.written("signals").await?.starts_with("TERM"), "{shape}");
        bed.expect_taken().await?;
        bed.remove("linger")?;
        holder.exited().await?;
        assert!(!is_running(work) && bed.has("cleaned"), "{shape}");
        bed.expect_released().await?;
    }
    Ok(())
}

#[tokio::test]
async fn each_common_signal_is_passed_on_as_itself() -> Result<()> {
    let bed = Bed::new().await?;
    let signals = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::ALARM];
    for (signal, name) in signals.into_iter().zip(["HUP", "INT", "QUIT", "USR1", "USR2", "ALRM"]) {
        let (holder, work) = bed.working(LONG_LOCK, "ulimit -c 0; sh work; true").await?;
        holder.signal(signal)?;
        assert_eq!(holder.exited().await?.code(), Some(128 + signal.as_raw()), "{name}");
        assert!(!is_running(work) && bed.has("cleaned"), "{name}");
        assert_eq!(bed.written("signals").await?, name);
    }
    bed.expect_released().await
}

#[tokio::test]
async fn under_nohup_a_hang_up_ends_nothing() -> Result<()> {
    let bed = Bed::new().await?;
    let holder = bed.start(&["setsid", "nohup"], LONG_LOCK, "exec sh work")?;
    let work = bed.work().await?;
    holder.signal(Signal::HUP)?;
    rustix::process::kill_process(work, Signal::HUP)?;
    // Signals are passed on in order, so this one shows that the first has been dealt with.
    holder.signal(Signal::USR1)?;
    assert_eq!(holder.exited().await?.code(), Some(7));
    assert_eq!(bed.written("signals").await?, "USR1");
    Ok(())
}

#[tokio::test]
async fn when_the_key_is_deleted_every_process_gets_time_to_clean_up() -> Result<()> {
    let bed = Bed::new().await?;
    // Each has a key and a folder of its own, so that they wait for their renewals together.
    let runs = SHAPES.into_iter().enumerate().map(async |(index, shape)| {
        let script = format!("mkdir {index}; cp work {index}; cd {index}; {shape}");
        let holder = bed.start(&["setsid"], &MEDIUM_LOCK.replace("job", &format!("job{index}")), &script)?;
        let work = Pid::from_raw(bed.written(&format!("{index}/started")).await?.parse()?).context("no id")?;
        bed.kvctl.text(&format!("delete job{index} -c linearizable")).await?;
        assert_eq!(holder.exited().await?.code(), Some(exit::LOCK_LOST), "{shape}");
        ensure!(!is_running(work) && bed.has(&format!("{index}/cleaned")), "{shape}");
        Ok(())
    });
    try_join_all(runs).await.map(drop)
}

#[tokio::test]
async fn processes_that_ignore_sigterm_and_keep_forking_are_killed_even_if_the_supervisor_is_paused() -> Result<()> {
    let bed = Bed::new().await?;
    let script = "trap '' TERM; while [ -e work ]; do (setsid sleep 60 & echo $! >>forked); sleep 0.1; done & sh work";
    let (holder, work) = bed.working(SHORT_LOCK, script).await?;
    bed.written("forked").await?;
    signal_supervisor(work, Signal::STOP)?;
    bed.kvctl.text("delete job -c linearizable").await?;
    assert_eq!(holder.exited().await?.code(), Some(exit::LOCK_LOST));
    for id in bed.written("forked").await?.lines() {
        assert!(!is_running(Pid::from_raw(id.parse()?).context("no id")?), "{id}");
    }
    assert!(!is_running(work));
    Ok(())
}

#[tokio::test]
async fn when_kvctl_is_killed_every_process_is_stopped_while_the_lock_still_stands() -> Result<()> {
    let bed = Bed::new().await?;
    // It has no handler for the second signal.
    for (shape, signal) in SHAPES.into_iter().zip([Signal::KILL, Signal::VTALARM].into_iter().cycle()) {
        let (holder, work) = bed.working(LONG_LOCK, shape).await?;
        kill_process_group(Pid::from_raw(holder.pid().context("gone")?.cast_signed()).context("no id")?, signal)?;
        ends(work).await?;
        assert!(bed.has("cleaned"), "{shape}");
        bed.expect_taken().await?;
        bed.kvctl.text("delete job -c linearizable").await?;
    }
    Ok(())
}

#[tokio::test]
async fn when_the_supervisor_is_killed_kvctl_stops_every_process_and_no_other() -> Result<()> {
    let bed = Bed::new().await?;
    for shape in SHAPES {
        // The shell leaves kvctl a child that is not the command's.
        let wrapper = ["setsid", "sh", "-c", "sleep 90 & echo $! >bystander; exec \"$@\"", "sh"];
        let holder = bed.start(&wrapper, LONG_LOCK, shape)?;
        let work = bed.work().await?;
        signal_supervisor(work, Signal::KILL)?;
        assert_eq!(holder.exited().await?.code(), Some(exit::OTHER), "{shape}");
        assert!(!is_running(work) && bed.has("cleaned"), "{shape}");
        let bystander = Pid::from_raw(bed.written("bystander").await?.parse()?).context("no id")?;
        assert!(is_running(bystander), "{shape}");
        rustix::process::kill_process(bystander, Signal::KILL)?;
        bed.expect_released().await?;
    }
    Ok(())
}

#[tokio::test]
async fn while_kvctl_is_paused_the_command_is_killed_before_the_next_holder_starts() -> Result<()> {
    let bed = Bed::new().await?;
    bed.create("linger")?;
    let (holder, work) = bed.working(SHORT_LOCK, "(setsid sh work &); sleep 300").await?;
    holder.freeze()?;
    bed.succeed(work).await?;
    holder.resume()?;
    assert_eq!(holder.exited().await?.code(), Some(exit::LOCK_LOST));
    Ok(())
}

#[tokio::test]
async fn renewals_let_the_command_outlast_the_ttl() -> Result<()> {
    let bed = Bed::new().await?;
    let (holder, work) = bed.working(SHORT_LOCK, "sh work").await?;
    throughout(Duration::from_secs(11), "the work goes on", async || {
        ensure!(is_running(work));
        Ok(())
    })
    .await?;
    bed.create("finish")?;
    assert_eq!(holder.exited().await?.code(), Some(0));
    Ok(())
}

#[tokio::test]
async fn the_command_gets_the_standard_input() -> Result<()> {
    let bed = Bed::new().await?;
    assert_eq!(bed.kvctl.fed("one\ntwo").text("lock job -- /bin/cat").await?, "one\ntwo");
    Ok(())
}

#[tokio::test]
async fn a_wait_outlasts_an_outage_unless_it_has_a_limit() -> Result<()> {
    let bed = Bed::new().await?;
    bed.kvctl.text("put job taken --ttl 1h").await?;
    let waits = async |count: &str| {
        let open = format!("understudy_watchers {count}");
        eventually("the waiter watches the key", async || {
            let metrics = bed.node.send("GET", "/metrics", "").await?.text().to_string();
            ensure!(metrics.lines().any(|line| line == open));
            Ok(())
        })
        .await
    };
    let patient = bed.start(&[], "lock job --timeout 2s", "exit 42")?;
    waits("1").await?;
    let limited = bed.start(&[], "lock job --timeout 2s --wait 12s", "exit 42")?;
    waits("2").await?;
    bed.node.process.kill();
    assert_eq!(limited.exited().await?.code(), Some(exit::UNAVAILABLE));
    assert!(patient.is_running(), "{}", patient.log());

    // A cluster that has never answered is most likely a wrong endpoint.
    bed.kvctl.fails("lock job -- /bin/true", exit::UNAVAILABLE, "cannot reach").await?;
    bed.node.start_ready().await?;
    bed.kvctl.text("delete job -c linearizable").await?;
    assert_eq!(patient.exited().await?.code(), Some(42));
    Ok(())
}
