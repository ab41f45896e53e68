//! A token bucket for each call site, so that no peer or packet can flood the log.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;

use super::levels::Level;

/// Each message spends this much credit, which comes back in real time.
const COST: Duration = Duration::from_secs(1);
const WARNING_BURST: u32 = 60;
/// Enough for a line about each port of a large switch.
const INFO_BURST: u32 = 5000;

#[derive(Default)]
pub struct Limits(HashMap<Identifier, Bucket>);

/// The message is over its limit.
#[derive(Debug, PartialEq)]
pub struct Dropped;

impl Limits {
    /// On success, may return a notice about dropped messages, to be logged first.
    pub fn admit(
        &mut self,
        site: Identifier,
        level: Level,
        now: Instant,
    ) -> Result<Option<String>, Dropped> {
        let burst = if level == Level::Info { INFO_BURST } else { WARNING_BURST };
        self.0.entry(site).or_insert_with(|| Bucket::new(now)).admit(burst, now)
    }
}

struct Bucket {
    full_at: Instant,
    dropped: u64,
    first_drop: Instant,
    last_drop: Instant,
}

impl Bucket {
    fn new(now: Instant) -> Self {
        Self { full_at: now, dropped: 0, first_drop: now, last_drop: now }
    }

    fn admit(&mut self, burst: u32, now: Instant) -> Result<Option<String>, Dropped> {
        let full_at = self.full_at.max(now) + COST;
        if full_at > now + COST * burst {
            if self.dropped == 0 {
                self.first_drop = now;
            }
            self.last_drop = now;
            self.dropped += 1;
            return Err(Dropped);
        }
        self.full_at = full_at;
        let dropped = std::mem::take(&mut self.dropped);
        Ok((dropped > 0).then(|| {
            let [first, last] = [self.first_drop, self.last_drop].map(|then| (now - then).as_secs());
            format!("Dropped {dropped} log messages in last {first} seconds (most recently, {last} seconds ago) due to excessive rate")
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_after_the_burst_and_says_so() {
        let now = Instant::now();
        let mut bucket = Bucket::new(now);
        let verdicts = [(); 4].map(|()| bucket.admit(2, now));
        assert_eq!(verdicts, [Ok(None), Ok(None), Err(Dropped), Err(Dropped)]);
        let notice = bucket.admit(2, now + 3 * COST).unwrap().unwrap();
        assert!(notice.starts_with("Dropped 2 log messages in last 3 seconds"), "{notice}");
    }
}
