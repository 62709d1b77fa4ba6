//! The HTTP adapter of both ports: routes, bodies, OpenAPI and the page. What is not HTTP's own is in `service`.

mod admin;
mod batch;
mod body;
mod conditions;
mod connections;
mod discovery;
mod error;
mod guard;
mod keys;
mod listing;
mod middleware;
mod monitoring;
mod openapi;
mod params;
mod peer;
mod routes;
mod server;
mod socket;
pub mod tls;
mod transport;
mod ui;
mod watch;

pub use peer::peer_router;
pub use routes::{ClientPort, Route, routes};
pub use server::{MAX_BACKLOG, Server};
pub use transport::HttpTransport;
