//! An `ApiError` as a response.

use axum::{
    Extension, Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use understudy_cluster::api::{ApiError, code};

use super::conditions;

pub struct Failure(pub ApiError);

/// Marks the answer with which a standby sends a client elsewhere.
#[derive(Clone)]
pub struct Referral;

pub type Result<T> = std::result::Result<T, Failure>;

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let advice = match self.0.code.as_str() {
            code::OVERLOADED | code::UNAVAILABLE | code::CONSISTENCY_NOT_MET => Some((header::RETRY_AFTER, "1")),
            code::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        let referral = (self.0.code == code::STANDBY).then_some(Extension(Referral));
        let etag = self.0.version.map(|version| [(header::ETAG, conditions::etag(version))]);
        let mut response = (status, referral, etag, Json(self.0)).into_response();
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub async fn no_such_route() -> Failure {
    ApiError::new(code::NO_SUCH_ROUTE, "there is no such route on this port; keys are under /kv/").into()
}

pub async fn method_not_allowed() -> Failure {
    ApiError::new(
        code::METHOD_NOT_ALLOWED,
        "this route does not take that method; the Allow header lists those it does",
    )
    .into()
}
