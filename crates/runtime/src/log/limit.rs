//! A token bucket for each call site, so that no peer or packet can flood the log.

use std::collections::HashMap;
use std::time::Instant;

use token_bucket::{TokenBucket, nanoseconds};
use tracing::callsite::Identifier;

use super::levels::Level;

const MESSAGES_PER_SECOND: u64 = 1;
const WARNING_BURST: u32 = 60;
/// Enough for a line about each port of a large switch.
const INFO_BURST: u32 = 5000;

#[derive(Default)]
pub struct Limits(HashMap<Identifier, CallSite>);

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
        self.0.entry(site).or_insert_with(|| CallSite::new(now)).admit(burst, now)
    }
}

struct CallSite {
    tokens: TokenBucket,
    /// The first message, from which `tokens` counts time.
    epoch: Instant,
    dropped: u64,
    first_drop: Instant,
    last_drop: Instant,
}

impl CallSite {
    fn new(now: Instant) -> Self {
        Self {
            tokens: TokenBucket::default(),
            epoch: now,
            dropped: 0,
            first_drop: now,
            last_drop: now,
        }
    }

    fn admit(&mut self, burst: u32, now: Instant) -> Result<Option<String>, Dropped> {
        self.tokens.set_rate(MESSAGES_PER_SECOND, burst.into());
        self.tokens.refill(nanoseconds(now - self.epoch));
        if !self.tokens.try_take(1) {
            if self.dropped == 0 {
                self.first_drop = now;
            }
            self.last_drop = now;
            self.dropped += 1;
            return Err(Dropped);
        }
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
        let mut bucket = CallSite::new(now);
        let verdicts = [(); 4].map(|()| bucket.admit(2, now));
        assert_eq!(verdicts, [Ok(None), Ok(None), Err(Dropped), Err(Dropped)]);
        let notice = bucket.admit(2, now + std::time::Duration::from_secs(3)).unwrap().unwrap();
        assert!(notice.starts_with("Dropped 2 log messages in last 3 seconds"), "{notice}");
    }
}
