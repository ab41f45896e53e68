//! How many frames a port's queues get, and which UMEMs they join. These are pure functions, so that
//! they can be tested for NICs that are not at hand.
//!
//! One UMEM for all queues would not scale: for every socket, Linux keeps 128 bytes or more about each
//! frame of its UMEM, so the cost would grow with the square of the queues. Instead a port deals its
//! queues out over several UMEMs, and the next port deals its own over the same ones. Whichever UMEM a
//! packet is in, each port then has a socket there to send it without a copy.

use std::collections::BTreeMap;

/// The entries of the receive and fill rings, unless the driver's own ring calls for more.
pub const RX_FRAMES: u32 = 2048;
/// The entries of the transmit and completion rings.
pub const TX_FRAMES: u32 = 1024;
/// The frames of a UMEM that no queue is promised. They are for packets in flight and for the
/// threads' caches, but busy queues may borrow half.
pub const SLACK: usize = 4096;
/// A NIC spreads its traffic, so beyond this many queues a port's frames are divided, not multiplied.
const FULL_QUEUES: u32 = 4;
/// A port puts this many of its queues into each new UMEM.
const QUEUES_PER_UMEM: usize = 8;
/// Small ports share UMEMs of this many bytes, besides the slack.
const SHARED_ROOM: usize = 54 << 20;
/// No driver has a longer ring.
const LONGEST_DRIVER_RING: u32 = 32768;

/// The frames that one queue can always have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub rx: u32,
    pub tx: u32,
}

impl Share {
    /// `driver_rings` are the lengths of the receive and the transmit ring, in zero-copy mode.
    ///
    /// There the driver keeps its ring full of our frames, and takes more in large steps: ice takes a
    /// quarter of its ring at a time. If the fill ring cannot supply them, each poll costs a system
    /// call. Drivers also return sent frames only in steps of up to their ring's length.
    pub fn new(queues: u32, driver_rings: Option<(u32, u32)>) -> Self {
        let part = |whole: u32| (whole * FULL_QUEUES / queues.max(1)).min(whole);
        let (rx, tx) = driver_rings.unwrap_or_default();
        let rx = rx.min(LONGEST_DRIVER_RING);
        Self {
            rx: part(RX_FRAMES).max(rx + (rx / 2).max(256)),
            tx: part(TX_FRAMES).max(tx.clamp(128, TX_FRAMES)),
        }
    }

    pub fn frames(self) -> usize {
        (self.rx + self.tx) as usize
    }

    /// The entries of the receive and fill rings.
    pub fn rx_ring(self) -> u32 {
        self.rx.next_power_of_two().max(RX_FRAMES)
    }
}

/// What a port needs.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub queues: usize,
    pub share: Share,
    pub frame_size: usize,
    /// How many ports like it its new UMEMs are to hold, since a UMEM cannot grow. `None` if they are
    /// for this port alone.
    pub ports: Option<usize>,
}

/// An existing UMEM that the port may join.
#[derive(Clone, Copy, Debug)]
pub struct Vacancy {
    pub frames: usize,
    /// Those that can still be promised.
    pub unbooked: usize,
    pub sockets: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Placement {
    /// The index of each queue's [`Vacancy`].
    Join(Vec<usize>),
    /// The queues take turns among `count` new UMEMs.
    Create { count: usize, frames: usize },
}

impl Demand {
    /// UMEMs that were made together have one size. The port joins the busiest such set that has room
    /// for all its queues, because a queue that is elsewhere would have its packets copied.
    pub fn place(&self, vacancies: &[Vacancy]) -> Placement {
        let mut sets = BTreeMap::<_, Vec<_>>::new();
        for (index, vacancy) in vacancies.iter().enumerate() {
            sets.entry(vacancy.frames).or_default().push(index);
        }
        let sockets = |set: &[usize]| set.iter().map(|it| vacancies[*it].sockets).sum::<usize>();
        let dealt =
            sets.values().filter_map(|set| Some((sockets(set), self.deal(set, vacancies)?)));
        match dealt.max_by_key(|(sockets, _)| *sockets) {
            Some((_, places)) => Placement::Join(places),
            None => {
                let (count, frames) = self.new_umems();
                Placement::Create { count, frames }
            }
        }
    }

    /// Gives the queues to the UMEMs of `set` in turn, the busiest first.
    fn deal(&self, set: &[usize], vacancies: &[Vacancy]) -> Option<Vec<usize>> {
        let mut set = set.to_vec();
        set.sort_by_key(|it| std::cmp::Reverse(vacancies[*it].sockets));
        let room = |index: &usize| vacancies[*index].unbooked / self.share.frames();
        let round = |turn| set.iter().copied().filter(move |index| room(index) > turn);
        let places = Vec::from_iter((0..self.queues).flat_map(round).take(self.queues));
        (places.len() == self.queues).then_some(places)
    }

    /// How many, and the frames of each.
    fn new_umems(&self) -> (usize, usize) {
        let count = self.queues.div_ceil(QUEUES_PER_UMEM).max(1);
        let own = self.queues.div_ceil(count) * self.share.frames();
        let room = match self.ports {
            None => own,
            Some(ports) if count == 1 => (ports * own).max(SHARED_ROOM / self.frame_size),
            Some(ports) => ports * own,
        };
        (count, room + SLACK)
    }
}

/// What a port in copy mode, with room for one more like it, counts towards the limit on locked memory.
/// The kernel counts a whole UMEM for every socket that registers it.
pub fn locked_bytes(queues: u32) -> u64 {
    let (share, frame_size) = (Share::new(queues, None), packet::FRAME_SIZE);
    let demand = Demand { queues: queues as usize, share, frame_size, ports: Some(2) };
    u64::from(queues) * (demand.new_umems().1 * frame_size) as u64
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// The rings that each driver has by default.
    const ICE: (u32, u32) = (2048, 256);
    const I40E: (u32, u32) = (512, 512);
    const MLX5: (u32, u32) = (1024, 1024);
    const IGC: (u32, u32) = (256, 256);

    fn demand(queues: u32, rings: Option<(u32, u32)>, ports: usize) -> Demand {
        let frame_size = if rings.is_some() { 4096 } else { 2048 };
        let share = Share::new(queues, rings);
        Demand { queues: queues as usize, share, frame_size, ports: Some(ports) }
    }

    /// Returns the UMEMs that the port has sockets in.
    fn add(umems: &mut Vec<Vacancy>, demand: Demand) -> BTreeSet<usize> {
        let places = match demand.place(umems) {
            Placement::Join(places) => places,
            Placement::Create { count, frames } => {
                let first = umems.len();
                umems.extend(vec![Vacancy { frames, unbooked: frames - SLACK, sockets: 0 }; count]);
                (0..demand.queues).map(|queue| first + queue % count).collect()
            }
        };
        for place in &places {
            let umem = &mut umems[*place];
            umem.unbooked = umem.unbooked.checked_sub(demand.share.frames()).unwrap();
            umem.sockets += 1;
        }
        places.into_iter().collect()
    }

    #[test]
    fn a_queue_has_more_frames_than_its_driver_keeps() {
        for rings in [ICE, I40E, MLX5, IGC, (8160, 8160)] {
            for queues in [1, 8, 64, 256] {
                let share = Share::new(queues, Some(rings));
                assert!(share.rx > rings.0 + rings.0 / 4 + 64, "{share:?} for {rings:?}");
                assert!(share.rx_ring() >= share.rx && share.tx <= TX_FRAMES);
            }
        }
        assert_eq!(Share::new(64, Some(ICE)), Share { rx: 3072, tx: 256 });
        assert_eq!(Share::new(4, None), Share { rx: RX_FRAMES, tx: TX_FRAMES });
        assert_eq!(Share::new(32, None), Share { rx: 256, tx: 128 });
    }

    #[test]
    fn nics_of_one_kind_are_in_the_same_umems_whatever_their_queues() {
        for rings in [None, Some(ICE), Some(I40E), Some(MLX5), Some(IGC)] {
            for (queues, ports) in (1..=128).flat_map(|queues| [(queues, 2), (queues, 4)]) {
                let (mut umems, nic) = (Vec::new(), demand(queues, rings, ports));
                let first = add(&mut umems, nic);
                (1..ports).for_each(|_| assert_eq!(add(&mut umems, nic), first, "{nic:?}"));
            }
        }
    }

    #[test]
    fn what_linux_keeps_about_the_frames_stays_below_their_own_size() {
        for rings in [None, Some(ICE), Some(I40E)] {
            let (mut umems, nic) = (Vec::new(), demand(128, rings, 2));
            (0..2).for_each(|_| _ = add(&mut umems, nic));
            assert!(umems.iter().all(|umem| 128 * umem.sockets <= nic.frame_size));
        }
    }

    #[test]
    fn a_port_that_fits_nowhere_whole_gets_umems_of_its_own() {
        let mut umems = Vec::new();
        assert_eq!(add(&mut umems, demand(1, Some(IGC), 1)), [0].into());
        assert_eq!(add(&mut umems, demand(16, Some(ICE), 2)), [1, 2].into());
        assert_eq!(add(&mut umems, demand(8, Some(I40E), 1)), [1, 2].into());
        let private = Demand { ports: None, ..demand(1, None, 1) };
        assert_eq!(private.place(&[]), Placement::Create { count: 1, frames: 3072 + SLACK });
    }
}
