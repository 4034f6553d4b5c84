//! The proxy: DNS, TLS, HTTP and relay.
