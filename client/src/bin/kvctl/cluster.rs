//! Questions about the cluster, and an administrator's orders to it.

use std::time::Duration;

use indicatif::HumanBytes;
use serde::Serialize;
use serde_json::json;
use understudy_client::{Client, MemberId, Role, api::PerMember};
use understudy_cluster::{
    Partition,
    api::{self, LayoutInfo},
    ids,
};

use crate::{
    duration,
    failure::{Failure, Kind, Result},
    output::{Output, table},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct SwitchoverArgs {
    /// The active member that is to become a standby
    member: MemberId,
    /// The standby that takes its slot [default: one that has caught up, in the same zone if possible]
    #[arg(long, env = "KVCTL_SWITCHOVER_TO", value_name = "MEMBER")]
    to: Option<MemberId>,
    /// How long to wait for the handover to end; 0 returns once it has begun
    #[arg(long, env = "KVCTL_SWITCHOVER_WAIT", default_value = "5m", value_parser = duration::any)]
    wait: Duration,
}

#[derive(clap::Args)]
pub struct AcceptLossArgs {
    /// The members to give up [default: none; give up only what was lost with wiped volumes]
    #[arg(value_name = "MEMBER")]
    members: Vec<MemberId>,
    /// Confirm that data may be lost for good
    #[arg(long, env = "KVCTL_ACCEPT_LOSS_YES")]
    yes: bool,
}

pub async fn leader(client: &Client, output: Output) -> Result {
    let info = client.leader().await?;
    output.result(&info, format_args!("{} {}", info.leader, info.address))
}

pub async fn locate(client: &Client, output: Output, key: &str) -> Result {
    #[derive(Serialize)]
    struct Holder<'a> {
        id: &'a MemberId,
        address: Option<&'a String>,
        holds: &'static str,
    }

    api::check_key(key)?;
    let (LayoutInfo { layout, addresses, .. }, partition) = (client.layout().await?, Partition::of(key));
    let holders = layout.members.keys().filter(|id| layout.held_by(id).contains(partition)).map(|id| {
        let holds = match [&layout.current, layout.target()].map(|placement| placement.owned_by(id).contains(partition))
        {
            [true, true] => "replica",
            [true, false] => "outgoing",
            [false, true] => "incoming",
            [false, false] => "standby",
        };
        Holder { id, address: addresses.get(id), holds }
    });
    let holders: Vec<_> = holders.collect();
    let rows = holders.iter().map(|holder| {
        vec![holder.id.to_string(), holder.holds.into(), holder.address.map_or("-", String::as_str).into()]
    });
    let text = format!("Partition {}\n\n{}", partition.index(), table(&["MEMBER", "HOLDS", "ADDRESS"], rows));
    output.result(&json!({ "key": key, "partition": partition.index(), "members": holders }), text)
}

pub async fn snapshot(client: &Client, output: Output) -> Result {
    report_each(output, &client.snapshot().await?, &["MEMBER", "SEQ", "ENTRIES", "SIZE"], |info| {
        vec![info.seq.to_string(), info.entries.to_string(), HumanBytes(info.bytes).to_string()]
    })
}

pub async fn repair(client: &Client, output: Output) -> Result {
    report_each(output, &client.repair().await?, &["MEMBER", "DIFFERING PARTITIONS", "REPAIRED ENTRIES"], |info| {
        vec![info.differing_partitions.to_string(), info.repaired_entries.to_string()]
    })
}

/// Prints every member's result, and fails if any has none.
fn report_each<T: Serialize>(
    output: Output,
    report: &PerMember<T>,
    header: &[&str],
    cells: fn(&T) -> Vec<String>,
) -> Result {
    let rows = report.members.iter().map(|member| {
        let failed = || vec![format!("failed: {}", member.error.as_deref().unwrap_or("no answer"))];
        [vec![member.id.to_string()], member.result.as_ref().map_or_else(failed, cells)].concat()
    });
    output.result(report, table(header, rows))?;
    let failed = ids::list(report.members.iter().filter(|member| member.result.is_none()).map(|member| &member.id));
    if failed.is_empty() { Ok(()) } else { Err(Failure::new(Kind::Other, format!("it failed on {failed}"))) }
}

pub async fn switchover(client: &Client, output: Output, args: SwitchoverArgs) -> Result {
    let before = client.cluster().await?.layout_version;
    let answer = client.switchover(args.member.clone(), args.to).await?;
    if !args.wait.is_zero() {
        let ended = tokio::time::timeout(args.wait, role_once_settled(client, &args.member, before)).await;
        let message = match ended {
            Ok(Some(Role::Active)) => "the handover was abandoned, and the member is still active",
            Ok(_) => return output.result(&answer, &answer.message),
            Err(_) => "the handover has begun, but has not ended yet",
        };
        return Err(Failure::new(Kind::Other, message).and("see `kvctl status`"));
    }
    output.result(&answer, &answer.message)
}

async fn role_once_settled(client: &Client, member: &MemberId, after_version: u64) -> Option<Role> {
    loop {
        // Members come and go during a handover, so an error only means that it is too early to tell.
        if let Ok(cluster) = client.cluster().await
            && cluster.settled
            && cluster.layout_version > after_version
        {
            return cluster.members.iter().find(|info| info.id == *member).map(|info| info.role);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

pub async fn accept_loss(client: &Client, output: Output, args: AcceptLossArgs) -> Result {
    if !args.yes {
        let loss = match ids::list(&args.members).as_str() {
            "" => "the writes that were lost with wiped volumes".into(),
            members => format!("{members}, and every write that no other member holds"),
        };
        return Err(Failure::new(Kind::Usage, format!("this gives up {loss}, for good; add --yes to go ahead")));
    }
    let answer = client.accept_loss(args.members).await?;
    output.result(&answer, &answer.message)
}
