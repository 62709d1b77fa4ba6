//! Sets up reqwest for `object_store`, whose own setup would follow the proxy variables and trust only the system's
//! authorities, which a minimal container image lacks.

use std::{
    error::Error,
    io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use http_body_util::{BodyExt, Limited};
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService},
};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::time::timeout;

use crate::{
    backup::store::MAX_FILE_BYTES,
    failure::{Failure, Kind, Result},
    output::Output,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For the head of the answer, beside the time that the request's body may take to go up.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const SLOWEST_UPLOAD_BYTES_PER_SECOND: u64 = 200_000;
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug)]
pub struct Connector {
    tls: ClientConfig,
    output: Output,
}

/// Bounds each answer in time and size, and reports the first failure of a series.
#[derive(Debug)]
struct Service {
    client: reqwest::Client,
    output: Output,
    is_failing: AtomicBool,
}

impl Connector {
    pub fn new(output: Output) -> Result<Self> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is far lighter to build")]
        let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        Ok(Self { tls: config.with_root_certificates(roots()?).with_no_client_auth(), output })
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
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp).is_some_and(|value| value == "true");
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .https_only(!allows_http)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .build()
            .map_err(|error| object_store::Error::Generic { store: "S3", source: error.into() })?;
        Ok(HttpClient::new(Service { client, output: self.output, is_failing: false.into() }))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let answer = self.exchange(request).await;
        let fault = match &answer {
            Ok(answer) => answer.status().is_server_error().then(|| format!("it answered {}", answer.status())),
            Err(error) => Some(error.to_string()),
        };
        // The retries would otherwise look like a hang.
        let was_failing = self.is_failing.swap(fault.is_some(), Relaxed);
        if let Some(fault) = fault.filter(|_| !was_failing) {
            self.output.note(format_args!("A request to S3 failed, and is tried again for over a minute: {fault}"));
        }
        answer
    }
}

impl Service {
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let upload = Duration::from_secs(request.body().content_length() as u64 / SLOWEST_UPLOAD_BYTES_PER_SECOND);
        let answer = timeout(ANSWER_TIMEOUT + upload, self.client.call(request)).await;
        let (head, body) = answer.map_err(|late| retryable(&late))?.map_err(|error| retryable(&error))?.into_parts();
        let body = timeout(DOWNLOAD_TIMEOUT, Limited::new(body, MAX_FILE_BYTES).collect()).await;
        let body = body.map_err(|late| retryable(&late))?.map_err(|error| retryable(&*error))?;
        Ok(HttpResponse::from_parts(head, body.to_bytes().into()))
    }
}

/// Every request made here can be repeated, since a name is only ever written with one content.
fn retryable(error: &(dyn Error + 'static)) -> HttpError {
    let root_cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    HttpError::new(HttpErrorKind::Request, io::Error::other(root_cause.to_string()))
}
