//! Brings the heads of requests and responses into one form, with nothing in them that was meant
//! for a single hop.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Uri, Version,
    header::{
        ALT_SVC, CONNECTION, EXPECT, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION,
        SEC_WEBSOCKET_EXTENSIONS, TE, TRANSFER_ENCODING, UPGRADE,
    },
    request::Parts,
    uri::Authority,
};
use keyfence_policy::Destination;

use super::session::Session;
use crate::refusal::Refusal;

static HOP_BY_HOP: [HeaderName; 11] = [
    CONNECTION,
    TE,
    TRANSFER_ENCODING,
    UPGRADE,
    EXPECT,
    PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    HeaderName::from_static("http2-settings"),
    // It would send the client off to try QUIC.
    ALT_SVC,
];

/// Checks that a request is for the connection's destination, and leaves it with only a path in its
/// URI and one `Host` header. This comes before the decision, so that what is judged is what is sent.
pub fn prepare_request(head: &mut Parts, session: &Session) -> Result<(), Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::Malformed(
            "CONNECT is not needed, since the sandbox has no proxy to set",
        ));
    }
    let mut encodings = head.headers.get_all(TRANSFER_ENCODING).iter();
    match (encodings.next(), encodings.next()) {
        (None, _) => {}
        (Some(only), None)
            if only.as_bytes().eq_ignore_ascii_case(b"chunked")
                && !session.saw_ambiguous_framing() => {}
        _ => return Err(Refusal::Malformed("its length is ambiguous")),
    }
    let host = agreed_host(head, session)?;
    let websocket = head.version == Version::HTTP_11
        && head.method == Method::GET
        && tokens(&head.headers, &UPGRADE).any(|token| token.eq_ignore_ascii_case("websocket"));
    let trailers = tokens(&head.headers, &TE).any(|token| token.eq_ignore_ascii_case("trailers"));

    strip(&mut head.headers);
    head.headers.insert(HOST, host);
    if head.uri.authority().is_some() {
        head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    if trailers {
        head.headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    if websocket {
        // Compressed messages could be neither judged nor masked.
        head.headers.remove(SEC_WEBSOCKET_EXTENSIONS);
        mark_websocket(&mut head.headers);
    }
    Ok(())
}

pub fn mark_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Removes the headers that belong to one hop, and those that `Connection` declares to.
pub fn strip(headers: &mut HeaderMap) {
    let declared =
        tokens(headers, &CONNECTION).filter(|token| !HOP_BY_HOP.iter().any(|name| name == token));
    let declared = declared.filter_map(|token| HeaderName::try_from(token).ok());
    let doomed: Vec<HeaderName> =
        headers.keys().filter(|name| HOP_BY_HOP.contains(name)).cloned().chain(declared).collect();
    for name in doomed {
        headers.remove(name);
    }
}

fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a str> + use<'a> {
    let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}

/// The client's spelling of the host, which a signature may cover, once every place that names one
/// has been found to mean the destination.
fn agreed_host(head: &Parts, session: &Session) -> Result<HeaderValue, Refusal> {
    let destination = &session.flow.destination;
    let mismatch = |field, claimed: &[u8]| Refusal::Mismatch {
        destination: destination.clone(),
        field,
        claimed: String::from_utf8_lossy(claimed).chars().take(255).collect(),
    };
    if let Some(name) = session.server_name.as_ref().filter(|name| !is_host(name, destination)) {
        return Err(mismatch("TLS server name", name.as_bytes()));
    }
    let in_uri = head.uri.authority().map(|authority| authority.as_str().as_bytes());
    let mut headers = head.headers.get_all(HOST).iter();
    let (in_header, None) = (headers.next(), headers.next()) else {
        return Err(Refusal::Malformed("it has more than one Host header"));
    };
    for (field, claimed) in
        [("authority", in_uri), ("Host header", in_header.map(HeaderValue::as_bytes))]
    {
        if let Some(claimed) = claimed.filter(|claimed| !is_authority(claimed, destination)) {
            return Err(mismatch(field, claimed));
        }
    }
    let host = in_header.cloned().or_else(|| HeaderValue::from_bytes(in_uri?).ok());
    host.ok_or(Refusal::Malformed("it names no host"))
}

fn is_host(host: &str, destination: &Destination) -> bool {
    host == destination.host
        || Destination::new(host, destination.port) == *destination
        || destination.is_host_gateway() && ["localhost", "127.0.0.1", "[::1]"].contains(&host)
}

fn is_authority(text: &[u8], destination: &Destination) -> bool {
    text == destination.host.as_bytes()
        || Authority::try_from(text).is_ok_and(|authority| {
            let port = authority.as_str().strip_prefix(authority.host());
            let same_port = port
                .is_some_and(|port| port.is_empty() || port == format!(":{}", destination.port));
            same_port && !text.contains(&b'@') && is_host(authority.host(), destination)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hops_headers_go_and_so_do_those_that_connection_names() {
        let mut headers = HeaderMap::new();
        for (name, value) in [
            ("connection", "Keep-Alive, X-One,, not a name"),
            ("connection", "x-two"),
            ("keep-alive", "timeout=5"),
            ("x-one", "1"),
            ("x-two", "2"),
            ("x-three", "3"),
        ] {
            headers.append(name, HeaderValue::from_static(value));
        }
        strip(&mut headers);
        assert_eq!(Vec::from_iter(headers.keys()), ["x-three"]);
    }

    #[test]
    fn an_authority_must_be_the_destination_and_nothing_more() {
        let destination = Destination::new("a.test", 8443);
        let agrees = |text: &str| is_authority(text.as_bytes(), &destination);
        for text in ["a.test", "A.Test:8443", "a.test."] {
            assert!(agrees(text), "{text}");
        }
        for text in [
            "b.test",
            "a.test:443",
            "b.test@a.test",
            "a.test:8443@b.test",
            "a.test:",
            "a.test b",
            "",
        ] {
            assert!(!agrees(text), "{text}");
        }
        assert!(is_authority(b"[2001:DB8::1]:80", &Destination::new("2001:db8::1", 80)));
    }
}
