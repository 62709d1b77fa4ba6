//! Backups in S3, or in anything that speaks its protocol.

mod http;

use std::{collections::BTreeSet, fmt, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use object_store::{
    BackoffConfig, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting},
    path::Path,
};

use super::store::Store;
use crate::{
    failure::{Failure, Kind, Result},
    output::Output,
};

/// Outlasts a minute of outage, and still lets a scheduled backup say why it fails within two.
const RETRY_FOR: Duration = Duration::from_secs(70);
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// More than fit into `RETRY_FOR` with the shortest pauses, so that the time alone decides.
const MAX_RETRIES: usize = 1000;

#[derive(Clone)]
pub struct Bucket {
    s3: AmazonS3,
    name: String,
    prefix: Path,
}

impl Bucket {
    /// `location` is `BUCKET/PREFIX`; all else comes from the `AWS_*` variables.
    pub fn open(location: &str, instance_credentials: bool, output: Output) -> Result<Self> {
        let usage = |message: String| Failure::new(Kind::Usage, message);
        let (name, prefix) = location.split_once('/').unwrap_or((location, ""));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) {
            return Err(usage(format!("{name:?} is not the name of a bucket")));
        }
        let prefix = Path::parse(prefix).map_err(|error| usage(error.to_string()))?;

        let settings = settings_from_env();
        if !instance_credentials && !has_credentials(&settings) {
            return Err(usage("there are no S3 credentials".into()).and(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass --s3-instance-credentials for this machine's role",
            ));
        }
        let endpoint =
            settings.get_config_value(&Setting::S3Endpoint).or(settings.get_config_value(&Setting::Endpoint));
        let is_url = |url: &String| {
            url.parse::<hyper::Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        };
        if !endpoint.iter().all(is_url) {
            return Err(usage("AWS_ENDPOINT_URL is not of the form http[s]://HOST[:PORT]".into()));
        }
        let backoff = BackoffConfig { max_backoff: MAX_PAUSE, ..BackoffConfig::default() };
        let s3 = settings
            .with_bucket_name(name)
            .with_allow_http(endpoint.is_some_and(|url| url.starts_with("http://")))
            // Every S3-compatible server can delete one object; not all can delete many.
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { backoff, max_retries: MAX_RETRIES, retry_timeout: RETRY_FOR })
            .with_http_connector(http::Connector::new(output)?)
            .build()
            .map_err(|error| usage(error.to_string()))?;
        Ok(Self { s3, name: name.into(), prefix })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.clone().join(name)
    }

    fn failure(&self, error: object_store::Error) -> Failure {
        let denied =
            matches!(error, object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. });
        Failure::new(if denied { Kind::Denied } else { Kind::Other }, error.to_string()).at(self)
    }
}

/// A variable that is set but empty, as from a blank field in a Secret, counts as unset.
fn settings_from_env() -> AmazonS3Builder {
    let variables = std::env::vars_os().filter_map(|(name, value)| {
        let setting = name.to_str().filter(|name| name.starts_with("AWS_"))?.to_ascii_lowercase().parse().ok()?;
        Some((setting, value.to_str().map(str::trim).filter(|value| !value.is_empty())?.to_owned()))
    });
    variables.fold(AmazonS3Builder::new(), |builder, (setting, value)| builder.with_config(setting, value))
}

/// Mirrors the builder's own choice: in every other case, it turns to the instance metadata service.
fn has_credentials(settings: &AmazonS3Builder) -> bool {
    let sources: [&[Setting]; 4] = [
        &[Setting::AccessKeyId, Setting::SecretAccessKey],
        &[Setting::WebIdentityTokenFile, Setting::RoleArn],
        &[Setting::ContainerCredentialsRelativeUri],
        &[Setting::ContainerCredentialsFullUri, Setting::ContainerAuthorizationTokenFile],
    ];
    sources.iter().any(|source| source.iter().all(|setting| settings.get_config_value(setting).is_some()))
}

#[async_trait]
impl Store for Bucket {
    fn folder(&self, name: &str) -> Box<dyn Store> {
        Box::new(Self { prefix: self.path(name), ..self.clone() })
    }

    async fn write(&self, name: &str, bytes: Bytes) -> Result {
        self.s3.put(&self.path(name), bytes.into()).await.map(drop).map_err(|error| self.failure(error))
    }

    async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        match self.s3.get(&self.path(name)).await {
            Ok(object) => object.bytes().await.map(Some),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error),
        }
        .map_err(|error| self.failure(error))
    }

    async fn names(&self) -> Result<BTreeSet<String>> {
        let listed = self.s3.list_with_delimiter(Some(&self.prefix)).await.map_err(|error| self.failure(error))?;
        let paths = listed.common_prefixes.iter().chain(listed.objects.iter().map(|object| &object.location));
        Ok(paths.filter_map(Path::filename).map(String::from).collect())
    }

    async fn delete(&self, name: &str) -> Result {
        match self.s3.delete(&self.path(name)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failure(error)),
        }
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "s3://{}/{}", self.name, self.prefix)
    }
}
