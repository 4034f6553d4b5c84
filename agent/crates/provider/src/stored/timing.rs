//! When a token is to be replaced.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

const FLOOR: i64 = 30;

/// The two bounds on a token's use, in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timing {
    pub lead_time: u32,
    /// Zero turns this bound off.
    pub max_lifetime: u32,
}

impl Timing {
    pub(crate) fn new(lead_time: Option<u32>, max_lifetime: Option<u32>) -> Self {
        Self { lead_time: lead_time.unwrap_or(600), max_lifetime: max_lifetime.unwrap_or(7200) }
    }

    /// When a token is to be replaced. `None` if neither bound applies.
    pub(crate) fn due(self, issued: Timestamp, expires: Option<Timestamp>) -> Option<Timestamp> {
        let lead = i64::from(self.lead_time);
        let by_expiry = expires
            .map(|expires| expires.duration_since(issued).as_secs())
            .map(|life| if life > lead { life - lead } else { life / 2 });
        let by_age = (self.max_lifetime > 0).then_some(i64::from(self.max_lifetime));
        let interval = by_expiry.into_iter().chain(by_age).min()?;
        Some(after(issued, interval.max(FLOOR)))
    }
}

pub(crate) fn after(time: Timestamp, seconds: i64) -> Timestamp {
    time.checked_add(SignedDuration::from_secs(seconds)).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interval(life: Option<i64>, max_lifetime: u32) -> Option<i64> {
        let issued = Timestamp::UNIX_EPOCH;
        let due = Timing::new(None, Some(max_lifetime)).due(issued, life.map(|l| after(issued, l)));
        due.map(Timestamp::as_second)
    }

    #[test]
    fn the_earlier_bound_wins() {
        assert_eq!(interval(Some(28_800), 7200), Some(7200));
        assert_eq!(interval(Some(3600), 7200), Some(3000));
    }

    #[test]
    fn a_bound_can_be_absent() {
        assert_eq!(interval(Some(28_800), 0), Some(28_200));
        assert_eq!(interval(None, 7200), Some(7200));
        assert_eq!(interval(None, 0), None);
    }

    #[test]
    fn a_token_shorter_lived_than_the_lead_time_refreshes_at_half_its_life() {
        assert_eq!(interval(Some(300), 7200), Some(150));
    }

    #[test]
    fn no_interval_is_under_thirty_seconds() {
        assert_eq!(interval(Some(10), 7200), Some(30));
        assert_eq!(interval(Some(610), 7200), Some(30));
        assert_eq!(interval(Some(3600), 1), Some(30));
    }
}
