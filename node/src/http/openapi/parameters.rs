//! The parameters that `http::params` reads, with the limits that it keeps.

use understudy_cluster::api::{DEFAULT_PAGE_KEYS, MAX_KEY_BYTES, MAX_PAGE_KEYS, MAX_TTL_SECONDS};
use utoipa::{
    IntoParams,
    openapi::{
        ObjectBuilder, Ref, RefOr, Required, Schema, Type,
        path::{Parameter, ParameterBuilder, ParameterIn},
    },
};

/// A name for parameters that handlers share.
macro_rules! parameters {
    ($name:ident: $($parameter:expr),+ $(,)?) => {
        pub struct $name;

        impl IntoParams for $name {
            fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
                vec![$($parameter.build()),+]
            }
        }
    };
}

parameters! {
    Key: query("key", "Everything after `/kv/`, slashes too. Its limit is in bytes of UTF-8", key().min_length(Some(1)))
        .parameter_in(ParameterIn::Path)
        .required(Required::True)
}
parameters! {
    Level: query("consistency", "The cluster has a default. For many keys at once, `linearizable` means `quorum`", level())
}
parameters! {
    Conditions: if_match(),
    header("If-None-Match", "Only if the key has no value. This makes the request linearizable", of(Type::String).enum_values(Some(["*"]))),
}
parameters! {
    KnownVersion: if_match(),
    header("If-None-Match", "A version that the client has. If the key still has it, the answer is 304", of(Type::String)),
}
parameters! {
    Raw: query("raw", "The body is the value itself. `?raw` alone means true", of(Type::Boolean))
}
parameters! {
    Ttl: query("ttl", "Seconds until the value expires", up_to(MAX_TTL_SECONDS as usize))
}
parameters! {
    KeepTtl: query("keepTtl", "Keeps the expiry that the key has. This makes the request linearizable", of(Type::Boolean))
}
parameters! {
    Paging: query("prefix", "Only keys that begin with this", key()),
    query("after", "Only keys after this: the `next` of the page before", key()),
    query("limit", "The most keys in the page", up_to(MAX_PAGE_KEYS).default(Some(DEFAULT_PAGE_KEYS.into()))),
}

parameters! {
    Watching: query("prefix", "The keys that begin with this. By default all keys", key()),
    query("key", "This key alone, in place of `prefix`", key().min_length(Some(1))),
    query("initial", "Whether a new watch begins with what is there", of(Type::Boolean).default(Some(true.into()))),
    query("values", "Whether `put` has the value", of(Type::Boolean).default(Some(true.into()))),
    query("consistency", "Above `one`, a linearizable write is sent only once it is chosen. At `linearizable` every change is checked so", level()),
    header("Last-Event-ID", "The last `id` of an earlier stream, from which this one goes on", of(Type::String)),
}

fn query(name: &str, description: &str, schema: impl Into<RefOr<Schema>>) -> ParameterBuilder {
    let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Query).required(Required::False);
    parameter.description(Some(description)).schema(Some(schema))
}

fn header(name: &str, description: &str, schema: ObjectBuilder) -> ParameterBuilder {
    query(name, description, schema).parameter_in(ParameterIn::Header)
}

fn if_match() -> ParameterBuilder {
    let description =
        "Only if the key has one of these versions, or with `*` any value. This makes the request linearizable";
    header("If-Match", description, of(Type::String))
}

fn of(kind: Type) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(kind)
}

fn key() -> ObjectBuilder {
    of(Type::String).max_length(Some(MAX_KEY_BYTES))
}

fn level() -> Ref {
    Ref::from_schema_name("Consistency")
}

fn up_to(most: usize) -> ObjectBuilder {
    of(Type::Integer).minimum(Some(1)).maximum(Some(most))
}
