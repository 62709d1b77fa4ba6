//! The status page. Its files are in the binary and need no token; what it shows comes from the API, which does.

use axum::{
    http::{Uri, header},
    response::{IntoResponse, Redirect, Response},
};

use super::error;

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 18] = [
    ("/ui", HTML, include_str!("index.html")),
    ("/ui/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/ui/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/ui/api.js", SCRIPT, include_str!("api.js")),
    ("/ui/dom.js", SCRIPT, include_str!("dom.js")),
    ("/ui/draft.js", SCRIPT, include_str!("draft.js")),
    ("/ui/editor.js", SCRIPT, include_str!("editor.js")),
    ("/ui/format.js", SCRIPT, include_str!("format.js")),
    ("/ui/handovers.js", SCRIPT, include_str!("handovers.js")),
    ("/ui/keys.js", SCRIPT, include_str!("keys.js")),
    ("/ui/live.js", SCRIPT, include_str!("live.js")),
    ("/ui/main.js", SCRIPT, include_str!("main.js")),
    ("/ui/members.js", SCRIPT, include_str!("members.js")),
    ("/ui/ring.js", SCRIPT, include_str!("ring.js")),
    ("/ui/rows.js", SCRIPT, include_str!("rows.js")),
    ("/ui/store.js", SCRIPT, include_str!("store.js")),
    ("/ui/traffic.js", SCRIPT, include_str!("traffic.js")),
    ("/ui/view.js", SCRIPT, include_str!("view.js")),
];

/// The page holds a token and shows what others stored, so it may reach only its node, and cannot make text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub async fn file(uri: Uri) -> Response {
    let Some((_, content_type, content)) = FILES.into_iter().find(|(path, ..)| *path == uri.path()) else {
        return error::no_such_route().await.into_response();
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, content).into_response()
}

/// Relative, like every address in the page, so that it works below a proxy's prefix.
pub async fn redirect(uri: Uri) -> Redirect {
    Redirect::temporary(if uri.path() == "/" { "ui" } else { "../ui" })
}
