//! `kvctl`: the command line of Understudy.

mod args;
mod backup;
mod bench;
mod cluster;
mod connection;
mod credentials;
mod delete;
mod digest;
mod duration;
mod export;
mod failure;
mod files;
mod import;
mod keys;
mod local;
mod lock;
mod output;
mod record;
mod status;
mod supervision;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::{
    args::{Args, Command},
    failure::Result,
    output::Output,
    supervision::supervisor,
};

// Commands read and write local files on this thread, while the workers keep the connections going.
#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let (output, outcome) = if supervisor::is_this_process() {
        (Output::Text, supervisor::run().await.map(|()| ExitCode::SUCCESS))
    } else {
        let args = Args::parse();
        (args.output, run(args).await)
    };
    match outcome {
        Ok(code) => code,
        Err(failure) => {
            output.failure(&failure);
            ExitCode::from(failure.kind as u8)
        }
    }
}

async fn run(Args { command, connection, output }: Args) -> Result<ExitCode> {
    let done = match command {
        Command::Get { key } => keys::get(&connection.client()?, output, key).await,
        Command::Put(args) => keys::put(&connection.client()?, output, args).await,
        Command::Delete(args) => delete::run(&connection, output, args).await,
        Command::Increment(args) => keys::increment(&connection.client()?, output, args).await,
        Command::Expire(args) => keys::expire(&connection.client()?, output, args).await,
        Command::Persist(args) => keys::persist(&connection.client()?, output, args).await,
        Command::Lock(args) => return lock::run(&connection.client()?, output, args).await,
        Command::List(args) => keys::list(&connection.client()?, output, args).await,
        Command::Watch(args) => return watch::run(&connection.client()?, output, args).await,
        Command::Status => status::show(&connection.client()?, output).await,
        Command::Leader => cluster::leader(&connection.client()?, output).await,
        Command::Locate { key } => cluster::locate(&connection.client()?, output, &key).await,
        Command::Snapshot => cluster::snapshot(&connection.client()?, output).await,
        Command::Repair => cluster::repair(&connection.client()?, output).await,
        Command::Switchover(args) => cluster::switchover(&connection.client()?, output, args).await,
        Command::AcceptLoss(args) => cluster::accept_loss(&connection.client()?, output, args).await,
        Command::File(command) => files::run(&connection.bulk_client()?, output, command).await,
        Command::Export(args) => export::run(&connection.bulk_client()?, output, args).await,
        Command::Import(args) => import::run(&connection.bulk_client()?, output, args),
        Command::Backup(args) => backup::create(&connection, output, args).await,
        Command::Restore(args) => backup::restore(&connection, output, args).await,
        Command::Bench(args) => bench::run(&connection, output, args).await,
        Command::Credentials(args) => credentials::run(output, args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "kvctl", &mut script);
            Output::write(&script)
        }
    };
    done.map(|()| ExitCode::SUCCESS)
}
