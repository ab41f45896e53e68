//! Token buckets that drop or demote what exceeds a rate.

use packet::layers::untagged;
use packet::layout::{eth_type, read16};
use packet::rewrite::{Edit, Masked};
use packet::{Batch, Packet};
use token_bucket::{Demand, Limiter, SECOND, Shared, TokenBucket};

use crate::clock::Millis;
use crate::counts::Counts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Kilobits,
    Packets,
}

impl Unit {
    /// In bits or packets.
    fn cost(self, Demand { packets, bytes }: Demand) -> u64 {
        if self == Self::Kilobits { 8 * bytes } else { packets }
    }
}

/// A rate in units a second, and a burst in units.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub rate: u32,
    pub burst: u32,
    /// How much drop precedence a packet beyond the limit gains; without this it is dropped.
    pub remark: Option<u8>,
}

pub struct Meter {
    pub id: u32,
    state: Shared<State>,
}

impl std::fmt::Debug for Meter {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Meter").field(&self.id).finish()
    }
}

struct State {
    unit: Unit,
    bands: Vec<Band>,
    seen: Counts,
}

struct Band {
    limit: Limit,
    /// In bits or packets.
    bucket: TokenBucket,
    exceeding: Counts,
}

impl Band {
    fn new(unit: Unit, limit: Limit) -> Self {
        let scale = if unit == Unit::Kilobits { 1000 } else { 1 };
        let bucket =
            TokenBucket::full(scale * u64::from(limit.rate), scale * u64::from(limit.burst));
        Self { limit, bucket, exceeding: Counts::default() }
    }
}

impl Meter {
    pub fn new(id: u32) -> Self {
        let state = State { unit: Unit::Packets, bands: Vec::new(), seen: Counts::default() };
        Self { id, state: Shared::new(state) }
    }

    /// Starts afresh, with full buckets.
    pub fn configure(&self, unit: Unit, limits: impl Iterator<Item = Limit>) {
        let bands = limits.map(|limit| Band::new(unit, limit)).collect();
        self.state.edit(|state| *state = State { unit, bands, seen: Counts::default() });
    }

    /// What the meter has seen, and what each band has acted on.
    pub fn counts(&self) -> (Counts, Vec<Counts>) {
        self.state
            .edit(|state| (state.seen, state.bands.iter().map(|band| band.exceeding).collect()))
    }

    /// Adds another daemon's [counts](Self::counts), one after the other.
    pub fn inherit(&self, earlier: impl Iterator<Item = Counts>) {
        self.state.edit(|State { seen, bands, .. }| {
            let own = [seen].into_iter().chain(bands.iter_mut().map(|band| &mut band.exceeding));
            own.zip(earlier).for_each(|(own, earlier)| *own += earlier);
        });
    }

    /// Whether a packet may leave the meter with another DSCP.
    pub fn remarks(&self) -> bool {
        self.state.peek(|state| state.bands.iter().any(|band| band.limit.remark.is_some()))
    }

    /// Removes or remarks the packets that exceed a band. `lost` sees those that it removes.
    pub fn police(&self, batch: &mut Batch, now: Millis, lost: impl Fn(&Packet)) {
        let size = |batch: &Batch| Demand { packets: batch.len() as u64, bytes: batch.bytes() };
        self.state.charge(now.saturating_mul(SECOND / 1000), batch, size, |state, batch| {
            batch.retain(|packet| {
                let passes = match state.charge(packet.len()).map(|limit| limit.remark) {
                    None => true,
                    Some(None) => false,
                    Some(Some(levels)) => {
                        demotion(packet, levels).is_none_or(|edit| edit.apply(packet).is_ok())
                    }
                };
                if !passes {
                    lost(packet);
                }
                passes
            })
        });
    }
}

/// The edit that raises a packet's drop precedence. Only assured forwarding (RFC 2597) has one.
fn demotion(packet: &Packet, levels: u8) -> Option<Edit> {
    let (kind, ip) = untagged(packet.data())?;
    // Where the two bits of the precedence are in the first 16 of the header.
    let (is_ipv4, shift) = match kind {
        eth_type::IPV4 => (true, 3),
        eth_type::IPV6 => (false, 7),
        _ => return None,
    };
    let start = read16(ip, 0)?;
    let dscp = start >> (shift - 1) & 0x3f;
    let (1..=4, precedence @ 1..=3, 0) = (dscp >> 3, dscp >> 1 & 3, dscp & 1) else { return None };
    let raised = (precedence + u16::from(levels)).min(3) << shift;
    Some(match is_ipv4 {
        true => Edit::Ipv4(leading(raised, 3 << shift)),
        false => Edit::Ipv6(leading(raised, 3 << shift)),
    })
}

fn leading<const N: usize>(value: u16, mask: u16) -> Masked<N> {
    let mut edit = Masked::NOTHING;
    edit.value[..2].copy_from_slice(&value.to_be_bytes());
    edit.mask[..2].copy_from_slice(&mask.to_be_bytes());
    edit
}

impl Limiter for State {
    fn buckets(&mut self, batch: Demand) -> impl Iterator<Item = (&mut TokenBucket, u64)> {
        let cost = self.unit.cost(batch);
        self.bands.iter_mut().map(move |band| (&mut band.bucket, cost))
    }

    fn copy_without_counts(&self) -> Self {
        let bands = self.bands.iter().map(|band| Band { exceeding: Counts::default(), ..*band });
        Self { unit: self.unit, bands: bands.collect(), seen: Counts::default() }
    }

    fn add_counts(&mut self, other: &Self) {
        self.seen += other.seen;
        self.bands.iter_mut().zip(&other.bands).for_each(|(own, it)| own.exceeding += it.exceeding);
    }
}

impl State {
    /// Counts a packet, and returns the highest limit that it exceeds.
    fn charge(&mut self, len: usize) -> Option<Limit> {
        let packet = Counts { packets: 1, bytes: len as u64 };
        let cost = self.unit.cost(Demand { packets: 1, bytes: packet.bytes });
        self.seen += packet;
        let mut exceeded: Option<&mut Band> = None;
        for band in &mut self.bands {
            if !band.bucket.try_take(cost)
                && exceeded.as_ref().is_none_or(|fastest| band.limit.rate > fastest.limit.rate)
            {
                exceeded = Some(band);
            }
        }
        exceeded.map(|band| {
            band.exceeding += packet;
            band.limit
        })
    }
}

#[cfg(test)]
mod tests {
    use flow::text::{Names, parse_key};

    use super::*;

    fn passed(meter: &Meter, packets: usize, now: Millis) -> usize {
        let mut batch: Batch =
            (0..packets).map(|_| Packet::from_slice(&[0; 125]).unwrap()).collect();
        meter.police(&mut batch, now, |_| ());
        batch.len()
    }

    #[test]
    fn a_remarking_band_demotes_only_assured_forwarding() {
        for protocol in ["udp", "udp6,dl_vlan=5"] {
            let frame = |dscp: u8| {
                let text = format!("{protocol},nw_ecn=1,ip_dscp={dscp}");
                packet::compose(&parse_key(&text, Names::NONE).unwrap(), None)
            };
            let meter = Meter::new(1);
            meter.configure(
                Unit::Packets,
                [Limit { rate: 1, burst: 1, remark: Some(1) }].into_iter(),
            );
            let packets =
                [18, 18, 20, 22, 0, 46].map(|dscp| Packet::from_slice(&frame(dscp)).unwrap());
            let mut batch: Batch = packets.into_iter().collect();
            meter.police(&mut batch, 1, |_| ());
            let frames: Vec<_> = batch.iter().map(|packet| packet.data().to_vec()).collect();
            assert_eq!(frames, [18, 20, 22, 22, 0, 46].map(frame));
        }
    }

    #[test]
    fn threads_that_race_pass_no_more_than_the_burst_and_are_all_counted() {
        let meter = Meter::new(1);
        let limit = Limit { rate: 10_000_000, burst: 100_000, remark: None };
        meter.configure(Unit::Packets, [limit].into_iter());
        let race = || {
            let turn = |_| {
                std::thread::yield_now();
                passed(&meter, 50, 1)
            };
            (0..1000).map(turn).sum::<usize>() as u64
        };
        let passed: u64 = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(race)).into_iter().map(|it| it.join().unwrap()).sum()
        });
        let (seen, bands) = meter.counts();
        assert_eq!((seen.packets, bands[0].packets), (200_000, 200_000 - passed));
        assert!((90_000..=100_000).contains(&passed), "{passed}");
    }

    #[test]
    fn a_burst_passes_and_then_the_rate_holds() {
        for unit in [Unit::Packets, Unit::Kilobits] {
            let meter = Meter::new(1);
            meter.configure(unit, [Limit { rate: 10, burst: 5, remark: None }].into_iter());
            assert_eq!(passed(&meter, 8, 1), 5);
            assert_eq!(passed(&meter, 8, 201), 2);
            assert_eq!(passed(&meter, 8, 100_000), 5);
            let (seen, bands) = meter.counts();
            assert_eq!((seen.packets, bands[0]), (24, Counts { packets: 12, bytes: 1500 }));
        }
    }
}
