//! What is done around every handler of the client port: checking the token, and counting the request.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use axum::{
    http::{HeaderValue, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use prometheus::{Histogram, IntCounter};

use super::{
    error::{Failure, Referral},
    guard,
};
use crate::service::{Access, Service};

const DATA_OPERATIONS: [&str; 7] = ["put", "get", "delete", "increment", "patch", "list", "batch"];

/// Serves one route.
pub struct Middleware {
    service: Arc<Service>,
    needed: Access,
    series: Option<Series>,
}

/// Looked up by their labels once, and not for each request.
struct Series {
    operation: &'static str,
    is_for_data: bool,
    succeeded: IntCounter,
    duration: Histogram,
}

impl Middleware {
    pub fn new(service: Arc<Service>, needed: Access, operation: Option<&'static str>) -> Self {
        let metrics = &service.coordinator.replica.metrics;
        let series = operation.map(|operation| Series {
            operation,
            is_for_data: DATA_OPERATIONS.contains(&operation),
            succeeded: metrics.requests.with_label_values(&[operation, StatusCode::OK.as_str()]),
            duration: metrics.request_duration.with_label_values(&[operation]),
        });
        Self { service, needed, series }
    }

    pub async fn run<B, F: Future<Output: IntoResponse>>(
        &self,
        request: Request<B>,
        handle: impl FnOnce(Request<B>, Access) -> F,
    ) -> Response {
        let began = Instant::now();
        let granted = match &self.service.settings.tokens {
            Some(tokens) if self.needed != Access::Open => {
                guard::bearer_token(request.headers()).and_then(|token| tokens.get().grant(token))
            }
            _ => Ok(Access::Admin),
        };
        let check = |granted: Access| granted.check(self.needed).and(guard::check_site(&request)).map(|()| granted);
        let mut response = match granted.and_then(check) {
            Ok(granted) => handle(request, granted).await.into_response(),
            Err(error) => Failure(error).into_response(),
        };
        if let Some(series) = &self.series {
            self.count(series, &response, began);
            // Without this a cache may reuse an answer, even a 404, after the key has changed.
            response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-cache"));
            if self.service.is_shedding() {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
        }
        response
    }

    fn count(&self, series: &Series, response: &Response, began: Instant) {
        let (metrics, status) = (&self.service.coordinator.replica.metrics, response.status());
        match status {
            StatusCode::OK => series.succeeded.inc(),
            _ => metrics.requests.with_label_values(&[series.operation, status.as_str()]).inc(),
        }
        series.duration.observe(began.elapsed().as_secs_f64());
        if series.is_for_data && response.extensions().get::<Referral>().is_none() {
            metrics.data_requests.fetch_add(1, Relaxed);
            if status.is_server_error() {
                metrics.failed_data_requests.fetch_add(1, Relaxed);
            }
        }
    }
}
