//! Opens a connection to a destination: resolves it, checks each address, and dials one of those.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use boring::{
    ssl::{SslConnector, SslMethod, SslVersion},
    x509::{X509, store::X509StoreBuilder},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use keyfence_policy::{Denial, Destination};
use tokio::{
    net::TcpStream,
    sync::Semaphore,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{ConnectTo, Outbound, ParentProxy, chain};
use crate::{
    authority::HTTP2_AND_HTTP1,
    io::{Stream, Wire},
    limits::DIAL_TIME,
    refusal::Refusal,
};

const LOOKUPS: usize = 8;
/// The head start that each address has on the next.
const STAGGER: Duration = Duration::from_millis(250);
/// Stands for "any public address" when asking a guard. It is never dialled.
const SOME_PUBLIC_ADDRESS: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2ffe, 0, 0, 0, 0, 0, 0, 1));

/// Says whether an address may be dialled.
pub type Guard<'a> = &'a (dyn Fn(IpAddr) -> Result<(), Denial> + Sync);

/// Where a connection goes and what it may speak.
#[derive(Debug)]
pub struct Target {
    pub destination: Destination,
    pub tls: bool,
    /// With TLS, whether to offer HTTP/2. Without, whether to assume it.
    pub http2: bool,
}

#[derive(Clone)]
pub struct Dialer {
    connect_to: Arc<[ConnectTo]>,
    proxy: Option<ParentProxy>,
    tls: SslConnector,
    /// A lookup takes a thread and cannot be cancelled, so each user of a dialer gets only a few.
    lookups: Arc<Semaphore>,
}

impl Dialer {
    pub fn new(outbound: Outbound) -> io::Result<Self> {
        let mut roots = X509StoreBuilder::new()?;
        for root in X509::stack_from_pem(&outbound.roots)? {
            roots.add_cert(&root)?;
        }
        let mut tls = SslConnector::builder(SslMethod::tls())?;
        tls.set_cert_store_builder(roots);
        tls.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        let lookups = Arc::new(Semaphore::new(LOOKUPS));
        Ok(Self {
            connect_to: outbound.connect_to.into(),
            proxy: outbound.proxy,
            tls: tls.build(),
            lookups,
        })
    }

    /// One with the same settings, and lookups of its own.
    pub fn another(&self) -> Self {
        Self { lookups: Arc::new(Semaphore::new(LOOKUPS)), ..self.clone() }
    }

    async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(vec![(address, port).into()]);
        }
        let (turn, host) = (self.lookups.clone().acquire_owned().await, host.to_owned());
        spawn_blocking(move || {
            let _turn = turn;
            (host, port).to_socket_addrs().map(Vec::from_iter)
        })
        .await?
    }

    /// Also returns the address that `guard` passed. There is none if the operator chose it.
    pub async fn dial(
        &self,
        destination: &Destination,
        guard: Guard<'_>,
    ) -> Result<(TcpStream, Option<IpAddr>), Refusal> {
        let timed_out =
            |_| Refusal::upstream(destination, &io::Error::from(io::ErrorKind::TimedOut));
        let (socket, address) =
            timeout(DIAL_TIME, self.connect(destination, guard)).await.map_err(timed_out)??;
        let _ = socket.set_nodelay(true);
        // Streams have no deadline, so this is how a peer that vanished is noticed.
        let _ = rustix::net::sockopt::set_socket_keepalive(&socket, true);
        let _ = rustix::net::sockopt::set_tcp_keepidle(&socket, Duration::from_secs(60));
        Ok((socket, address))
    }

    async fn connect(
        &self,
        destination: &Destination,
        guard: Guard<'_>,
    ) -> Result<(TcpStream, Option<IpAddr>), Refusal> {
        let failed = |error: io::Error| Refusal::upstream(destination, &error);
        let (name, port) = (destination.host.as_str(), destination.port);
        let rule = self
            .connect_to
            .iter()
            .find_map(|rule| Some((rule.apply(name, port)?, rule.names_address())));
        let ((host, port), chosen) = rule.unwrap_or(((name, port), false));
        let is_gateway = !chosen && destination.is_host_gateway();
        // An exception may name the destination, or the place to which `connect_to` moves it.
        let proxy = self.proxy.as_ref();
        let proxy = proxy.filter(|proxy| !is_gateway && proxy.serves(name) && proxy.serves(host));

        let resolved = if is_gateway {
            Ok(vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()])
        } else {
            self.resolve(host, port).await
        };
        // A parent proxy often knows names that we cannot resolve, and usually wants names. It gets
        // one unless the policy cares which address it has.
        let by_name = proxy.filter(|_| chosen || guard(SOME_PUBLIC_ADDRESS).is_ok());
        let addresses: Vec<SocketAddr> = match resolved {
            Err(_) if by_name.is_some() => Vec::new(),
            resolved => resolved.map_err(failed)?,
        };
        if !chosen {
            addresses.iter().try_for_each(|address| guard(address.ip()))?;
        }
        let first = addresses.first().map(SocketAddr::ip);
        let (socket, address) = match (proxy, first) {
            (Some(proxy), Some(address)) if by_name.is_none() => {
                (chain::connect(proxy, &address.to_string(), port).await.map_err(failed)?, address)
            }
            (Some(proxy), _) => (
                chain::connect(proxy, host, port).await.map_err(failed)?,
                first.unwrap_or(SOME_PUBLIC_ADDRESS),
            ),
            (None, _) => race(addresses).await.map_err(failed)?,
        };
        Ok((socket, (!chosen).then_some(address)))
    }

    /// Dials, and for a TLS target verifies the certificate against the destination's own name.
    pub async fn open(
        &self,
        target: &Target,
        guard: Guard<'_>,
    ) -> Result<(Stream, Option<IpAddr>), Refusal> {
        let (socket, address) = self.dial(&target.destination, guard).await?;
        if !target.tls {
            return Ok((Stream::Plain(socket), address));
        }
        let handshake = async {
            let mut session = self.tls.configure()?;
            session.set_alpn_protos(if target.http2 {
                HTTP2_AND_HTTP1
            } else {
                b"\x08http/1.1"
            })?;
            let connecting =
                tokio_boring::connect(session, &target.destination.host, Wire::new(socket));
            timeout(DIAL_TIME, connecting).await?.map_err(|error| {
                io::Error::other(match error.ssl().map(|session| session.verify_result()) {
                    Some(Err(fault)) if fault != boring::x509::X509VerifyError::INVALID_CALL => {
                        format!("its certificate is not valid: {fault}")
                    }
                    _ => format!("the TLS handshake failed: {error}"),
                })
            })
        };
        let stream = handshake
            .await
            .map_err(|error: io::Error| Refusal::upstream(&target.destination, &error))?;
        Ok((Stream::tls(stream), address))
    }
}

/// Tries the addresses in order, without waiting long for one that is silent.
async fn race(addresses: Vec<SocketAddr>) -> io::Result<(TcpStream, IpAddr)> {
    let connect =
        |address: SocketAddr| async move { Ok((TcpStream::connect(address).await?, address.ip())) };
    let mut waiting = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(waiting.next().map(connect));
        tokio::select! {
            outcome = attempts.next() => match outcome {
                Some(Ok(connected)) => return Ok(connected),
                Some(Err(error)) => failure = error,
                None => return Err(failure),
            },
            () = sleep(STAGGER), if waiting.len() > 0 => {}
        }
    }
}

/// `host` or `host:port`, as URLs spell it.
pub fn authority(host: &str, port: Option<u16>) -> String {
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    if host.contains(':') { format!("[{host}]{port}") } else { format!("{host}{port}") }
}

impl Target {
    /// The value of a `Host` header for it.
    pub fn authority(&self) -> String {
        let default = if self.tls { 443 } else { 80 };
        authority(
            &self.destination.host,
            Some(self.destination.port).filter(|port| *port != default),
        )
    }
}
