//! The masks that the program tries for each device, and the tunnels that it looks into there.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::AHashMap;
use tunnel::{GRE, Protocol};

use crate::key::{KernelKey, KernelMatch, MASK_NUMBER};
use crate::maps::{MASKS, Maps};
use crate::records::{MASKS_PER_PORT, PortRecord};
use crate::refusal::Refusal;

/// A kind of tunnel, and its UDP port unless it is GRE.
pub type Listener = (Protocol, u16);

/// One flow's hold on a mask of a device.
pub struct MaskClaim {
    ifindex: u32,
    is_tunnelled: bool,
    /// Without its number.
    mask: KernelKey,
    listener: Option<Listener>,
}

#[derive(Default)]
struct Device {
    /// The masks of plain and of tunnelled flows, each with how many flows have it.
    masks: [Vec<(KernelKey, usize)>; 2],
    listeners: Vec<(Listener, usize)>,
}

pub struct Masks {
    maps: Arc<Maps>,
    devices: AHashMap<u32, Device>,
    /// Each mask's number, and how many flows have it.
    numbers: AHashMap<KernelKey, (u16, usize)>,
    free: Vec<u16>,
}

/// Counts one user more or fewer of `item`, which is listed while it has any.
fn count<T: PartialEq>(list: &mut Vec<(T, usize)>, item: T, change: isize) {
    match list.iter_mut().find(|(known, _)| *known == item) {
        Some((_, users)) => *users = users.saturating_add_signed(change),
        None => list.push((item, 1)),
    }
    list.retain(|(_, users)| *users > 0);
}

impl Masks {
    pub fn new(maps: Arc<Maps>) -> Self {
        Self {
            maps,
            devices: AHashMap::new(),
            numbers: AHashMap::new(),
            free: (1..MASKS as u16).rev().collect(),
        }
    }

    /// Finds the flow a mask among those of its device, and returns its key in the flow map.
    ///
    /// While the device has room, that is the flow's own mask. Then it is any that has all its bits. The
    /// last place is kept for the exact mask, which every flow can have.
    pub fn claim(
        &mut self,
        ifindex: u32,
        matching: &KernelMatch,
        listener: Option<Listener>,
    ) -> Result<(MaskClaim, KernelKey), Refusal> {
        let &KernelMatch { key, mask: own, is_tunnelled } = matching;
        let (none, exact) = (Device::default(), KernelMatch::exact_mask(is_tunnelled));
        let device = self.devices.get(&ifindex).unwrap_or(&none);
        let others = || {
            device.masks[usize::from(is_tunnelled)].iter().map(|it| it.0).filter(|it| *it != exact)
        };
        let mask = match others().count() < MASKS_PER_PORT - 1 || others().any(|it| it == own) {
            true => own,
            false => others().find(|it| it.covers(&own)).unwrap_or(exact),
        };
        let clashes = |(kind, port): Listener| {
            device
                .listeners
                .iter()
                .any(|((other, its_port), _)| (kind == *other) != (port == *its_port))
        };
        if listener.is_some_and(clashes) {
            return Err(Refusal::Tunnel("on a second UDP port"));
        }
        if !self.numbers.contains_key(&mask) {
            let number = self.free.pop().ok_or(Refusal::NoRoom)?;
            self.maps.write_mask(number, &numbered(mask, number));
            self.numbers.insert(mask, (number, 0));
        }
        let (claim, number) =
            (MaskClaim { ifindex, is_tunnelled, mask, listener }, self.numbers[&mask].0);
        self.change(&claim, 1);
        Ok((claim, key.masked(&numbered(mask, number))))
    }

    /// The mask's number is free at once, so no flow may be added until running programs have ended.
    pub fn release(&mut self, claim: &MaskClaim) {
        self.change(claim, -1);
    }

    fn change(&mut self, claim: &MaskClaim, change: isize) {
        let before = self.record(claim.ifindex);
        let device = self.devices.entry(claim.ifindex).or_default();
        count(&mut device.masks[usize::from(claim.is_tunnelled)], claim.mask, change);
        claim
            .listener
            .into_iter()
            .for_each(|listener| count(&mut device.listeners, listener, change));
        // If the map refuses a record, the device's frames only go to the threads.
        match self.record(claim.ifindex) {
            after if after == before => {}
            after if after == PortRecord::default() => {
                _ = self.maps.ports.remove(&claim.ifindex);
                self.devices.remove(&claim.ifindex);
            }
            after => _ = self.maps.ports.set(&claim.ifindex, &after),
        }
        if let Some((number, users)) = self.numbers.get_mut(&claim.mask) {
            *users = users.saturating_add_signed(change);
            if *users == 0 {
                self.free.push(*number);
                self.numbers.remove(&claim.mask);
            }
        }
    }

    fn record(&self, ifindex: u32) -> PortRecord {
        let Some(Device { masks, listeners }) = self.devices.get(&ifindex) else {
            return PortRecord::default();
        };
        let number = |masks: &[(KernelKey, usize)], at: usize| {
            masks.get(at).map_or(0, |(mask, _)| self.numbers[mask].0)
        };
        let port =
            |wanted| listeners.iter().find(|((kind, _), _)| *kind == wanted).map_or(0, |it| it.0.1);
        PortRecord {
            masks: masks.each_ref().map(|masks| std::array::from_fn(|at| number(masks, at))),
            vxlan_port: port(Protocol::Vxlan),
            geneve_port: port(Protocol::Geneve),
        }
    }

    pub fn has_flows(&self, ifindex: u32) -> bool {
        self.devices.contains_key(&ifindex)
    }

    /// The IP protocols and UDP ports of the tunnels that flows come out of, for each device that has any.
    pub fn listeners(&self) -> BTreeMap<u32, Vec<(u8, u16)>> {
        let on_wire = |&((kind, port), _): &(Listener, usize)| {
            if kind == Protocol::Gre { (GRE, 0) } else { (packet::layout::protocol::UDP, port) }
        };
        let listening = self.devices.iter().filter(|(_, device)| !device.listeners.is_empty());
        listening
            .map(|(ifindex, device)| (*ifindex, device.listeners.iter().map(on_wire).collect()))
            .collect()
    }
}

fn numbered(mut mask: KernelKey, number: u16) -> KernelKey {
    mask.put(MASK_NUMBER, &u32::from(number).to_ne_bytes());
    mask
}
