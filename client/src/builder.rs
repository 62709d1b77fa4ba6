//! Settings, and their checks.

use std::{fmt, sync::Arc, time::Duration};

use hyper::{Uri, header::HeaderValue};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio_rustls::TlsConnector;

use crate::{
    Client, Consistency, Error, Routing,
    dispatch::Dispatcher,
    routes::Routes,
    transport::{Server, Tls},
};

/// The port of an endpoint that is given as a bare host.
const DEFAULT_PORT: u16 = 8080;
/// Keeps every deadline within what `Instant` can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

/// Made by [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    endpoints: Vec<String>,
    token: Option<String>,
    ca_pem: Option<Vec<u8>>,
    tls_server_name: Option<String>,
    consistency: Option<Consistency>,
    routing: Routing,
    timeout: Duration,
    connect_timeout: Duration,
}

impl Default for ClientBuilder {
    fn default() -> Self {
        Self {
            endpoints: Vec::new(),
            token: None,
            ca_pem: None,
            tls_server_name: None,
            consistency: None,
            routing: Routing::default(),
            timeout: Duration::from_secs(15),
            connect_timeout: Duration::from_secs(2),
        }
    }
}

/// Leaves out the token, and the endpoints, which may have been given with a password.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ClientBuilder").field("routing", &self.routing).finish_non_exhaustive()
    }
}

impl ClientBuilder {
    /// Adds a way into the cluster: the URL of any member, or of a Service or proxy in front of them. `host` and
    /// `host:port` mean HTTP, or HTTPS when a CA is given. A URL may have a path, which the proxy must strip.
    pub fn endpoint(self, endpoint: impl Into<String>) -> Self {
        self.endpoints([endpoint])
    }

    /// Adds several endpoints of one cluster, which are tried in order.
    pub fn endpoints(mut self, endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.endpoints.extend(endpoints.into_iter().map(Into::into));
        self
    }

    /// The Bearer token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// The certificates to trust for HTTPS, as PEM, in place of the system's.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { ca_pem: Some(pem.into()), ..self }
    }

    /// The name that certificates must carry. By default it is the endpoint's host, for the members behind it too.
    pub fn tls_server_name(self, name: impl Into<String>) -> Self {
        Self { tls_server_name: Some(name.into()), ..self }
    }

    /// The level of requests that name none. By default the cluster decides.
    pub fn consistency(self, level: Consistency) -> Self {
        Self { consistency: Some(level), ..self }
    }

    /// Short for the level [`Consistency::Linearizable`].
    pub fn linearizable(self) -> Self {
        self.consistency(Consistency::Linearizable)
    }

    /// [`Routing::Direct`] by default.
    pub fn routing(self, routing: Routing) -> Self {
        Self { routing, ..self }
    }

    /// The limit of one call, with all its attempts. 15 seconds by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// How long an address may take to accept a connection and show that it is alive. 2 seconds by default.
    pub fn connect_timeout(self, timeout: Duration) -> Self {
        Self { connect_timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// Checks the settings. Nothing is sent until the first request.
    pub fn build(self) -> Result<Client, Error> {
        let routes = Routes::new(self.servers()?, self.routing);
        let authorization = self.token.as_deref().map(bearer).transpose()?;
        let dispatcher = Arc::new(Dispatcher::new(routes, authorization, self.timeout));
        Ok(Client { dispatcher, consistency: self.consistency, key_timeout: None })
    }

    /// Connections for the load generator, dealt out to the endpoints in turn.
    #[cfg(feature = "load")]
    #[doc(hidden)]
    pub fn sessions(&self, count: usize) -> Result<Vec<understudy_load::Http>, Error> {
        let authorization = self.token.as_deref().map(bearer).transpose()?;
        let session = |server: Arc<Server>| {
            let tls = server.tls.clone().map(|tls| (tls.connector, tls.name));
            let target =
                understudy_load::Target { address: server.address.clone(), base_path: server.base_path.clone(), tls };
            understudy_load::Http::new(target, authorization.as_ref().map(HeaderValue::as_bytes), self.consistency)
        };
        Ok(self.servers()?.into_iter().cycle().take(count).map(session).collect())
    }

    fn servers(&self) -> Result<Vec<Arc<Server>>, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::Config("no endpoint was given".into()));
        }
        self.endpoints.iter().map(|endpoint| self.server(endpoint.trim()).map(Arc::new)).collect()
    }

    fn server(&self, endpoint: &str) -> Result<Server, Error> {
        let (secure, host, port, base_path) = parse_endpoint(endpoint, self.ca_pem.is_some())?;
        let tls = secure.then(|| self.tls(host.trim_matches(['[', ']']))).transpose()?;
        Ok(Server::endpoint(format!("{host}:{port}"), base_path, tls, self.connect_timeout))
    }

    fn tls(&self, host: &str) -> Result<Tls, Error> {
        let name = self.tls_server_name.as_deref().unwrap_or(host);
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| Error::Config(format!("{name:?} is not a name that a certificate can carry")))?;
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is far lighter to build")]
        let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Config(error.to_string()))?
            .with_root_certificates(self.roots()?)
            .with_no_client_auth();
        Ok(Tls { connector: TlsConnector::from(Arc::new(config)), name })
    }

    fn roots(&self) -> Result<RootCertStore, Error> {
        let (certificates, if_none) = match &self.ca_pem {
            Some(pem) => {
                let parsed = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>();
                let certificates = parsed.map_err(|error| Error::Config(format!("the CA is not PEM: {error}")))?;
                (certificates, "the CA holds no PEM certificate")
            }
            None => (rustls_native_certs::load_native_certs().certs, "this system trusts no CA; give the cluster's"),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        if roots.is_empty() { Err(Error::Config(if_none.into())) } else { Ok(roots) }
    }
}

/// Whether the endpoint is HTTPS, its host, its port, and its path without a closing slash.
fn parse_endpoint(endpoint: &str, has_ca: bool) -> Result<(bool, String, u16, String), Error> {
    if endpoint.contains('@') {
        return Err(Error::Config("an endpoint takes no user name or password; give a token".into()));
    }
    let invalid =
        || Error::Config(format!("the endpoint {endpoint:?} is not of the form http[s]://HOST[:PORT][/PATH]"));
    let uri: Uri = endpoint.parse().map_err(|_| invalid())?;
    let (secure, default_port) = match uri.scheme_str() {
        Some("http") => (false, 80),
        Some("https") => (true, 443),
        None => (has_ca, DEFAULT_PORT),
        Some(_) => return Err(invalid()),
    };
    let authority = uri.authority().ok_or_else(invalid)?;
    let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
    if has_bad_port || authority.host().is_empty() || uri.query().is_some() {
        return Err(invalid());
    }
    Ok((
        secure,
        authority.host().into(),
        authority.port_u16().unwrap_or(default_port),
        uri.path().trim_end_matches('/').into(),
    ))
}

fn bearer(token: &str) -> Result<HeaderValue, Error> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
        .map_err(|_| Error::Config("the token has a line break or another control character".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_are_read_as_people_write_them() {
        for (endpoint, has_ca, (secure, host, port, path)) in [
            ("demo", false, (false, "demo", 8080, "")),
            ("demo:9", true, (true, "demo", 9, "")),
            ("http://demo/", true, (false, "demo", 80, "")),
            ("https://host/a/kv-demo/", false, (true, "host", 443, "/a/kv-demo")),
            ("https://[::1]:8443", false, (true, "[::1]", 8443, "")),
        ] {
            assert_eq!(
                parse_endpoint(endpoint, has_ca).unwrap(),
                (secure, host.into(), port, path.into()),
                "{endpoint}"
            );
        }
    }

    #[test]
    fn an_endpoint_that_would_be_misread_is_refused_without_showing_a_password() {
        for endpoint in
            ["", "ftp://demo", "http://demo/kv?a=1", "http://demo:99999", "http://:1", "http://a:hunter2@demo"]
        {
            let message = parse_endpoint(endpoint, false).unwrap_err().to_string();
            assert!(message.contains("endpoint") && !message.contains("hunter2"), "{endpoint}: {message}");
        }
    }
}
