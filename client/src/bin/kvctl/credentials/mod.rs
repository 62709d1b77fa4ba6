//! `credentials`: the tokens, keys and certificates of a cluster of plain processes, in one folder.
//!
//! A second run replaces only the certificates. They keep their keys, so a member that reloads its folder at any moment
//! finds a pair that matches.

mod authority;
mod folder;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rcgen::KeyPair;
use ring::rand::{SystemRandom, generate};

use self::{
    authority::{Authority, Port},
    folder::Folder,
};
use crate::{
    failure::{Failure, Kind, Result},
    output::Output,
};

/// The highest comes first.
const TOKENS: [&str; 3] = ["tokens/admin", "tokens/write", "tokens/read"];
const ZOOKEEPER_SECRET: &str = "zookeeper-secret";
const AUTHORITY_KEY: &str = "authority/ca.key";
const HOSTS: &str = "authority/hosts";
const PORTS: [(&str, Port); 2] = [("peer", Port::Peer), ("client", Port::Client)];
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
/// Apple's systems refuse a server certificate that lasts over 825 days.
const LIFETIME: Duration = Duration::from_secs(730 * 86_400);

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write. In one that exists, tokens and keys are kept and the certificates are renewed
    dir: PathBuf,
    /// A name or address by which clients reach the cluster, besides loopback; repeat it or use commas to give several
    #[arg(long, env = "KVCTL_CREDENTIALS_HOST", value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = authority::host)]
    host: Vec<String>,
}

/// From the highest role to the lowest.
pub fn token_files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    TOKENS.iter().map(|name| folder.join(name))
}

pub fn ca_file(folder: &Path) -> PathBuf {
    folder.join("client/ca.crt")
}

pub fn run(output: Output, args: Args) -> Result {
    let (folder, now) = (Folder::open(&args.dir)?, SystemTime::now());
    let is_renewal = check_issuer(&folder)?;
    let hosts = all_hosts(&folder, args.host)?;
    let authority = Authority::new(key(&folder, AUTHORITY_KEY)?, now)?;
    folder.replace(HOSTS, &(hosts.join("\n") + "\n"))?;
    for name in TOKENS.into_iter().chain([ZOOKEEPER_SECRET]) {
        folder.keep_or_create(name, secret)?;
    }
    for (name, port) in PORTS {
        let names = if port == Port::Peer { &[understudy_cluster::PEER_NAME.into()][..] } else { &hosts };
        folder.keep_or_create(&format!("{name}/ca.crt"), || Ok(authority.certificate()))?;
        let certificate = authority.certify(&key(&folder, &format!("{name}/tls.key"))?, port, names, now + LIFETIME)?;
        folder.replace(&format!("{name}/tls.crt"), &certificate)?;
    }
    let (dir, until) = (args.dir.display().to_string(), humantime::format_rfc3339_seconds(now + LIFETIME).to_string());
    let json = serde_json::json!({ "folder": dir, "renewed": is_renewal, "hosts": hosts, "validUntil": until });
    output.result(&json, describe(&dir, is_renewal, &hosts, &until))
}

/// Refuses certificates that the folder's authority did not issue, and returns whether there are any to renew.
fn check_issuer(folder: &Folder) -> Result<bool> {
    let key = folder.read(AUTHORITY_KEY)?.map(|pem| parse_key(folder, AUTHORITY_KEY, &pem)).transpose()?;
    let mut has_certificates = false;
    for name in PORTS.iter().flat_map(|(port, _)| [format!("{port}/ca.crt"), format!("{port}/tls.crt")]) {
        let Some(pem) = folder.read(&name)? else { continue };
        let fault = match &key {
            Some(key) if authority::is_named_in(key, &pem) => {
                has_certificates = true;
                continue;
            }
            Some(_) => format!("the authority in {AUTHORITY_KEY} did not issue it"),
            None => format!("it cannot be renewed without {AUTHORITY_KEY}"),
        };
        let advice = "nothing was changed. Use the folder that was first written, or name a new one";
        return Err(Failure::new(Kind::Usage, fault).at(folder.path(&name).display()).and(advice));
    }
    Ok(has_certificates)
}

fn all_hosts(folder: &Folder, added: Vec<String>) -> Result<Vec<String>> {
    let mut hosts: BTreeSet<_> = added.into_iter().chain(LOOPBACK.map(String::from)).collect();
    for earlier in folder.read(HOSTS)?.unwrap_or_default().split_whitespace() {
        let invalid = |fault| Failure::new(Kind::Usage, format!("{earlier:?}: {fault}"));
        hosts.insert(authority::host(earlier).map_err(|fault| invalid(fault).at(folder.path(HOSTS).display()))?);
    }
    Ok(hosts.into_iter().collect())
}

fn key(folder: &Folder, name: &str) -> Result<KeyPair> {
    parse_key(folder, name, &folder.keep_or_create(name, || Ok(KeyPair::generate()?.serialize_pem()))?)
}

/// The parser's own error is left out, since it can quote the file.
fn parse_key(folder: &Folder, name: &str, pem: &str) -> Result<KeyPair> {
    KeyPair::from_pem(pem).map_err(|_| Failure::bad_data("it is not a private key").at(folder.path(name).display()))
}

fn secret() -> Result<String> {
    let random = generate::<[u8; 24]>(&SystemRandom::new());
    let bytes = random.map_err(|_| Failure::new(Kind::Other, "the system gives no random numbers"))?.expose();
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).chain(["\n".into()]).collect())
}

fn describe(dir: &str, is_renewal: bool, hosts: &[String], until: &str) -> String {
    let validity = format!("The certificates are valid until {until}, for {}.", hosts.join(", "));
    if is_renewal {
        return format!(
            "Renewed the certificates in {dir}, and kept its tokens and keys.\n{validity}\n\
             Copy the folder, without authority/, to each member again. None needs a restart."
        );
    }
    format!(
        "Wrote tokens, keys and certificates to {dir}.\n{validity}\n\
         Run this again to renew them, or to add a --host.\n\n\
         Copy the folder, without authority/, to each member's machine. Then:\n  \
         kv-node --credentials {dir} ...\n  \
         kv-operator standalone --zookeeper-secret-file {secret} ...\n  \
         kvctl --credentials {dir} status\n\
         Other clients need one file of tokens/, and client/ca.crt.",
        secret = Path::new(dir).join(ZOOKEEPER_SECRET).display(),
    )
}
