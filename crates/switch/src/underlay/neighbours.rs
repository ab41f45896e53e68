//! Asks for the Ethernet addresses of next hops, and sends the packets that waited for them.

use std::net::IpAddr;

use megaflow::Millis;
use pipeline::underlay::{Local, Topic, UnderlayView};
use tunnel::{Neighbour, solicitation};

use super::edits::Edits;

impl Edits {
    /// Invalidates the megaflows that lead to these neighbours.
    pub fn for_neighbours(changed: &[Neighbour]) -> Self {
        let changes = changed.iter().map(|it| Topic::Neighbour(it).change()).collect();
        Self { changes, ..Self::default() }
    }
}

/// Forgets old neighbours, and asks again for those that are in use.
pub(crate) fn age(view: &UnderlayView, now: Millis) -> Edits {
    let (stale, wanted) = view.neighbours.age(now);
    let frames = wanted.iter().filter_map(|neighbour| solicit(view, neighbour, None)).collect();
    Edits { frames, ..Edits::for_neighbours(&stale) }
}

/// Asks for the neighbours that packets wait for, sends the packets of those that have answered, and
/// gives up the others' in time.
pub(crate) fn serve_unresolved(view: &UnderlayView, now: Millis) -> Edits {
    let due = view.unresolved.take_due(now, |it| view.resolve(local_facing(view, it)?, it));
    let asks = due.ask.iter().filter_map(|(it, source)| solicit(view, it, Some(*source)));
    let (mut frames, mut lost) = (Vec::from_iter(asks), due.lost);
    for (neighbour, waiting) in due.send {
        match local_facing(view, &neighbour) {
            Some(local) => {
                frames.extend(waiting.into_iter().map(|it| (local.clone(), it.frame, it.mark)));
            }
            None => lost.extend(waiting),
        }
    }
    Edits { frames, unresolved: lost.iter().map(|it| it.port).collect(), ..Edits::default() }
}

/// The port from which the neighbour is reached.
fn local_facing<'a>(view: &'a UnderlayView, neighbour: &Neighbour) -> Option<&'a Local> {
    let of_bridge = view.locals.values().filter(|local| local.bridge_name == neighbour.bridge);
    of_bridge.min_by_key(|local| local.facing(neighbour.address).is_none())
}

/// An ARP request or a neighbour solicitation, from `source` unless the port has a nearer address.
fn solicit(
    view: &UnderlayView,
    neighbour: &Neighbour,
    source: Option<IpAddr>,
) -> Option<(Local, Vec<u8>, u32)> {
    let local = local_facing(view, neighbour)?;
    let mut own = local.addresses.iter().map(|it| it.address);
    let any = own.find(|it| it.is_ipv4() == neighbour.address.is_ipv4());
    let source = local.facing(neighbour.address).or(source).or(any)?;
    Some((local.clone(), solicitation(local.mac, source, neighbour.address)?, 0))
}
