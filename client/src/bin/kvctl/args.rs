//! The list of commands. Each command's own arguments are beside its code.

use clap::{Parser, Subcommand};

use crate::{
    backup, bench, cluster, connection::Connection, credentials, delete, export, files, import, keys, lock,
    output::Output, watch,
};

const EXAMPLES: &str = "\
Examples:
  export KVCTL_ENDPOINT=http://127.0.0.1:8080
  kvctl put greeting hello --ttl 1h
  kvctl put user/7 '{\"name\": \"Ada\"}' --json --consistency all
  kvctl get user/7 --output json
  kvctl list user/
  kvctl put name/ada 7 --if-absent
  kvctl increment visits
  kvctl expire session/42 30m
  kvctl lock jobs/nightly -- ./report.sh
  kvctl watch config/
  kvctl status
  kvctl file put video.mp4
  kvctl import prices.csv --dry-run
  kvctl delete --prefix session/ --dry-run
  kvctl backup s3://backups/demo --keep 7
  kvctl credentials ./credentials --host kv.example.com

Exit codes:
  0 done   1 other failure   2 wrong usage   3 not found   4 cluster unavailable
  5 a write may or may not have been applied   6 token refused   7 invalid or damaged data
  8 the condition is false, or the lock is taken   9 the lock was lost";

/// Reads, writes and administers an Understudy cluster
#[derive(Parser)]
#[command(name = "kvctl", version, after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub connection: Connection,
    /// How to print results and errors
    #[arg(short, long, global = true, env = "KVCTL_OUTPUT", default_value = "text", help_heading = "Global options")]
    pub output: Output,
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's value
    Get { key: String },
    /// Store a value, from the command line or standard input
    Put(keys::PutArgs),
    /// Delete a key, or with --prefix many
    Delete(delete::Args),
    /// Add to a key's integer, and print the sum
    Increment(keys::IncrementArgs),
    /// Let a key expire after a time, and keep its value
    Expire(keys::ExpireArgs),
    /// Remove a key's expiry, and keep its value
    Persist(keys::PersistArgs),
    /// Run a command while holding a lock, and stop it if the lock is lost
    Lock(lock::Args),
    /// Print the keys under a prefix and then each change, or run a command for each
    Watch(watch::Args),
    /// List keys in order
    List(keys::ListArgs),
    /// Show each member's role, share of the data, live keys and lag, and what endangers the cluster
    Status,
    /// Show the member that discovery names as the leader
    Leader,
    /// Show a key's partition and the members that hold it
    Locate { key: String },
    /// Have every member take a snapshot
    Snapshot,
    /// Have every member compare its data with the other replicas', and mend what differs
    Repair,
    /// Hand an active member's slot to a standby
    Switchover(cluster::SwitchoverArgs),
    /// Give up members that will never return, and the writes that only they held
    AcceptLoss(cluster::AcceptLossArgs),
    /// Store files of any size, named by their SHA-256
    #[command(subcommand)]
    File(files::Command),
    /// Write keys, values and expiries as JSON Lines
    Export(export::Args),
    /// Store the records of a JSON Lines, JSON or CSV file, or a dump of etcd or Consul
    Import(import::Args),
    /// Write a checksummed backup to a directory or to S3
    Backup(backup::BackupArgs),
    /// Check a backup and load it into the cluster
    Restore(backup::RestoreArgs),
    /// Measure the rate and latency of reads and writes
    Bench(bench::Args),
    /// Write the tokens and certificates for a cluster of plain processes, or renew the certificates
    Credentials(credentials::Args),
    /// Print a completion script, as in: source <(kvctl completions bash)
    Completions { shell: clap_complete::Shell },
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_an_environment_variable() {
        let mut pending = vec![Args::command()];
        while let Some(command) = pending.pop() {
            for flag in command.get_arguments().filter(|argument| !argument.is_positional()) {
                let variable = flag.get_env().unwrap_or_default().to_string_lossy();
                let ending = flag.get_long().unwrap().to_uppercase().replace('-', "_");
                assert!(variable.starts_with("KVCTL_") && variable.ends_with(&ending), "{ending} has {variable:?}");
            }
            pending.extend(command.get_subcommands().cloned());
        }
        Args::command().debug_assert();
    }
}
