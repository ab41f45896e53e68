//! OpenFlow 1.5's extensible statistics.

use std::time::Duration;

use crate::codec::coder::{Coder, present};
use crate::error::Error;
use crate::{Counts, Result, UNKNOWN_COUNT};

const BASIC_CLASS: u16 = 0x8002;
const DURATION: u16 = 0;
const IDLE_TIME: u16 = 1;
const FLOW_COUNT: u16 = 3;
const PACKET_COUNT: u16 = 4;
const BYTE_COUNT: u16 = 5;

/// The statistics that a message has a place for.
pub struct Statistics<'a> {
    pub duration: Option<&'a mut Duration>,
    pub idle_age: &'a mut Option<u32>,
    pub flows: Option<&'a mut u32>,
    pub counts: &'a mut Counts,
}

impl Statistics<'_> {
    pub fn layout(mut self, c: &mut Coder) -> Result<()> {
        if c.reads() {
            *self.counts = Counts { packets: UNKNOWN_COUNT, bytes: UNKNOWN_COUNT };
        }
        let mut to_write = present([
            (DURATION, self.duration.is_some()),
            (IDLE_TIME, self.idle_age.is_some()),
            (FLOW_COUNT, self.flows.is_some()),
            (PACKET_COUNT, self.counts.packets != UNKNOWN_COUNT),
            (BYTE_COUNT, self.counts.bytes != UNKNOWN_COUNT),
        ]);
        let start = c.mark();
        c.pad(2)?;
        let length = c.length()?;
        c.measured(start, length, |c| {
            while let Some(number) =
                if c.reads() { (c.unread() > 0).then_some(0) } else { to_write.next() }
            {
                self.entry(c, number)?;
            }
            Ok(())
        })?;
        c.align(start)
    }

    fn entry(&mut self, c: &mut Coder, number: u16) -> Result<()> {
        let size = |number| if number == FLOW_COUNT { 4 } else { 8 };
        let class = c.exchange(BASIC_CLASS)?;
        let header = c.exchange(number << 9 | size(number))?;
        let (number, len) = (header >> 9, header & 0xff);
        if class != BASIC_CLASS || number > BYTE_COUNT {
            return c.pad(len.into());
        }
        c.expect(len == size(number), Error::OFPBMC_BAD_LEN)?;
        match (number, &mut self.duration, &mut self.flows) {
            (DURATION, Some(duration), _) => c.duration(duration),
            (IDLE_TIME, ..) => c.number(self.idle_age.get_or_insert(0)).and_then(|()| c.pad(4)),
            (FLOW_COUNT, _, Some(flows)) => c.number(*flows),
            (PACKET_COUNT, ..) => c.number(&mut self.counts.packets),
            (BYTE_COUNT, ..) => c.number(&mut self.counts.bytes),
            _ => c.pad(len.into()),
        }
    }
}
