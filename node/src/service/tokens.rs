//! Bearer tokens. A folder has the files `admin`, `write` and `read`, each with any number of tokens, one a line.

use std::{path::Path, sync::Arc};

use anyhow::ensure;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use subtle::ConstantTimeEq;
use understudy_cluster::api::{ApiError, code};

use crate::reload::Reloading;

const FILES: [&str; 3] = ["read", "write", "admin"];

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Open,
    Read,
    Write,
    Admin,
}

impl Access {
    pub fn name(self) -> &'static str {
        match self {
            Access::Open => "none",
            Access::Read => "read",
            Access::Write => "write",
            Access::Admin => "admin",
        }
    }

    pub fn check(self, needed: Access) -> Result<(), ApiError> {
        let message =
            || format!("this request needs the {} token, and was sent with the {} token", needed.name(), self.name());
        if self >= needed { Ok(()) } else { Err(ApiError::new(code::FORBIDDEN, message())) }
    }
}

pub struct Tokens {
    for_clients: Vec<(Access, Vec<u8>)>,
    /// A hash of each `admin` token. The peer port is not encrypted where these are used, and the client port may be.
    for_peers: Vec<String>,
}

impl Tokens {
    /// Once the node runs, emptying the files revokes every token; at its start that can only be a mistake.
    pub fn watch(folder: &Path) -> anyhow::Result<Arc<Reloading<Tokens>>> {
        let tokens = Reloading::start(folder, FILES, |files| Ok(Tokens::parse(files)))?;
        ensure!(
            !tokens.get().for_clients.is_empty(),
            "{} has no token in a file named admin, write or read",
            folder.display()
        );
        Ok(tokens)
    }

    fn parse(files: &[Vec<u8>; 3]) -> Self {
        let tokens = [Access::Read, Access::Write, Access::Admin].into_iter().zip(files).flat_map(|(access, file)| {
            let lines =
                file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file).split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
            lines.filter(|token| !token.is_empty()).map(move |token| (access, token.to_vec()))
        });
        let for_clients: Vec<_> = tokens.collect();
        let hash = |token| BASE64_STANDARD.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, token), b"peer port"));
        let admin = for_clients.iter().filter(|(access, _)| *access == Access::Admin);
        Self { for_peers: admin.map(|(_, token)| hash(token)).collect(), for_clients }
    }

    /// What this member shows its peers where there is no mutual TLS. It comes from the first `admin` token, because a
    /// rotation adds the new one below the old, and so may not have reached every member yet.
    pub fn for_peers(&self) -> Option<&str> {
        self.for_peers.first().map(String::as_str)
    }

    pub fn check_peer(&self, given: &[u8]) -> Result<(), ApiError> {
        match self.for_peers.iter().any(|token| token.as_bytes().ct_eq(given).into()) {
            true => Ok(()),
            false => self.grant(given)?.check(Access::Admin),
        }
    }

    pub fn grant(&self, given: &[u8]) -> Result<Access, ApiError> {
        let matching = self.for_clients.iter().filter(|(_, token)| token.ct_eq(given).into());
        let granted = matching.map(|(access, _)| *access).max();
        granted.ok_or_else(|| ApiError::new(code::UNAUTHORIZED, "the token is not valid"))
    }
}
