//! The page's files, built into the program.

use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};

use crate::api::Failure;

macro_rules! files {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../web/", $path)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "icon.svg",
    "index.html",
    "lib/api.js",
    "lib/chart.js",
    "lib/dom.js",
    "lib/format.js",
    "lib/live.js",
    "lib/route.js",
    "lib/screen.js",
    "lib/widgets.js",
    "main.js",
    "styles/base.css",
    "styles/overview.css",
    "styles/packets.css",
    "styles/rules.css",
    "styles/topology.css",
    "styles/widgets.css",
    "views/arrangement.js",
    "views/capture.js",
    "views/compose.js",
    "views/connections.js",
    "views/details.js",
    "views/drops.js",
    "views/editor.js",
    "views/follow.js",
    "views/groups.js",
    "views/meters.js",
    "views/nodes.js",
    "views/overview.js",
    "views/packet.js",
    "views/pipeline.js",
    "views/port.js",
    "views/problems.js",
    "views/rules.js",
    "views/search.js",
    "views/tables.js",
    "views/token.js",
    "views/topology.js",
    "views/trace.js",
    "views/wires.js",
];

pub async fn serve(method: Method, uri: Uri) -> Result<Response, Failure> {
    let wanted = if uri.path() == "/" { "index.html" } else { uri.path().trim_start_matches('/') };
    let found = FILES.iter().find(|(path, _)| *path == wanted);
    let (path, text) = (found.filter(|_| matches!(method, Method::GET | Method::HEAD)))
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "no such path; see /openapi.json"))?;
    let kind = match path.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *text).into_response())
}
