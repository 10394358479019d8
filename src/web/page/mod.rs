//! The status page. Its files are served as they are written, from inside the binary.

use axum::http::Uri;
use axum::response::{IntoResponse, Response};

/// Nothing comes from elsewhere, and no text can become a script or a style.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! asset {
    ($name:literal, $media_type:expr) => {
        (concat!("/assets/", $name), $media_type, include_str!($name))
    };
}

/// Paths, media types and contents.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("agenda.js", SCRIPT),
    asset!("api.js", SCRIPT),
    asset!("app.js", SCRIPT),
    asset!("cluster.js", SCRIPT),
    asset!("conversation.js", SCRIPT),
    asset!("diff.js", SCRIPT),
    asset!("dom.js", SCRIPT),
    asset!("files.js", SCRIPT),
    asset!("lists.js", SCRIPT),
    asset!("messages.js", SCRIPT),
    asset!("picture.js", SCRIPT),
    asset!("session.js", SCRIPT),
    asset!("timeline.js", SCRIPT),
    asset!("token.js", SCRIPT),
    asset!("turns.js", SCRIPT),
];

/// Whether `path` is one of its files, which need no token.
pub fn has(path: &str) -> bool {
    FILES.iter().any(|(own, ..)| *own == path)
}

pub async fn serve(uri: Uri) -> Response {
    let Some((_, media_type, contents)) = FILES.iter().find(|(path, ..)| *path == uri.path())
    else {
        return super::no_route(uri).await.into_response();
    };
    let headers = [
        ("content-type", *media_type),
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-cache"),
    ];
    (headers, *contents).into_response()
}
