//! Every route of the client port, with the token that it needs. Nothing is served that is not in this table.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use axum::{
    Router,
    extract::{Request, State},
    handler::Handler,
    http::{HeaderValue, Method, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, on},
};

use super::{
    Access, Api, admin, auth, batch, discovery,
    error::{self, Failure, Referral},
    keys, listing, monitoring, openapi, ui,
};

const DATA_OPERATIONS: [&str; 5] = ["put", "get", "delete", "list", "batch"];

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    /// The label of its metrics. Probes and scrapes have none, and are not counted.
    operation: Option<&'static str>,
    handler: MethodRouter<Arc<Api>>,
}

fn route<H: Handler<T, Arc<Api>>, T: 'static>(
    method: Method,
    path: &'static str,
    access: Access,
    operation: &'static str,
    handler: H,
) -> Route {
    let filter = MethodFilter::try_from(method.clone()).expect("the table has only standard methods");
    Route {
        method,
        path,
        access,
        operation: (access != Access::Open).then_some(operation),
        handler: on(filter, handler),
    }
}

pub fn routes() -> Vec<Route> {
    use Access::{Admin, Open, Read, Write};
    vec![
        route(Method::PUT, "/kv/{*key}", Write, "put", keys::put),
        route(Method::GET, "/kv/{*key}", Read, "get", keys::get),
        route(Method::DELETE, "/kv/{*key}", Write, "delete", keys::delete),
        // The pattern above does not match an empty key, which deserves a better answer than "no such route".
        route(Method::PUT, "/kv/", Write, "put", keys::put),
        route(Method::GET, "/kv/", Read, "get", keys::get),
        route(Method::DELETE, "/kv/", Write, "delete", keys::delete),
        route(Method::GET, "/kv", Read, "list", listing::keys),
        // The handler asks for more if the batch writes.
        route(Method::POST, "/batch", Read, "batch", batch::post),
        route(Method::GET, "/cluster", Read, "discovery", discovery::cluster),
        route(Method::GET, "/cluster/layout", Read, "discovery", discovery::layout),
        route(Method::GET, "/cluster/status", Read, "discovery", discovery::status),
        route(Method::GET, "/leader", Read, "discovery", discovery::leader),
        route(Method::POST, "/admin/snapshot", Admin, "admin", admin::snapshot),
        route(Method::POST, "/admin/repair", Admin, "admin", admin::repair),
        route(Method::POST, "/admin/switchover", Admin, "admin", admin::switchover),
        route(Method::POST, "/admin/accept-loss", Admin, "admin", admin::accept_loss),
        route(Method::GET, "/admin/entries", Admin, "admin", listing::entries),
        route(Method::POST, "/admin/entries", Admin, "admin", admin::put_entries),
        route(Method::GET, "/healthz", Open, "", monitoring::health),
        route(Method::GET, "/readyz", Open, "", monitoring::ready),
        route(Method::GET, "/metrics", Open, "", monitoring::metrics),
        route(Method::GET, "/openapi.json", Open, "", openapi::get),
        route(Method::GET, "/ui", Open, "", ui::file),
        route(Method::GET, "/ui/{file}", Open, "", ui::file),
        route(Method::GET, "/ui/", Open, "", ui::redirect),
        route(Method::GET, "/", Open, "", ui::redirect),
    ]
}

pub fn client_router(api: Arc<Api>) -> Router {
    let add = |router: Router<Arc<Api>>, Route { path, access, operation, handler, .. }| {
        router.route(path, handler.route_layer(from_fn_with_state((api.clone(), access, operation), attend)))
    };
    let router = routes().into_iter().fold(Router::new(), add);
    router.fallback(error::no_such_route).method_not_allowed_fallback(error::method_not_allowed).with_state(api)
}

/// What is done around every handler.
async fn attend(
    State((api, needed, operation)): State<(Arc<Api>, Access, Option<&'static str>)>,
    mut request: Request,
    handler: Next,
) -> Response {
    let began = Instant::now();
    let granted = match &api.settings.tokens {
        Some(tokens) if needed != Access::Open => tokens.get().grant(request.headers()),
        _ => Ok(Access::Admin),
    };
    let check = |granted: Access| granted.check(needed).and(auth::check_site(&request)).map(|()| granted);
    let mut response = match granted.and_then(check) {
        Ok(granted) => {
            request.extensions_mut().insert(granted);
            handler.run(request).await
        }
        Err(error) => Failure(error).into_response(),
    };
    if let Some(operation) = operation {
        let metrics = &api.coordinator.replica.metrics;
        metrics.requests.with_label_values(&[operation, response.status().as_str()]).inc();
        metrics.request_duration.with_label_values(&[operation]).observe(began.elapsed().as_secs_f64());
        if DATA_OPERATIONS.contains(&operation) && response.extensions().get::<Referral>().is_none() {
            metrics.data_requests.fetch_add(1, Ordering::Relaxed);
            metrics.failed_data_requests.fetch_add(response.status().is_server_error().into(), Ordering::Relaxed);
        }
        if api.is_shedding() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
    response
}
