//! Every route of the client port, with the token that it needs. Nothing is served that is not in this table.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    handler::Handler,
    http::Method,
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::{MethodFilter, MethodRouter, on},
};
use hyper::body::Incoming;

use super::{
    admin, batch, connections::Connection, discovery, error, keys, listing, middleware::Middleware, monitoring,
    openapi, server::Port, ui, watch,
};
use crate::service::{Access, Service};

const KEY_PATH: &str = "/kv/{*key}";
const WATCH_PATH: &str = "/watch";

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    /// The label of its metrics. Probes and scrapes have none, and are not counted.
    operation: Option<&'static str>,
    handler: MethodRouter<Arc<Service>>,
}

fn route<H: Handler<T, Arc<Service>>, T: 'static>(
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
        route(Method::PUT, KEY_PATH, Write, "put", keys::put),
        route(Method::GET, KEY_PATH, Read, "get", keys::get),
        route(Method::DELETE, KEY_PATH, Write, "delete", keys::delete),
        route(Method::POST, KEY_PATH, Write, "increment", keys::increment),
        route(Method::PATCH, KEY_PATH, Write, "patch", keys::patch),
        // The pattern above does not match an empty key, which deserves a better answer than "no such route".
        route(Method::PUT, "/kv/", Write, "put", keys::put),
        route(Method::GET, "/kv/", Read, "get", keys::get),
        route(Method::DELETE, "/kv/", Write, "delete", keys::delete),
        route(Method::POST, "/kv/", Write, "increment", keys::increment),
        route(Method::PATCH, "/kv/", Write, "patch", keys::patch),
        route(Method::GET, "/kv", Read, "list", listing::keys),
        route(Method::GET, WATCH_PATH, Read, "watch", watch::get),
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

/// Takes the requests for one key straight to their handlers, since the router would cost as much as a read does.
pub struct ClientPort {
    service: Arc<Service>,
    router: Router,
    get: Arc<Middleware>,
    put: Arc<Middleware>,
}

impl ClientPort {
    pub fn new(service: Arc<Service>) -> Self {
        let middleware = |route: &Route| Arc::new(Middleware::new(service.clone(), route.access, route.operation));
        let routes = routes();
        let [get, put] = [Method::GET, Method::PUT].map(|method| {
            let route = routes.iter().find(|route| route.path == KEY_PATH && route.method == method);
            middleware(route.expect("the table has it"))
        });
        let add = |router: Router<Arc<Service>>, route: Route| {
            let layer = from_fn_with_state(middleware(&route), around_handler);
            router.route(route.path, route.handler.route_layer(layer))
        };
        let router = routes.into_iter().fold(Router::new(), add).fallback(error::no_such_route);
        let router = router.method_not_allowed_fallback(error::method_not_allowed).with_state(service.clone());
        Self { service, router, get, put }
    }
}

impl Port for ClientPort {
    const HEEDS_HANGING_UP: bool = false;

    async fn answer(&self, request: Request<Incoming>, connection: &Arc<Connection>) -> Response {
        let (service, is_for_key) = (&self.service, request.uri().path().starts_with("/kv/"));
        match *request.method() {
            Method::GET if is_for_key => {
                let get = async |request: Request<_>, _| {
                    let (head, _) = request.into_parts();
                    keys::get(State(service.clone()), head.uri, head.headers).await
                };
                self.get.run(request, get).await
            }
            Method::PUT if is_for_key => {
                let put = async |request, _| keys::put(State(service.clone()), connection.adopt(request)).await;
                self.put.run(request, put).await
            }
            _ if request.uri().path() == WATCH_PATH => {
                let mut request = request;
                request.extensions_mut().insert(connection.clone());
                self.router.answer(request, connection).await
            }
            _ => self.router.answer(request, connection).await,
        }
    }
}

async fn around_handler(State(middleware): State<Arc<Middleware>>, request: Request, handler: Next) -> Response {
    let run = async |mut request: Request, granted| {
        request.extensions_mut().insert::<Access>(granted);
        handler.run(request).await
    };
    middleware.run(request, run).await
}
