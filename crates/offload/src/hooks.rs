//! Puts the program where flows need it, beyond the hook device: on `afxdp` ports, and on the host's
//! devices that tunnel packets come in on. It takes it away again with their last flow.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use ebpf::{Program, SocketMap};
use megaflow::{Port, Translate};
use netdev::{Shield, XdpAttachment};

use crate::maps::Maps;
use crate::program;
use crate::table::Table;

/// What the table needs now. It is read under the table's lock, and acted on without.
pub struct Needs {
    xdp: BTreeMap<Port, XdpNeed>,
    underlays: BTreeMap<u32, Vec<(u8, u16)>>,
}

struct XdpNeed {
    /// Weak, since a port that is closed must let go of its device at once.
    attachment: Weak<XdpAttachment>,
    ifindex: u32,
    is_virtual: bool,
    has_flows: bool,
}

impl Needs {
    pub fn of<T: Translate>(table: &Table<T>) -> Self {
        let masks = &table.flows.backend.masks;
        let (mut xdp, mut underlays) = (BTreeMap::new(), masks.listeners());
        for (port, device) in table.ports.kernel_ports() {
            let (ifindex, is_virtual) = (device.ifindex, device.is_virtual);
            // All of a port's frames come to the program anyway.
            underlays.remove(&ifindex);
            if let Some(attachment) = device.xdp().filter(|it| it.is_native).map(Arc::downgrade) {
                xdp.insert(
                    port,
                    XdpNeed {
                        attachment,
                        ifindex,
                        is_virtual,
                        has_flows: masks.has_flows(ifindex),
                    },
                );
            }
        }
        Self { xdp, underlays }
    }

    /// Asks the kernel, for each `afxdp` port, whether it takes frames from XDP programs now.
    pub fn xdp_targets(&self) -> Vec<(Port, bool)> {
        let takes = |need: &XdpNeed| netdev::takes_xdp_redirects(need.ifindex).unwrap_or(false);
        self.xdp.iter().map(|(port, need)| (*port, takes(need))).collect()
    }
}

struct XdpState {
    attachment: Weak<XdpAttachment>,
    /// None until the port has had a flow.
    program: Option<Program>,
    /// None for a port that is new here, and may have an earlier daemon's program.
    has_flows: Option<bool>,
}

pub struct Hooks {
    maps: Arc<Maps>,
    shield: Arc<Shield>,
    xdp: BTreeMap<Port, XdpState>,
    underlays: BTreeMap<u32, Vec<(u8, u16)>>,
}

impl Hooks {
    pub fn new(maps: Arc<Maps>, shield: Arc<Shield>) -> Self {
        Self { maps, shield, xdp: BTreeMap::new(), underlays: BTreeMap::new() }
    }

    /// A hook that cannot be had only leaves its frames to the threads. It is logged, and tried again
    /// when the need next changes.
    pub fn meet(&mut self, Needs { xdp, underlays }: Needs) {
        self.xdp.retain(|port, state| {
            xdp.get(port).is_some_and(|it| it.attachment.ptr_eq(&state.attachment))
        });
        for (port, need) in xdp {
            let new =
                || XdpState { attachment: need.attachment.clone(), program: None, has_flows: None };
            let state = self.xdp.entry(port).or_insert_with(new);
            if state.has_flows.replace(need.has_flows) != Some(need.has_flows)
                && let Err(error) = state.replace_program(&self.maps, &need)
            {
                tracing::warn!(target: "offload", "cannot change the XDP program of device {}: {error}", need.ifindex);
            }
        }
        let old = std::mem::replace(&mut self.underlays, underlays);
        for ifindex in old.keys().chain(self.underlays.keys()) {
            let wanted = self.underlays.get(ifindex);
            if let Err(error) =
                self.shield.divert_tunnels(*ifindex, wanted.cloned().unwrap_or_default())
                && wanted != old.get(ifindex)
            {
                tracing::warn!(target: "offload", "cannot take tunnel packets from device {ifindex}: {error}");
            }
        }
    }
}

impl XdpState {
    fn replace_program(&mut self, maps: &Maps, need: &XdpNeed) -> io::Result<()> {
        if need.has_flows && self.program.is_none() {
            let Some(sockets) = self.attachment.upgrade().map(|it| it.sockets.0.try_clone()) else {
                return Ok(());
            };
            self.program =
                Some(program::load_for_xdp(maps, &SocketMap(sockets?), need.is_virtual)?);
        }
        let Some(attachment) = self.attachment.upgrade() else { return Ok(()) };
        attachment
            .link
            .replace(self.program.as_ref().filter(|_| need.has_flows).unwrap_or(&attachment.plain))
    }
}
