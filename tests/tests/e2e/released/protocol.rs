//! A sandbox's first process is the binary that started it, however often the agent is upgraded.

use keyfence_sandbox::Result;
use keyfence_sandbox::protocol::{Control, Event, Examined, Pin, Request};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::releases;

#[test]
fn every_released_message_is_still_read_and_still_written() {
    for release in releases() {
        for line in release.text("messages.txt").lines().filter(|line| !line.starts_with('#')) {
            let (kind, message) = line.split_once(' ').unwrap();
            let written = match kind {
                "Request" => again::<Request>(message),
                "Control" => again::<Control>(message),
                "Event" => again::<Event>(message),
                "Examined" => again::<Result<Vec<Option<Examined>>>>(message),
                "Pinned" => again::<Result<Vec<Pin>>>(message),
                "Read" => again::<Result<Vec<u8>>>(message),
                "Done" => again::<Result<()>>(message),
                _ => panic!("unknown type: {line}"),
            };
            assert!(includes(&written, &message.parse().unwrap()), "{message} became {written}");
        }
    }
}

fn again<T: DeserializeOwned + Serialize>(message: &str) -> Value {
    let read: T =
        serde_json::from_str(message).unwrap_or_else(|error| panic!("{message}: {error}"));
    serde_json::to_value(read).unwrap()
}

/// A release ignores the keys that it does not know, so there may be more.
fn includes(now: &Value, released: &Value) -> bool {
    match (now, released) {
        (Value::Object(now), Value::Object(released)) => {
            released.iter().all(|(key, old)| now.get(key).is_some_and(|new| includes(new, old)))
        }
        (Value::Array(now), Value::Array(released)) => {
            now.len() == released.len() && now.iter().zip(released).all(|(a, b)| includes(a, b))
        }
        _ => now == released,
    }
}
