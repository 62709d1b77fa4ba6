//! The options that say which cluster to talk to, and how.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use understudy_client::{Client, ClientBuilder, Consistency, Routing};
use understudy_load::Http;

use crate::{
    credentials, duration,
    failure::{Failure, Kind, Result},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Connection {
    /// Any member, or a Service in front of them; repeat it or use commas to give several [default:
    /// http://127.0.0.1:8080, or https:// with --credentials]
    #[arg(short, long, global = true, env = "KVCTL_ENDPOINT", value_name = "URL")]
    #[arg(value_delimiter = ',')]
    endpoint: Vec<String>,
    /// Never try the members' own addresses, as when the endpoint is a tunnel
    #[arg(long, global = true, env = "KVCTL_ENDPOINT_ONLY")]
    endpoint_only: bool,
    /// A folder that `kvctl credentials` wrote: use its highest token, and trust its authority
    #[arg(long, global = true, env = "KVCTL_CREDENTIALS", value_name = "DIR")]
    credentials: Option<PathBuf>,
    /// The Bearer token; it goes before --token-file
    #[arg(long, global = true, env = "KVCTL_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// A file whose first line is the token
    #[arg(long, global = true, env = "KVCTL_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificates to trust for HTTPS, as PEM [default: the system's]
    #[arg(long, global = true, env = "KVCTL_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The name that the cluster's certificate must carry [default: the endpoint's host]
    #[arg(long, global = true, env = "KVCTL_TLS_SERVER_NAME", value_name = "NAME")]
    tls_server_name: Option<String>,
    /// How many replicas must answer [default: the cluster's; quorum for delete --prefix, file, export, import, backup and restore]
    #[arg(short, long, global = true, env = "KVCTL_CONSISTENCY", value_name = "LEVEL", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Consistency::NAMES).try_map(|level| level.parse::<Consistency>()))]
    consistency: Option<Consistency>,
    /// The limit of each request, with its retries
    #[arg(long, global = true, env = "KVCTL_TIMEOUT", default_value = "15s", value_parser = duration::positive)]
    pub timeout: Duration,
}

impl Connection {
    /// For a request or two, which would gain nothing from probing the members.
    pub fn client(&self) -> Result<Client> {
        Ok(self.builder(Routing::EndpointFirst)?.build()?)
    }

    /// For commands that move much data, and that a stale answer would mislead.
    pub fn bulk_client(&self) -> Result<Client> {
        Ok(self.builder(Routing::Direct)?.consistency(self.bulk_consistency()).build()?)
    }

    pub fn bulk_consistency(&self) -> Consistency {
        self.consistency.unwrap_or_default().plain().into()
    }

    pub fn sessions(&self, count: usize) -> Result<Vec<Http>> {
        Ok(self.builder(Routing::Direct)?.sessions(count)?)
    }

    fn builder(&self, routing: Routing) -> Result<ClientBuilder> {
        let routing = if self.endpoint_only { Routing::EndpointOnly } else { routing };
        let mut builder = Client::builder().endpoints(self.endpoints()).routing(routing).timeout(self.timeout);
        if let Some(level) = self.consistency {
            builder = builder.consistency(level);
        }
        if let Some(token) = self.token()? {
            builder = builder.token(token);
        }
        if let Some(path) = self.ca_file.clone().or(self.credentials.as_deref().map(credentials::ca_file)) {
            builder = builder.ca_pem(read_setting(&path)?);
        }
        if let Some(name) = &self.tls_server_name {
            builder = builder.tls_server_name(name);
        }
        Ok(builder)
    }

    fn endpoints(&self) -> Vec<String> {
        let scheme = if self.credentials.is_some() { "https" } else { "http" };
        if self.endpoint.is_empty() { vec![format!("{scheme}://127.0.0.1:8080")] } else { self.endpoint.clone() }
    }

    fn token(&self) -> Result<Option<String>> {
        // A Secret holds two tokens, one a line, while they are rotated.
        let first_line = |text: &str| text.lines().map(str::trim).find(|line| !line.is_empty()).map(String::from);
        let (token, place) = match (self.token.as_deref().and_then(first_line), &self.token_file, &self.credentials) {
            (None, Some(path), _) => (first_line(&read_setting(path)?), path),
            (None, None, Some(folder)) => {
                // A user may have been given only the weaker ones.
                (credentials::token_files(folder).find_map(|path| first_line(&read_setting(&path).ok()?)), folder)
            }
            (token, ..) => return Ok(token),
        };
        let missing = || Failure::new(Kind::Usage, format!("{} holds no token that can be read", place.display()));
        token.map(Some).ok_or_else(missing)
    }
}

fn read_setting(path: &Path) -> Result<String> {
    let text = fs::read_to_string(path)
        .map_err(|error| Failure::new(Kind::Usage, format!("cannot read {}: {error}", path.display())))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
