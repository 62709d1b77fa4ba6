//! The HTTP client under `object_store`. Its built-in one would bring a second HTTP stack, and needs the system's CA
//! certificates, which a minimal container image lacks.

use std::{error::Error, io, path::Path, sync::Arc, time::Duration};

use async_trait::async_trait;
use http_body_util::{BodyExt, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector as TcpConnector},
    rt::TokioExecutor,
};
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpService,
    },
};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::{
    backup::store::MAX_FILE_BYTES,
    failure::{Failure, Kind, Result},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For one whole part to go up or come down.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Connector(ClientConfig);

#[derive(Debug)]
struct Service(Client<HttpsConnector<TcpConnector>, HttpRequestBody>);

impl Connector {
    pub fn new() -> Result<Self> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is far lighter to build")]
        let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        Ok(Self(config.with_root_certificates(roots()?).with_no_client_auth()))
    }
}

fn roots() -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let Some(bundle) = std::env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) else {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(roots);
    };
    let unusable = |cause: String| {
        Failure::new(Kind::Usage, cause).at(format_args!("AWS_CA_BUNDLE ({})", Path::new(&bundle).display()))
    };
    let certificates = CertificateDer::pem_file_iter(&bundle).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    roots.add_parsable_certificates(certificates.map_err(|error| unusable(error.to_string()))?);
    if roots.is_empty() { Err(unusable("it holds no PEM certificate".into())) } else { Ok(roots) }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let mut tcp = TcpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls = HttpsConnectorBuilder::new().with_tls_config(self.0.clone());
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp).is_some_and(|value| value == "true");
        let tls = if allows_http { tls.https_or_http() } else { tls.https_only() };
        Ok(HttpClient::new(Service(
            Client::builder(TokioExecutor::new()).build(tls.enable_http1().wrap_connector(tcp)),
        )))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let exchange = async {
            let (head, body) = self.0.request(request).await.map_err(|error| retryable(&error))?.into_parts();
            let body = Limited::new(body, MAX_FILE_BYTES).collect().await.map_err(|error| retryable(&*error))?;
            Ok(HttpResponse::from_parts(head, body.to_bytes().into()))
        };
        tokio::time::timeout(REQUEST_TIMEOUT, exchange).await.map_err(|elapsed| retryable(&elapsed))?
    }
}

/// Every request made here can be repeated, since a name is only ever written with one content.
fn retryable(error: &(dyn Error + 'static)) -> HttpError {
    let root_cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    HttpError::new(HttpErrorKind::Request, io::Error::other(root_cause.to_string()))
}
