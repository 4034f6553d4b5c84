//! Which of a name's addresses may be dialled, and in what order (RFC 8305).

use std::{
    io,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use keyfence_policy::Denial;
use tokio::time::sleep;

/// The head start that each address has on the next.
const STAGGER: Duration = Duration::from_millis(250);
/// These stand for any address of their kind when a guard is asked. They are never dialled.
const SOME_PUBLIC: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2ffe, 0, 0, 0, 0, 0, 0, 1));
const SOME_PRIVATE: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfcfe, 0, 0, 0, 0, 0, 0, 1));

/// Says whether an address may be dialled.
pub type Guard<'a> = &'a (dyn Fn(IpAddr) -> Result<(), Denial> + Sync);

/// What is known of the far end of a connection.
#[derive(Clone, Copy, Debug)]
pub enum Reached {
    /// The operator named it, in `connect_to`.
    Chosen,
    Address(IpAddr),
    /// A parent proxy was given the name, so the address may be any that it would dial.
    Name {
        only_public: bool,
    },
}

impl Reached {
    pub fn check<E>(self, guard: impl Fn(IpAddr) -> Result<(), E>) -> Result<(), E> {
        match self {
            Self::Chosen => Ok(()),
            Self::Address(address) => guard(address),
            Self::Name { only_public: true } => guard(SOME_PUBLIC),
            Self::Name { only_public: false } => guard(SOME_PUBLIC).and(guard(SOME_PRIVATE)),
        }
    }
}

/// The addresses that pass `guard`. If none does, why the first did not.
pub fn allowed<E>(
    mut addresses: Vec<IpAddr>,
    guard: impl Fn(IpAddr) -> Result<(), E>,
) -> Result<Vec<IpAddr>, E> {
    let refusal = addresses.iter().find_map(|address| guard(*address).err());
    addresses.retain(|address| guard(*address).is_ok());
    refusal.filter(|_| addresses.is_empty()).map_or(Ok(addresses), Err)
}

/// Tries the addresses with the two families taking turns, without waiting long for one that is silent.
pub async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<IpAddr>,
    connect: impl Fn(IpAddr) -> F,
) -> io::Result<(T, IpAddr)> {
    let attempt = |address| {
        let connecting = connect(address);
        async move { Ok((connecting.await?, address)) }
    };
    let mut waiting = interleave(addresses).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(waiting.next().map(attempt));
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

/// The resolver's favourite stays first.
fn interleave(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let favourite = addresses.first().map(IpAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| Some(address.is_ipv6()) == favourite);
    let turns = 0..first.len().max(second.len());
    turns.flat_map(|turn| [first.get(turn), second.get(turn)]).flatten().copied().collect()
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    fn addresses(text: &str) -> Vec<IpAddr> {
        text.split(' ').map(|address| address.parse().unwrap()).collect()
    }

    #[test]
    fn a_bad_address_is_left_out_and_refuses_only_a_name_that_has_no_other() {
        let guard = |address: IpAddr| if address.is_loopback() { Err(address) } else { Ok(()) };
        assert_eq!(
            allowed(addresses("::1 192.0.2.1 127.0.0.1"), guard),
            Ok(addresses("192.0.2.1"))
        );
        assert_eq!(allowed(addresses("::1 127.0.0.1"), guard), Err(Ipv6Addr::LOCALHOST.into()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_family_costs_one_head_start_however_many_addresses_it_has() {
        let start = Instant::now();
        let connect = |address: IpAddr| async move {
            if address.is_ipv6() { std::future::pending().await } else { Ok(()) }
        };
        let all = addresses("2001:db8::1 2001:db8::2 2001:db8::3 192.0.2.1 192.0.2.2");
        assert_eq!(race(all, connect).await.unwrap().1.to_string(), "192.0.2.1");
        assert_eq!(start.elapsed(), STAGGER);
    }
}
