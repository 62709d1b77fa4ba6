//! `/openapi.json`. Each handler describes itself, and the route table adds the token and the errors that all share.

mod bodies;
mod parameters;

use std::sync::LazyLock;

use axum::Json;
pub use bodies::{Entries, Operations};
pub use parameters::{Conditions, KeepTtl, Key, KnownVersion, Level, Paging, Raw, Ttl, Watching};
use serde_json::{Value, json};
use understudy_cluster::api;
use utoipa::OpenApi;

use super::{Route, admin, batch, discovery, keys, listing, monitoring, routes, watch};
use crate::service::Access;

#[derive(OpenApi)]
#[openapi(
    info(title = "Understudy", description = "A replicated key-value store. Any active member takes any request."),
    paths(
        keys::put,
        keys::get,
        keys::delete,
        keys::increment,
        keys::patch,
        listing::keys,
        watch::get,
        batch::post,
        discovery::cluster,
        discovery::layout,
        discovery::status,
        discovery::leader,
        admin::snapshot,
        admin::repair,
        admin::switchover,
        admin::accept_loss,
        listing::entries,
        admin::put_entries,
        monitoring::health,
        monitoring::ready,
        monitoring::metrics,
    )
)]
struct Handlers;

pub async fn get() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    Json(&DOCUMENT)
}

fn document() -> Value {
    let mut document = json!(Handlers::openapi());
    document["components"]["securitySchemes"] = json!({"token": {
        "type": "http",
        "scheme": "bearer",
        "description": "`admin` includes `write`, which includes `read`. A node that was given no tokens asks for none.",
    }});
    document["components"]["schemas"]["Consistency"] = json!({"type": "string", "enum": api::Consistency::NAMES});
    bodies::refine(&mut document["components"]["schemas"]);
    for route in routes() {
        if let Some(operation) = document.pointer_mut(&pointer(&route)) {
            complete(operation, &route);
        }
    }
    // With `raw`, a stored JSON value is the whole body.
    let read = &mut document["paths"]["/kv/{key}"]["get"]["responses"]["200"]["content"]["application/json"]["schema"];
    *read = json!({"anyOf": [read.take(), {"description": "With `raw`: the value, if it was stored as JSON"}]});
    document
}

/// Where the document has a route's operation.
fn pointer(route: &Route) -> String {
    format!("/paths/{}/{}", route.path.replace('*', "").replace('/', "~1"), route.method.as_str().to_lowercase())
}

fn complete(operation: &mut Value, route: &Route) {
    operation["tags"] = json!([match route.path.split('/').nth(1) {
        Some("kv" | "batch" | "watch") => "keys",
        Some("cluster" | "leader") => "discovery",
        Some("admin") => "administration",
        _ => "monitoring",
    }]);
    if route.access == Access::Open {
        return;
    }
    operation["security"] = json!([{"token": []}]);
    let (has_body, writes) = (operation.get("requestBody").is_some(), !route.method.is_safe());
    let takes_input = has_body || operation.get("parameters").is_some();
    let needs = format!("It needs the `{}` token, or a higher one", route.access.name());
    let is_for_one_key = route.path.starts_with("/kv/");
    let errors = [
        ("400", takes_input, "A parameter or the body is at fault"),
        ("401", true, needs.as_str()),
        ("403", writes || route.access > Access::Read, "The token is too low, or a page of another origin sent this"),
        ("409", is_for_one_key, "Linearizable requests are off, or an increment met no integer or would overflow"),
        ("409", route.path == "/admin/entries" && writes, "An entry has a lineage, and linearizable requests are off"),
        ("409", route.path == "/watch", "A member or the controller is of a version that lacks this"),
        ("412", is_for_one_key, "The condition is false. `version` is the key's, if it has a value"),
        ("413", has_body, "The body, a value or the number of items is over its limit"),
        ("500", takes_input, "The storage failed"),
        ("503", true, "It cannot be served here or now. Only after `consistency_not_met` may a write have landed"),
        ("504", is_for_one_key && writes, "A linearizable write may or may not be applied, at most once"),
        ("507", takes_input && writes, "The disk is full"),
    ];
    for (status, _, description) in errors.into_iter().filter(|(_, applies, _)| *applies) {
        let content = json!({"application/json": {"schema": {"$ref": "#/components/schemas/ApiError"}}});
        operation["responses"][status] = json!({"description": description, "content": content});
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_document_has_every_route_of_the_api_and_no_other() {
        let document = document();
        let (described, left_out): (Vec<_>, Vec<_>) =
            routes().into_iter().partition(|route| document.pointer(&pointer(route)).is_some());
        let left_out: Vec<_> = left_out.iter().map(|route| route.path).collect();
        assert_eq!(
            left_out,
            ["/kv/", "/kv/", "/kv/", "/kv/", "/kv/", "/openapi.json", "/ui", "/ui/{file}", "/ui/", "/"]
        );
        let operations = document["paths"].as_object().unwrap().values().map(|path| path.as_object().unwrap().len());
        assert_eq!(operations.sum::<usize>(), described.len());
    }

    #[test]
    fn every_reference_leads_to_a_schema() {
        let document = document();
        let text = document.to_string();
        let references: Vec<_> =
            text.split(r##""$ref":"#"##).skip(1).filter_map(|rest| rest.split('"').next()).collect();
        assert!(references.contains(&"/components/schemas/KeyReply"));
        for reference in references {
            assert!(document.pointer(reference).is_some(), "{reference}");
        }
    }
}
