//! An origin that resets, stalls, truncates, goes away and shrinks its windows.
//!
//! It answers `/ANYTHING/LENGTH` with [`content`] of that length, and takes any [`content`] as a body.

mod http1;
mod http2;
mod manner;
mod visit;

use std::sync::Arc;

use http::Version;
pub use manner::{Fault, Manner, Point};
use visit::Book;
pub use visit::{Visit, content};

use super::listener::Listener;
use super::{Certificate, Error, Mock, Route, Upstream};

pub struct Rude {
    route: Route,
    listener: Listener,
    book: Arc<Book>,
}

impl Rude {
    /// Stands in for `host` on port 443. `script` is given each request's path, and how often that
    /// has been asked for before.
    pub fn start(
        host: &str,
        version: Version,
        script: impl Fn(&str, usize) -> Manner + Send + Sync + 'static,
    ) -> Self {
        let is_http2 = version == Version::HTTP_2;
        let mock =
            if is_http2 { Mock::tls([host]).http2_only() } else { Mock::tls([host]).http1_only() };
        let (acceptor, book) =
            (mock.acceptor(Certificate::Good).unwrap(), Arc::new(Book::new(script)));
        let shared = book.clone();
        let listener = Listener::start(move |socket, _| {
            let (acceptor, book) = (acceptor.clone(), shared.clone());
            async move {
                let stream = tokio_boring::accept(&acceptor, socket).await?;
                let served: Result<(), Error> = if is_http2 {
                    http2::serve(stream, book).await
                } else {
                    http1::serve(stream, &book).await
                };
                served
            }
        });
        Self {
            route: Route { host: host.into(), port: 443, local_port: listener.port },
            listener,
            book,
        }
    }

    /// Treats each request in a way that depends only on `seed` and on what the script would be given.
    pub fn seeded(host: &str, version: Version, seed: u64) -> Self {
        Self::start(host, version, move |path, earlier| Manner::random(seed, path, earlier))
    }

    /// Every request so far, in order of arrival.
    pub fn visits(&self) -> Vec<Visit> {
        self.book.visits()
    }

    pub fn open_connections(&self) -> usize {
        self.listener.open()
    }
}

impl Upstream for Rude {
    fn routes(&self) -> Vec<Route> {
        self.route.routes()
    }
}
