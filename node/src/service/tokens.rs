//! Bearer tokens. A folder has the files `admin`, `write` and `read`, each with any number of tokens, one a line.

use std::{path::Path, sync::Arc};

use anyhow::ensure;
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

pub struct Tokens(Vec<(Access, Vec<u8>)>);

impl Tokens {
    /// Once the node runs, emptying the files revokes every token; at its start that can only be a mistake.
    pub fn watch(folder: &Path) -> anyhow::Result<Arc<Reloading<Tokens>>> {
        let tokens = Reloading::start(folder, FILES, |files| Ok(Tokens::parse(files)))?;
        ensure!(!tokens.get().0.is_empty(), "{} has no token in a file named admin, write or read", folder.display());
        Ok(tokens)
    }

    fn parse(files: &[Vec<u8>; 3]) -> Self {
        let tokens = [Access::Read, Access::Write, Access::Admin].into_iter().zip(files).flat_map(|(access, file)| {
            let lines =
                file.strip_prefix(b"\xef\xbb\xbf").unwrap_or(file).split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
            lines.filter(|token| !token.is_empty()).map(move |token| (access, token.to_vec()))
        });
        Self(tokens.collect())
    }

    /// What this member shows its peers where there is no mutual TLS. It is the first line, because a rotation adds the
    /// new token below the old one, and so may not have reached every member yet.
    pub fn for_peers(&self) -> Option<&[u8]> {
        self.0.iter().find(|(access, _)| *access == Access::Admin).map(|(_, token)| &token[..])
    }

    pub fn grant(&self, given: &[u8]) -> Result<Access, ApiError> {
        let matching = self.0.iter().filter(|(_, token)| token.ct_eq(given).into());
        let granted = matching.map(|(access, _)| *access).max();
        granted.ok_or_else(|| ApiError::new(code::UNAUTHORIZED, "the token is not valid"))
    }
}
