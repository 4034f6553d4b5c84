//! Expiry times in the notations that tools write: seconds, milliseconds and RFC 3339.

use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::Value;

/// As seconds this is the year 5138, and as milliseconds 1973.
const MILLISECONDS_FROM: f64 = 1e11;

pub(crate) fn from_json(value: &Value) -> Option<Timestamp> {
    match value {
        Value::String(text) => from_text(text),
        other => from_number(other.as_f64()?),
    }
}

pub(crate) fn from_text(text: &str) -> Option<Timestamp> {
    let text = text.trim();
    if let Ok(number) = text.parse() {
        return from_number(number);
    }
    // Python's google-auth has written UTC with no offset.
    text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse().ok()?).ok())
}

fn from_number(number: f64) -> Option<Timestamp> {
    let millis = if number < MILLISECONDS_FROM { number * 1000.0 } else { number };
    millis.is_finite().then(|| Timestamp::from_millisecond(millis as i64).ok())?
}

/// `time` in the notation of `model`.
pub(crate) fn like(model: &Value, time: Timestamp) -> Value {
    let count = |model: f64| {
        if model < MILLISECONDS_FROM { time.as_second() } else { time.as_millisecond() }
    };
    match model {
        Value::String(text) => match text.trim().parse() {
            Ok(number) => count(number).to_string().into(),
            Err(_) if text.parse::<Timestamp>().is_ok() => format!("{time:.0}").into(),
            Err(_) => format!("{:.0}", Offset::UTC.to_datetime(time)).into(),
        },
        other => other.as_f64().map_or(Value::Null, |number| count(number).into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_notation_is_read_and_written_back_alike() {
        let time = Timestamp::from_second(1_750_000_000).unwrap();
        for notation in [
            json!(1_750_000_000),
            json!(1_750_000_000_000_i64),
            json!("1750000000"),
            json!("2025-06-15T15:06:40Z"),
            json!("2025-06-15T15:06:40"),
        ] {
            assert_eq!(from_json(&notation), Some(time), "{notation}");
            assert_eq!(like(&notation, time), notation);
        }
    }

    #[test]
    fn nonsense_is_no_time() {
        for text in ["", "soon", "NaN", "1e300"] {
            assert_eq!(from_text(text), None, "{text}");
        }
    }
}
