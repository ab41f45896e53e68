//! Which XDP modes are right for a device. This is a pure function of what is known of it, so that it
//! can be tested for drivers that are not at hand.

use flow::Narrow;

use super::frames::Frames;
use crate::error::Error;

/// The bits of what a driver says that it can do with XDP.
mod features {
    pub const BASIC: u64 = 1;
    pub const REDIRECT: u64 = 1 << 1;
    pub const ZERO_COPY: u64 = 1 << 3;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpMode {
    pub name: &'static str,
    pub native: bool,
    pub zero_copy: bool,
}

pub const ZERO_COPY: XdpMode =
    XdpMode { name: "native-with-zerocopy", native: true, zero_copy: true };
pub const NATIVE: XdpMode = XdpMode { name: "native", native: true, zero_copy: false };
pub const GENERIC: XdpMode = XdpMode { name: "generic", native: false, zero_copy: false };
/// From the best to the one that every device has.
pub const MODES: [XdpMode; 3] = [ZERO_COPY, NATIVE, GENERIC];

#[derive(Clone, Debug, Default)]
pub struct Device {
    /// As `ethtool -i` has it.
    pub driver: String,
    pub is_virtual: bool,
    pub mtu: u32,
    /// Drivers report these from Linux 6.3 on.
    pub features: Option<u64>,
    /// The most frames that a packet may span in zero-copy mode, from Linux 6.6 on.
    pub zero_copy_frames: Option<u32>,
}

impl Device {
    /// Whether its driver says that it has a native `mode`.
    pub fn claims(&self, mode: XdpMode) -> bool {
        let zero_copy = if mode.zero_copy { features::ZERO_COPY } else { 0 };
        let wanted = features::BASIC | features::REDIRECT | zero_copy;
        self.features.is_some_and(|features| features & wanted == wanted)
    }

    /// Whether a refusal of a native `mode` is about the device's settings, rather than a lack.
    pub fn may_have(&self, mode: XdpMode) -> bool {
        let is_known = matches!(&*self.driver, "bnxt_en" | "igc");
        self.claims(mode) || self.features.is_none() && is_known && !mode.zero_copy
    }

    /// The highest MTU at which the driver takes a program, if it has no XDP for frames of several
    /// buffers. Later kernels may lift these, so they only choose the remedy.
    fn native_mtu(&self) -> Option<u32> {
        match &*self.driver {
            "igc" => Some(1500),
            "igb" => Some(3046),
            "ixgbe" => Some(3050),
            "ena" => Some(3498),
            _ => None,
        }
    }

    /// Whether its frames arrive on other devices, whose queues can have no socket of this one.
    fn is_aggregate(&self) -> bool {
        matches!(&*self.driver, "bonding" | "team")
    }

    /// Why `mode` would open and then lose frames. It is refused even if it is asked for.
    pub fn hazard(&self, mode: XdpMode) -> Option<Error> {
        let frames = Frames::suited_to(mode.zero_copy);
        if mode.native && self.is_aggregate() {
            let cause = "its members would run the program, and no socket would get their frames";
            return Some(Error::new(cause).remedy(USE_MEMBERS));
        }
        if mode.native && self.driver == "hv_netvsc" {
            let cause =
                "its virtual function would run the program, and no socket get those frames";
            return Some(Error::new(cause).remedy("use type=system"));
        }
        let most = self.zero_copy_frames.filter(|_| mode.zero_copy)?.max(1);
        let limit = frames.single_buffer_mtu() + (most - 1) * frames.room().narrow::<u32>();
        (self.mtu > limit).then(|| {
            Error::new(format!("its driver has no zero-copy for an MTU of {}", self.mtu)).remedy(
                format!("lower the MTU to {}", limit.min(self.native_mtu().unwrap_or(limit))),
            )
        })
    }

    /// Why `best-effort` does not try `mode`.
    pub fn obstacle(&self, mode: XdpMode) -> Option<Error> {
        // Trying zero-copy takes a region of its own, which a veth and its like would have no use for.
        let is_unlikely = self.is_virtual && mode.zero_copy;
        if self.is_aggregate() && !mode.native {
            let cause = "Linux takes the VLAN tags out of its frames, where XDP cannot see them";
            Some(Error::new(cause).remedy(USE_MEMBERS))
        } else if mode == NATIVE && self.driver == "ena" && self.features == Some(0) {
            // It says that it has no XDP for as long as it has no queues left for that.
            Some(
                Error::new("its driver needs a spare queue for each one in use")
                    .remedy(HALVE_QUEUES),
            )
        } else if mode.native && self.features.map_or(is_unlikely, |_| !self.claims(mode)) {
            Some(Error::new(DRIVER_LACKS_IT))
        } else {
            self.hazard(mode)
        }
    }

    /// Whether to ask that a packet may span frames. In zero-copy mode that makes Linux keep more of
    /// each frame for itself. In the others, frames that are yet to be segmented exceed any MTU.
    pub fn wants_multi_buffer(&self, mode: XdpMode) -> bool {
        !mode.zero_copy || self.mtu > Frames::suited_to(true).single_buffer_mtu()
    }

    /// What to do about a driver that has a mode, and has refused it.
    pub fn remedy_for_refusal(&self, mode: XdpMode) -> String {
        if let Some(limit) = self.native_mtu().filter(|limit| mode.native && self.mtu > *limit) {
            return format!("lower the MTU to {limit}");
        }
        let remedy = match &*self.driver {
            _ if !mode.native => "use type=system",
            "ena" => HALVE_QUEUES,
            "ixgbe" => "turn SR-IOV and DCB off; it also has no XDP with over 128 processors",
            "mlx5_core" if mode.zero_copy && self.features.is_none() => {
                "it has zero-copy on its ordinary queues only from Linux 6.1 on"
            }
            _ if self.mtu > 1500 && self.native_mtu().is_none() => {
                "lower the MTU; many drivers have XDP only for small frames"
            }
            "virtio_net" if mode.zero_copy => {
                "it takes Linux 6.13 and a device with iommu_platform=on"
            }
            "virtio_net" => {
                "give the device ctrl_guest_offloads=on, or turn its guest offloads off"
            }
            "bnxt_en" | "ice" => "use fewer queues, and only combined ones, with options:n_rxq",
            "veth" => "give it a receive queue for each transmit queue of its peer",
            _ => "see `dmesg` for why the driver refused",
        };
        remedy.to_owned()
    }
}

const HALVE_QUEUES: &str = "set options:n_rxq to at most half of what `ethtool -l` allows";
const USE_MEMBERS: &str = "use type=system, or give its members to `vsctl add-bond`";
/// Nothing can be done about this, so it is no news.
pub const DRIVER_LACKS_IT: &str = "its driver does not have it";

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: u64 = features::BASIC | features::REDIRECT | features::ZERO_COPY;

    fn nic(driver: &str, mtu: u32, features: u64, zero_copy_frames: u32) -> Device {
        let (features, zero_copy_frames) = (Some(features), Some(zero_copy_frames));
        Device { driver: driver.into(), is_virtual: false, mtu, features, zero_copy_frames }
    }

    fn first_tried(device: &Device) -> Option<XdpMode> {
        MODES.into_iter().find(|mode| device.obstacle(*mode).is_none())
    }

    #[test]
    fn the_first_mode_tried_is_the_best_that_is_right() {
        let copying = features::BASIC | features::REDIRECT;
        let old = |device| Device { features: None, zero_copy_frames: None, ..device };
        for (device, mode) in [
            (nic("igb", 1500, ALL, 1), Some(ZERO_COPY)),
            (nic("ixgbe", 3046, ALL, 1), Some(ZERO_COPY)),
            (nic("mlx5_core", 3047, ALL, 1), Some(NATIVE)),
            (nic("ice", 9702, ALL, 5), Some(ZERO_COPY)),
            (nic("bnxt_en", 1500, copying, 1), Some(NATIVE)),
            (nic("e1000e", 1500, 0, 1), Some(GENERIC)),
            (nic("hv_netvsc", 1500, copying, 1), Some(GENERIC)),
            (nic("bonding", 1500, copying, 1), None),
            (old(nic("bonding", 1500, 0, 0)), None),
            (old(nic("i40e", 1500, 0, 0)), Some(ZERO_COPY)),
            (old(Device { is_virtual: true, ..nic("veth", 1500, 0, 0) }), Some(NATIVE)),
        ] {
            assert_eq!(first_tried(&device), mode, "{device:?}");
        }
    }

    #[test]
    fn a_mode_that_would_lose_frames_is_refused_by_name_too() {
        let bond = nic("bonding", 1500, ALL, 1);
        assert!(bond.hazard(NATIVE).is_some() && bond.hazard(GENERIC).is_none());
        let remedy = nic("igb", 9000, ALL, 1).hazard(ZERO_COPY).unwrap().remedy;
        assert_eq!(remedy.as_deref(), Some("lower the MTU to 3046"));
    }

    #[test]
    fn a_refusal_has_the_remedy_for_what_that_driver_checks() {
        for (driver, mtu, remedy) in [
            ("igc", 1600, "lower the MTU to 1500"),
            ("igb", 9000, "lower the MTU to 3046"),
            ("ena", 9001, "lower the MTU to 3498"),
            ("ena", 3000, "at most half"),
            ("ixgbe", 1600, "SR-IOV"),
            ("bnxt_en", 1500, "only combined"),
            ("i40e", 9000, "lower the MTU;"),
            ("virtio_net", 1500, "ctrl_guest_offloads"),
        ] {
            let found = nic(driver, mtu, ALL, 1).remedy_for_refusal(NATIVE);
            assert!(found.contains(remedy), "{driver} at {mtu}: {found}");
        }
        let remedy = |error: Option<Error>| error.unwrap().remedy.unwrap();
        assert_eq!(remedy(nic("igc", 9000, ALL, 1).hazard(ZERO_COPY)), "lower the MTU to 1500");
        assert_eq!(remedy(nic("ena", 1500, 0, 1).obstacle(NATIVE)), HALVE_QUEUES);
    }

    #[test]
    fn zero_copy_spans_frames_only_for_an_mtu_that_needs_it() {
        let wants = |mtu, mode| nic("ice", mtu, ALL, 5).wants_multi_buffer(mode);
        assert!(!wants(3046, ZERO_COPY) && wants(3047, ZERO_COPY) && wants(1500, GENERIC));
    }
}
