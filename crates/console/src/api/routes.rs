//! Adds each route to the router and to the OpenAPI description, from the types of its handler. So the
//! two cannot differ.

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, FromRequest, Query, Request, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on, post};
use axum::{Json, Router};
use futures_util::{Stream, StreamExt};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Answer, Failure, Shared};
use crate::server::REQUEST_TIME;

/// The most bytes in a request's body.
const MAX_BODY: usize = 64 << 10;
const JSON: &str = "application/json";
const FAILURES: &str = "400 for a bad request, 401 without the token, 403 for another host or origin \
    and for a change that is not allowed, 413 for a body over 64 KiB, 429 for too many streams, and \
    503 while the daemon cannot be reached";

/// The parameters or the body of a request.
pub trait Input: DeserializeOwned + JsonSchema + Send + 'static {}
impl<T: DeserializeOwned + JsonSchema + Send + 'static> Input for T {}

/// An `async fn(Shared, I) -> Answer<O>`.
pub trait Handler<I, O>: Copy + Send + Sync + 'static {
    fn call(self, console: Shared, input: I) -> impl Future<Output = Answer<O>> + Send;
}

impl<I, O, F, H> Handler<I, O> for H
where
    F: Future<Output = Answer<O>> + Send,
    H: Fn(Shared, I) -> F + Copy + Send + Sync + 'static,
{
    fn call(self, console: Shared, input: I) -> impl Future<Output = Answer<O>> + Send {
        self(console, input)
    }
}

pub struct Routes {
    router: Router<Shared>,
    paths: Value,
    /// Collects the schemas of the answers.
    schemas: SchemaGenerator,
}

impl Routes {
    pub fn new() -> Self {
        let mut settings = SchemaSettings::draft2020_12().for_serialize();
        settings.definitions_path = "/components/schemas".into();
        Self { router: Router::new(), paths: json!({}), schemas: settings.into_generator() }
    }

    pub fn get<I: Input, O>(&mut self, path: &str, summary: &str, handler: impl Handler<I, O>)
    where
        O: Serialize + JsonSchema + 'static,
    {
        let responses = self.success::<O>(JSON);
        self.describe(path, "get", summary, json!({"parameters": parameters::<I>()}), responses);
        self.add(path, MethodFilter::GET, handler, |answer| Json(answer).into_response());
    }

    pub fn delete<I: Input>(&mut self, path: &str, summary: &str, handler: impl Handler<I, ()>) {
        self.describe(path, "delete", summary, json!({"parameters": parameters::<I>()}), done());
        self.add(path, MethodFilter::DELETE, handler, |()| StatusCode::NO_CONTENT.into_response());
    }

    pub fn post<I: Input>(&mut self, path: &str, summary: &str, handler: impl Handler<I, ()>) {
        let body = json!({"required": true, "content": {JSON: {"schema": input_schema::<I>()}}});
        self.describe(path, "post", summary, json!({"requestBody": body}), done());
        let route = post(move |State(console), request| async move {
            handler.call(console, read_body(request).await?).await.map(|()| StatusCode::NO_CONTENT)
        });
        self.router = std::mem::take(&mut self.router).route(path, route);
    }

    /// Server-sent events, each with one item as JSON for its data.
    pub fn events<I: Input, S>(&mut self, path: &str, summary: &str, handler: impl Handler<I, S>)
    where
        S: Stream<Item: Serialize + JsonSchema> + Send + 'static,
    {
        let mut responses = self.success::<S::Item>("text/event-stream");
        responses["200"]["description"] =
            "Server-sent events. The schema is that of their data".into();
        self.describe(path, "get", summary, json!({"parameters": parameters::<I>()}), responses);
        self.add(path, MethodFilter::GET, handler, |items| {
            Sse::new(items.map(|item| Event::default().json_data(item))).into_response()
        });
    }

    pub fn file<I: Input>(
        &mut self,
        path: &str,
        summary: &str,
        kind: &'static str,
        handler: impl Handler<I, Body>,
    ) {
        let responses = json!({"200": {"description": "The file", "content": {kind: {}}}});
        self.describe(path, "get", summary, json!({"parameters": parameters::<I>()}), responses);
        self.add(path, MethodFilter::GET, handler, move |body| {
            ([(header::CONTENT_TYPE, kind)], body).into_response()
        });
    }

    /// For a handler whose input is the query string.
    fn add<I: Input, O: 'static>(
        &mut self,
        path: &str,
        method: MethodFilter,
        handler: impl Handler<I, O>,
        respond: impl Fn(O) -> Response + Copy + Send + Sync + 'static,
    ) {
        let route = on(method, move |State(console), uri: Uri| async move {
            let input =
                Query::try_from_uri(&uri).map_err(|it| Failure::bad_request(it.body_text()));
            handler.call(console, input?.0).await.map(respond)
        });
        self.router = std::mem::take(&mut self.router).route(path, route);
    }

    fn success<O: JsonSchema>(&mut self, kind: &str) -> Value {
        let schema = self.schemas.subschema_for::<O>();
        json!({"200": {"description": "The answer", "content": {kind: {"schema": schema}}}})
    }

    fn describe(
        &mut self,
        path: &str,
        method: &str,
        summary: &str,
        input: Value,
        responses: Value,
    ) {
        let failure = json!({JSON: {"schema": self.schemas.subschema_for::<Failure>()}});
        let mut operation = input;
        operation["operationId"] = format!("{method}{}", path[4..].replace(['/', '.'], "_")).into();
        operation["summary"] = summary.into();
        operation["responses"] = responses;
        operation["responses"]["default"] = json!({"description": FAILURES, "content": failure});
        self.paths[path][method] = operation;
    }

    pub fn finish(mut self, console: Shared) -> Router {
        let description = json!({
            "openapi": "3.1.0",
            "info": {"title": "Turnout", "version": env!("CARGO_PKG_VERSION")},
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.take_definitions(true),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        });
        let text = format!("{description:#}\n");
        let wrong_method = async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "no such method; see /openapi.json")
        };
        (self.router.route("/openapi.json", get(([(header::CONTENT_TYPE, JSON)], text))))
            .method_not_allowed_fallback(wrong_method)
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .with_state(console)
    }
}

async fn read_body<I: Input>(request: Request) -> Answer<I> {
    match tokio::time::timeout(REQUEST_TIME, Json::from_request(request, &())).await {
        Ok(Ok(Json(input))) => Ok(input),
        Ok(Err(it)) if it.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            Err(Failure::new(it.status(), format!("a body has at most {MAX_BODY} bytes")))
        }
        Ok(Err(rejection)) => Err(Failure::bad_request(rejection.body_text())),
        Err(_) => Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "the body has not come in time")),
    }
}

fn done() -> Value {
    json!({"204": {"description": "Done: no new packet meets the old rules"}})
}

/// It refers to no other.
fn input_schema<I: JsonSchema>() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    (settings.inline_subschemas, settings.meta_schema) = (true, None);
    settings.into_generator().into_root_schema_for::<I>().to_value()
}

/// One for each field.
fn parameters<I: JsonSchema>() -> Vec<Value> {
    let whole = input_schema::<I>();
    let parameter = |(name, schema): (&String, &Value)| {
        let required =
            whole["required"].as_array().is_some_and(|it| it.iter().any(|it| it == name));
        let mut schema = schema.clone();
        // A parameter can be left out, but a query string has no null.
        for (key, null) in [("type", json!("null")), ("enum", Value::Null)] {
            if let Some(Value::Array(choices)) = schema.get_mut(key) {
                choices.retain(|choice| *choice != null);
            }
        }
        json!({"name": name, "in": "query", "required": required, "schema": schema})
    };
    whole["properties"].as_object().into_iter().flatten().map(parameter).collect()
}
