//! The TLS handshake with an upstream.
//!
//! No session is ever resumed, so nothing that was verified or presented in one carries over to another.

use std::io;

use boring::{
    ssl::{ConnectConfiguration, SslConnector, SslMethod, SslVersion},
    x509::{X509, X509VerifyError, store::X509StoreBuilder, verify::X509VerifyFlags},
};
use keyfence_provider::UpstreamTls;
use tokio::{net::TcpStream, time::timeout};

use crate::{
    authority::HTTP2_AND_HTTP1,
    io::{Stream, Wire},
    limits::DIAL_TIME,
};

#[derive(Clone)]
pub struct Connector(SslConnector);

impl Connector {
    /// `roots` is PEM of those to trust where an endpoint names none.
    pub fn new(roots: &[u8]) -> io::Result<Self> {
        let mut tls = SslConnector::builder(SslMethod::tls())?;
        tls.set_cert_store_builder(store(&X509::stack_from_pem(roots)?)?);
        tls.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        Ok(Self(tls.build()))
    }

    pub async fn connect(
        &self,
        socket: TcpStream,
        host: &str,
        tls: &UpstreamTls,
        http2: bool,
    ) -> io::Result<Stream> {
        let connecting = tokio_boring::connect(self.session(tls, http2)?, host, Wire::new(socket));
        timeout(DIAL_TIME, connecting).await?.map(Stream::tls).map_err(|error| {
            io::Error::other(match error.ssl().map(|session| session.verify_result()) {
                Some(Err(fault)) if fault != X509VerifyError::INVALID_CALL => {
                    format!("its certificate is not valid: {fault}")
                }
                _ => format!("the TLS handshake failed: {error}"),
            })
        })
    }

    fn session(&self, tls: &UpstreamTls, http2: bool) -> io::Result<ConnectConfiguration> {
        let mut session = self.0.configure()?;
        session.set_alpn_protos(if http2 { HTTP2_AND_HTTP1 } else { b"\x08http/1.1" })?;
        if let Some(ca) = &tls.ca {
            session.set_verify_cert_store(store(ca.certificates())?.build())?;
            // What is named is trusted, even if someone else signed it.
            session.param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN);
        }
        if let Some(certificate) = &tls.certificate {
            session.set_certificate(certificate.leaf())?;
            session.set_private_key(certificate.expose_key())?;
            for intermediate in certificate.intermediates() {
                session.add_chain_cert(intermediate)?;
            }
        }
        Ok(session)
    }
}

fn store(roots: &[X509]) -> io::Result<X509StoreBuilder> {
    let mut store = X509StoreBuilder::new()?;
    roots.iter().try_for_each(|root| store.add_cert(root))?;
    Ok(store)
}
