//! TLS for both ports, from folders laid out as Kubernetes' TLS Secrets are.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use crate::reload::Reloading;

pub(super) const PEER_FILES: [&str; 3] = ["tls.crt", "tls.key", "ca.crt"];

pub fn for_client_port(folder: &Path) -> Result<Arc<Reloading<ServerConfig>>> {
    Reloading::start(folder, ["tls.crt", "tls.key"], |[chain, key]| {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder.with_no_client_auth().with_single_cert(certificates(chain, "tls.crt")?, private_key(key)?)?)
    })
}

pub fn for_peer_port(folder: &Path) -> Result<Arc<Reloading<ServerConfig>>> {
    Reloading::start(folder, PEER_FILES, |[chain, key, authority]| {
        let verifier = WebPkiClientVerifier::builder_with_provider(roots(authority)?.into(), provider()).build()?;
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        Ok(builder
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(chain, "tls.crt")?, private_key(key)?)?)
    })
}

/// Without files it trusts nobody, for a connector that never uses it.
pub(super) fn for_calling_peers(files: Option<&[Vec<u8>; 3]>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(match files {
        Some([chain, key, authority]) => builder
            .with_root_certificates(roots(authority)?)
            .with_client_auth_cert(certificates(chain, "tls.crt")?, private_key(key)?)?,
        None => builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth(),
    })
}

fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is far lighter to build")]
    Arc::new(ring::default_provider())
}

fn certificates(pem: &[u8], name: &str) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().with_context(|| format!("{name} is not PEM"))?;
    ensure!(!chain.is_empty(), "{name} is missing, or has no PEM certificate");
    Ok(chain)
}

/// The parser's own error is left out, since it can quote the file.
fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).ok().context("tls.key is missing, or has no PEM private key")
}

fn roots(pem: &[u8]) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    certificates(pem, "ca.crt")?.into_iter().try_for_each(|root| roots.add(root)).context("ca.crt")?;
    Ok(roots)
}
