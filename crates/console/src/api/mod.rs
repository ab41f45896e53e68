//! The JSON API. One list gives both the routes and their OpenAPI description.

mod changes;
mod hosts;
mod network;
mod routes;
mod search;
mod streams;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use inspect::Query;
use inspect::connections::ConnectionsQuery;
use inspect::network::QueuesQuery;
use inspect::tables::{GroupsQuery, MetersQuery, PipelineQuery, RulesQuery};
use inspect::trace::TraceQuery;
use schemars::JsonSchema;
use serde::Serialize;

use crate::Console;
use routes::Routes;

type Shared = Arc<Console>;
type Answer<T> = Result<T, Failure>;

#[rustfmt::skip]
pub fn router(console: Shared) -> Router {
    let mut api = Routes::new();
    api.get("/api/status", "The daemon, and whether it can be reached", network::status);
    api.get("/api/problems", "What is wrong now, the worst first, as `vswitchd doctor` lists it", network::problems);
    api.get("/api/history", "The samples of the last ten minutes, and the last 200 changes", network::history);
    api.get("/api/bridges", "The bridges, with their controllers and bonds", network::bridges);
    api.get("/api/ports", "The ports, with their state and statistics", network::ports);
    api.get("/api/links", "Patch links, bonds, tunnels, controllers and LLDP neighbours", network::links);
    api.get("/api/hosts", "The hosts behind the ports", hosts::list);
    api.get("/api/drops", "Which packets were dropped, where and why", network::drops);
    api.get("/api/queues", "The QoS queues of a port", relay::<QueuesQuery>);
    api.get("/api/search", "Finds a MAC or IP address, a name, an iface-id or a cookie", search::find);
    api.get("/api/flows", "A page of a bridge's rules", relay::<RulesQuery>);
    api.post("/api/flows", "Adds a rule. Needs `--allow-changes`", changes::add);
    api.delete("/api/flows", "Deletes one rule. Needs `--allow-changes`", changes::delete);
    api.get("/api/pipeline", "A bridge's tables, and the ways between them", relay::<PipelineQuery>);
    api.get("/api/groups", "A page of a bridge's groups", relay::<GroupsQuery>);
    api.get("/api/meters", "A page of a bridge's meters", relay::<MetersQuery>);
    api.get("/api/connections", "A page of the tracked connections", relay::<ConnectionsQuery>);
    api.get("/api/trace", "What the switch would do with a packet. Nothing is sent or learned", relay::<TraceQuery>);
    api.events("/api/events", "A sample every second, and each change", streams::events);
    api.events("/api/capture", "Captures packets, and dissects them", streams::capture);
    api.file("/api/capture.pcapng", "Captures packets as a file", streams::PCAPNG, streams::capture_file);
    api.finish(console)
}

/// For what the daemon answers by itself.
async fn relay<Q: Query>(console: Shared, query: Q) -> Answer<Q::Answer> {
    Ok(console.client.ask(&query).await?)
}

/// The body of every answer that is not a success.
#[derive(Serialize, JsonSchema)]
pub struct Failure {
    #[serde(skip)]
    status: StatusCode,
    error: String,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, error: message.into() }
    }

    fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<inspect::Error> for Failure {
    fn from(error: inspect::Error) -> Self {
        match error {
            inspect::Error::Unreachable(why) => Self::new(StatusCode::SERVICE_UNAVAILABLE, why),
            inspect::Error::Refused(why) => Self::bad_request(why),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
