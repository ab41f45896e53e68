//! When to try again what has failed for a passing reason, such as a lack of descriptors.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const SHORTEST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retry {
    Bridge(String),
    Interface(String),
    Shield,
}

#[derive(Default)]
pub struct Retries {
    /// When each first failed, and when it is due. One that is being tried is not due.
    waiting: BTreeMap<Retry, (Instant, Option<Instant>)>,
}

impl Retries {
    /// The pause is a quarter of the time that it has been failing, so that attempts grow rare: each
    /// can reset a NIC.
    pub fn schedule(&mut self, retry: Retry, now: Instant) {
        let (since, due) = self.waiting.entry(retry).or_insert((now, None));
        due.get_or_insert(now + ((now - *since) / 4).clamp(SHORTEST, LONGEST));
    }

    pub fn next(&self) -> Option<Instant> {
        self.waiting.values().filter_map(|(_, due)| *due).min()
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<Retry> {
        let all = self.waiting.iter_mut();
        all.filter_map(|(retry, (_, due))| due.take_if(|due| *due <= now).map(|_| retry.clone()))
            .collect()
    }

    /// Forgets those that were tried and have not been scheduled again.
    pub fn forget_tried(&mut self) {
        self.waiting.retain(|_, (_, due)| due.is_some());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_with_the_trouble_and_start_anew_after_it() {
        let (start, mut retries) = (Instant::now(), Retries::default());
        let mut fail_at = |seconds| {
            let now = start + Duration::from_secs(seconds);
            retries.take_due(now);
            retries.schedule(Retry::Shield, now);
            retries.forget_tried();
            retries.next().unwrap() - now
        };
        assert_eq!([0, 8, 1000].map(&mut fail_at), [SHORTEST, Duration::from_secs(2), LONGEST]);

        let later = start + Duration::from_secs(2000);
        assert_eq!(retries.take_due(later), [Retry::Shield]);
        retries.forget_tried();
        assert_eq!(retries.next(), None);
        retries.schedule(Retry::Shield, later);
        assert_eq!(retries.next(), Some(later + SHORTEST));
    }
}
