//! A sample plugin: an HTTP client on a tokio runtime of its own.

#[cfg(test)]
mod tests;

use std::error::Error;

use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use objsys::{Construct, Context};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

/// Fetches pages. A real interface belongs in a crate that host and plugin share.
#[objsys::interface]
pub trait Fetch {
    /// The body of the page at an `http` URL.
    async fn get(&self, url: &str) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>>;
}

struct Fetcher {
    client: Client<HttpConnector, String>,
    /// The runtime is dropped with the object. That ends the runtime's threads, so that the plugin
    /// can be unmapped.
    runtime: Runtime,
}

impl Fetcher {
    fn new() -> std::io::Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self { client: Client::builder(TokioExecutor::new()).build_http(), runtime })
    }
}

impl Construct for Fetcher {
    type Config = ();

    fn construct((): (), _: Context) -> Result<Self, Box<dyn Error>> {
        Ok(Self::new()?)
    }
}

impl Fetch for Fetcher {
    async fn get(&self, url: &str) -> Result<Vec<u8>, Box<dyn Error + Send + Sync>> {
        let (client, url) = (self.client.clone(), url.parse()?);
        let request = async move {
            let body = client.get(url).await?.into_body().collect().await?;
            Ok(body.to_bytes().into())
        };
        // If the caller drops this call, the set is dropped, which cancels the request.
        let mut tasks = JoinSet::new();
        tasks.spawn_on(request, self.runtime.handle());
        tasks.join_next().await.expect("there is one task")?
    }
}

objsys::export!(Fetcher: Fetch + Construct, free_leftovers = true);
