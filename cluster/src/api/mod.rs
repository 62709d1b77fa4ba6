//! The JSON of the HTTP API and its limits, shared by the node and the client.

mod admin;
pub mod code;
mod condition;
mod consistency;
mod discovery;
mod entries;
mod error;
pub mod header;
mod keys;
mod limits;
mod value;
mod watch;
mod whole;

pub use self::{
    admin::*, condition::*, consistency::*, discovery::*, entries::*, error::*, keys::*, limits::*, value::*, watch::*,
};
