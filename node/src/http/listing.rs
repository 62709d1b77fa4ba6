//! Pages of keys, and pages of whole entries for a backup.

use std::sync::Arc;

use axum::{
    extract::State,
    http::{HeaderMap, Uri},
    response::Response,
};
use understudy_cluster::api::{ApiError, EntryPage, JsonEntry, KeyPage, MAX_KEY_BYTES};

use super::{
    body,
    error::Result,
    guard,
    openapi::{Level, Paging},
    params::Params,
};
use crate::{
    coordinator::{Page, Range},
    service::{Service, Work},
};

/// List keys in order
#[utoipa::path(
    get, path = "/kv", operation_id = "listKeys",
    params(Paging, Level),
    responses((status = 200, description = "One page", body = KeyPage)),
)]
pub async fn keys(State(service): State<Arc<Service>>, uri: Uri, headers: HeaderMap) -> Result<Response> {
    let read = || async {
        let Page { entries, next } = page(&service, &uri, &headers, false).await?;
        Ok(KeyPage { keys: entries.into_iter().map(|entry| entry.key).collect(), next })
    };
    Ok(body::answer_with(&service.budget, read).await?)
}

/// List entries with their stamps, tombstones too
#[utoipa::path(
    get, path = "/admin/entries", operation_id = "listEntries",
    params(Paging, Level),
    responses((status = 200, description = "One page", body = EntryPage)),
)]
pub async fn entries(State(service): State<Arc<Service>>, uri: Uri, headers: HeaderMap) -> Result<Response> {
    let read = || async {
        let Page { entries, next } = page(&service, &uri, &headers, true).await?;
        let entries = entries.into_iter().map(JsonEntry::try_from).collect::<std::result::Result<_, _>>()?;
        Ok(EntryPage { entries, next })
    };
    Ok(body::answer_with(&service.budget, read).await?)
}

async fn page(
    service: &Service,
    uri: &Uri,
    headers: &HeaderMap,
    whole_entries: bool,
) -> std::result::Result<Page, ApiError> {
    let params = Params::of(uri, &["prefix", "after", "limit", "consistency"])?;
    let prefix = params.text("prefix")?.unwrap_or_default();
    let range = Range { prefix, after: params.text("after")?, limit: params.limit()?, whole_entries };
    if range.prefix.len().max(range.after.as_ref().map_or(0, String::len)) > MAX_KEY_BYTES {
        return Err(ApiError::invalid(format!("prefix and after are at most {MAX_KEY_BYTES} bytes long, as keys are")));
    }
    let level = params.consistency(service.settings.consistency)?.plain();
    service.admit(Work::Read, guard::asks_for_relay(headers))?;
    service.coordinator.list(range, level).await
}
