//! An HTTP server that answers as a test tells it to, and remembers what it was asked.

use std::convert::Infallible;
use std::sync::Arc;

use boring::ssl::{AlpnError, SslAcceptor, SslMethod, SslVerifyMode, select_next_proto};
use boring::x509::X509;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::listener::Listener;
use super::record::tap;
use super::{Error, Recorded, Request, Response, Route, Upstream, reply};
use crate::authority::{Authority, CURRENT, EXPIRED};

/// More than hyper takes unless it is told to.
const HEADERS: usize = 256;

type Shared = Arc<Mutex<Recorded>>;
type Answer = BoxFuture<'static, Result<Response, Infallible>>;

/// The certificate that a TLS mock presents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Certificate {
    Good,
    WrongName,
    Untrusted,
    Expired,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Versions {
    Http1,
    Http2,
    Both,
}

#[must_use]
pub struct MockBuilder {
    names: Vec<String>,
    port: u16,
    certificate: Option<Certificate>,
    issuer: Option<Authority>,
    client_issuer: Option<Authority>,
    versions: Versions,
    recording: bool,
}

pub struct Mock {
    names: Vec<String>,
    port: u16,
    listener: Listener,
    server: Arc<Server>,
}

struct Server {
    acceptor: Option<SslAcceptor>,
    versions: Versions,
    handler: Box<dyn Fn(Request, Shared) -> Answer + Send + Sync>,
    recording: bool,
    requests: Mutex<Vec<Shared>>,
}

impl Mock {
    /// Stands in for these names on port 443, with HTTP/1.1 and HTTP/2.
    pub fn tls<'a>(names: impl IntoIterator<Item = &'a str>) -> MockBuilder {
        Self::plain(names).port(443).certificate(Certificate::Good)
    }

    /// Stands in for these names on port 80, with HTTP/1.1.
    pub fn plain<'a>(names: impl IntoIterator<Item = &'a str>) -> MockBuilder {
        let names = names.into_iter().map(String::from).collect();
        MockBuilder {
            names,
            port: 80,
            certificate: None,
            issuer: None,
            client_issuer: None,
            versions: Versions::Both,
            recording: true,
        }
    }

    /// The port on 127.0.0.1 where it really listens.
    pub fn local_port(&self) -> u16 {
        self.listener.port
    }

    /// Every request so far, in order of arrival.
    pub fn requests(&self) -> Vec<Recorded> {
        self.server.requests.lock().iter().map(|request| request.lock().clone()).collect()
    }

    /// Like [`Self::requests`], and forgets them.
    pub fn take_requests(&self) -> Vec<Recorded> {
        self.server.requests.lock().drain(..).map(|request| request.lock().clone()).collect()
    }

    #[track_caller]
    pub fn last_request(&self) -> Recorded {
        self.server.requests.lock().last().expect("no request reached the mock").lock().clone()
    }

    /// The number of TCP connections so far, whether or not they carried a request.
    pub fn connections(&self) -> usize {
        self.listener.accepted()
    }

    /// The number of connections on which HTTP is still being served.
    pub fn open_connections(&self) -> usize {
        self.listener.open()
    }
}

impl Upstream for Mock {
    fn routes(&self) -> Vec<Route> {
        let (port, local_port) = (self.port, self.local_port());
        self.names.iter().map(|host| Route { host: host.clone(), port, local_port }).collect()
    }
}

impl MockBuilder {
    /// The port that clients ask for.
    pub fn port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    pub fn certificate(self, certificate: Certificate) -> Self {
        Self { certificate: Some(certificate), ..self }
    }

    /// Has its certificate from this authority, and not from the one that every agent trusts.
    pub fn issued_by(self, authority: &Authority) -> Self {
        Self { issuer: Some(authority.clone()), ..self }
    }

    /// Asks clients for a certificate from this authority, and serves those that have none too.
    pub fn asks_for_certificate(self, authority: &Authority) -> Self {
        Self { client_issuer: Some(authority.clone()), ..self }
    }

    pub fn http1_only(self) -> Self {
        Self { versions: Versions::Http1, ..self }
    }

    /// Without TLS, this is HTTP/2 with prior knowledge.
    pub fn http2_only(self) -> Self {
        Self { versions: Versions::Http2, ..self }
    }

    /// Keeps no requests, for use under load.
    pub fn unrecorded(self) -> Self {
        Self { recording: false, ..self }
    }

    /// Reads each request to its end, and answers 200 with `ok`.
    pub fn start(self) -> Mock {
        self.respond(|_| reply::text(200, "ok"))
    }

    /// Reads each request to its end, and answers with what `handler` returns.
    pub fn respond(self, handler: impl Fn(&Recorded) -> Response + Send + Sync + 'static) -> Mock {
        let handler = Arc::new(handler);
        self.launch(move |mut request, recorded| {
            let handler = handler.clone();
            async move {
                while let Some(Ok(_)) = request.body_mut().frame().await {}
                let recorded = recorded.lock().clone();
                handler(&recorded)
            }
        })
    }

    /// Hands each request to `handler` as soon as its head has come, for streams and upgrades.
    pub fn serve<F>(self, handler: impl Fn(Request) -> F + Send + Sync + 'static) -> Mock
    where
        F: Future<Output = Response> + Send + 'static,
    {
        self.launch(move |request, _| handler(request))
    }

    fn launch<F>(self, handler: impl Fn(Request, Shared) -> F + Send + Sync + 'static) -> Mock
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let server = Arc::new(Server {
            acceptor: self.certificate.map(|certificate| self.acceptor(certificate).unwrap()),
            versions: self.versions,
            handler: Box::new(move |request, recorded| handler(request, recorded).map(Ok).boxed()),
            recording: self.recording,
            requests: Mutex::default(),
        });
        let shared = server.clone();
        let listener = Listener::start(move |stream, number| shared.clone().accept(stream, number));
        Mock { names: self.names, port: self.port, listener, server }
    }

    pub(super) fn acceptor(&self, certificate: Certificate) -> Result<SslAcceptor, Error> {
        let trusted = self.issuer.as_ref().unwrap_or(Authority::trusted());
        let (leaf, key) = match certificate {
            Certificate::Good => trusted.issue(&self.names, CURRENT),
            Certificate::WrongName => trusted.issue(&["wrong.invalid".into()], CURRENT),
            Certificate::Untrusted => Authority::new("Unknown CA")?.issue(&self.names, CURRENT),
            Certificate::Expired => trusted.issue(&self.names, EXPIRED),
        }?;
        let offered: &[u8] = match self.versions {
            Versions::Http1 => b"\x08http/1.1",
            Versions::Http2 => b"\x02h2",
            Versions::Both => b"\x02h2\x08http/1.1",
        };
        let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls())?;
        acceptor.set_certificate(&leaf)?;
        acceptor.set_private_key(&key)?;
        if let Some(authority) = &self.client_issuer {
            acceptor.cert_store_mut().add_cert(X509::from_pem(&authority.pem())?)?;
            acceptor.set_verify(SslVerifyMode::PEER);
        }
        acceptor.set_alpn_select_callback(move |_, wanted| {
            select_next_proto(offered, wanted).ok_or(AlpnError::ALERT_FATAL)
        });
        Ok(acceptor.build())
    }
}

impl Server {
    async fn accept(self: Arc<Self>, stream: TcpStream, number: usize) -> Result<(), Error> {
        let Some(acceptor) = &self.acceptor else {
            return self.serve(stream, number, false, None).await;
        };
        let stream = tokio_boring::accept(acceptor, stream).await?;
        let chose_http2 = stream.ssl().selected_alpn_protocol() == Some(b"h2");
        let names = stream.ssl().peer_certificate().and_then(|peer| peer.subject_alt_names());
        let client = names.and_then(|names| Some(names.get(0)?.dnsname()?.to_owned()));
        self.serve(stream, number, chose_http2, client).await
    }

    async fn serve<S>(
        self: Arc<Self>,
        stream: S,
        number: usize,
        chose_http2: bool,
        client: Option<String>,
    ) -> Result<(), Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let http2 = chose_http2 || self.versions == Versions::Http2;
        let service = service_fn(move |request: http::Request<Incoming>| {
            let (recorded, request) = tap(request, number);
            recorded.lock().client.clone_from(&client);
            if self.recording {
                self.requests.lock().push(recorded.clone());
            }
            (self.handler)(request, recorded)
        });
        let stream = TokioIo::new(stream);
        if http2 {
            http2::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await?;
        } else {
            let mut server = http1::Builder::new();
            server.max_headers(HEADERS).serve_connection(stream, service).with_upgrades().await?;
        }
        Ok(())
    }
}
