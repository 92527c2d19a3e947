//! Passes HTTP requests to a handler, and turns its replies into HTTP responses.

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode, Uri};
use handler::Reply;
use objsys::CallError;

/// Sends every request to `handle`. A failed call, as after a panic, fails only its own request.
pub fn to(
    handle: impl Fn(&str, &str) -> Result<Reply, CallError> + Send + Sync + 'static,
) -> Router {
    const FAILED: StatusCode = StatusCode::INTERNAL_SERVER_ERROR;
    let handle = Arc::new(handle);
    Router::new().fallback(async move |method: Method, uri: Uri| {
        match handle(method.as_str(), uri.path()) {
            Ok(Reply { status, body }) => (StatusCode::from_u16(status).unwrap_or(FAILED), body),
            Err(error) => (FAILED, format!("{error}\n")),
        }
    })
}
