//! The one declaration of each action that takes at most a single number. The parser, the printer
//! and the codec all work from it.

use super::Action::{self, *};
use crate::Field;
use crate::field::eth_type::{PBB, QINQ, VLAN};

/// How an action's argument is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    None,
    /// `name:12`
    Decimal,
    /// `name(12)`
    Parenthesized,
    /// `name:0xc`
    Hex,
    /// `name:0x0800`
    EthType,
    /// As a value of this field.
    Like(Field),
}

#[derive(Debug)]
pub struct SimpleAction {
    pub name: &'static str,
    pub summary: &'static str,
    pub argument: Argument,
    /// The size of the argument on the wire.
    pub bytes: usize,
    /// The action's type in OpenFlow 1.0.
    pub of10: Option<u16>,
    /// The action's type in OpenFlow 1.1 and later.
    pub of11: Option<u16>,
    /// The action's subtype as a Nicira extension.
    pub nx: Option<u16>,
    /// Makes the action from an argument that passed [`Self::check`].
    pub build: fn(u64) -> Action,
    argument_of: fn(&Action) -> Option<u64>,
}

impl SimpleAction {
    /// The declaration of `action` and its argument, if it is simple.
    pub fn of(action: &Action) -> Option<(&'static Self, u64)> {
        Self::ALL.iter().find_map(|simple| Some((simple, (simple.argument_of)(action)?)))
    }

    /// Tests an argument that fits in `bytes`. The error completes "ARGUMENT: ".
    pub fn check(&self, argument: u64) -> Result<(), &'static str> {
        match (self.build)(argument) {
            SetVlanVid { vid, .. } if vid > 0xfff => Err("not a valid VLAN VID"),
            SetVlanPcp { pcp, .. } if pcp > 7 => Err("not a valid VLAN PCP"),
            PushVlan(tpid) if tpid != VLAN && tpid != QINQ => Err("not a valid VLAN ethertype"),
            PushPbb(eth_type) if eth_type != PBB => Err("not the PBB ethertype"),
            Modify { field, value } if !field.is_valid(value.into()) => Err(match field {
                Field::NwTos => "not a valid TOS",
                Field::NwEcn => "not a valid ECN",
                Field::MplsTc => "not a valid MPLS TC",
                _ => "not a valid MPLS label",
            }),
            _ => Ok(()),
        }
    }
}

macro_rules! code {
    (-) => {
        None
    };
    ($number:literal) => {
        Some($number)
    };
}

macro_rules! simple_actions {
    ($(
        #[doc = $summary:literal]
        $name:literal, $argument:expr, $bytes:literal, [$of10:tt $of11:tt $nx:tt],
        $(|$value:ident|)? ($($shape:tt)*);
    )*) => {
        impl SimpleAction {
            pub const ALL: &[Self] = &[$(Self {
                name: $name,
                summary: $summary.trim_ascii(),
                argument: $argument,
                bytes: $bytes,
                of10: code!($of10),
                of11: code!($of11),
                nx: code!($nx),
                build: |_argument| {
                    $(let $value = _argument as _;)?
                    $($shape)*
                },
                argument_of: |action| match *action {
                    $($shape)* => Some(0 $(| u64::from($value))?),
                    _ => None,
                },
            }),*];
        }
    };
}

use Argument::{Decimal, EthType, Hex, Like, Parenthesized};
use Field::{EthDst, EthSrc, IpDst, IpSrc, MplsLabel, MplsTc, MplsTtl, NwEcn, NwTos, NwTtl};

// Name, argument, its size, [type in 1.0, type in 1.1 and later, Nicira subtype], and the action.
simple_actions! {
    /// Runs a group's buckets, each on a copy of the packet.
    "group", Decimal, 4, [- 22 40], |id| (Group(id));
    /// Sets the VLAN ID, adding a tag if there is none.
    "mod_vlan_vid", Decimal, 2, [1 - -], |vid| (SetVlanVid { vid, push: true });
    /// Sets the VLAN ID of a tagged packet.
    "set_vlan_vid", Decimal, 2, [- 1 -], |vid| (SetVlanVid { vid, push: false });
    /// Sets the VLAN priority, adding a tag if there is none.
    "mod_vlan_pcp", Decimal, 1, [2 - -], |pcp| (SetVlanPcp { pcp, push: true });
    /// Sets the VLAN priority of a tagged packet.
    "set_vlan_pcp", Decimal, 1, [- 2 -], |pcp| (SetVlanPcp { pcp, push: false });
    /// Removes the outer VLAN tag.
    "strip_vlan", Argument::None, 0, [3 - -], (PopVlan { strip: true });
    /// Removes the outer VLAN tag.
    "pop_vlan", Argument::None, 0, [- 18 -], (PopVlan { strip: false });
    /// Adds an outer tag of type 0x8100 or 0x88a8.
    "push_vlan", EthType, 2, [- 17 -], |tpid| (PushVlan(tpid));
    /// Sets the Ethernet source.
    "mod_dl_src", Like(EthSrc), 6, [4 3 -], |value| (Modify { field: EthSrc, value });
    /// Sets the Ethernet destination.
    "mod_dl_dst", Like(EthDst), 6, [5 4 -], |value| (Modify { field: EthDst, value });
    /// Sets the IPv4 source.
    "mod_nw_src", Like(IpSrc), 4, [6 5 -], |value| (Modify { field: IpSrc, value });
    /// Sets the IPv4 destination.
    "mod_nw_dst", Like(IpDst), 4, [7 6 -], |value| (Modify { field: IpDst, value });
    /// Sets the DSCP, from the upper six bits.
    "mod_nw_tos", Decimal, 1, [8 7 -], |value| (Modify { field: NwTos, value });
    /// Sets the ECN bits.
    "mod_nw_ecn", Decimal, 1, [- 8 -], |value| (Modify { field: NwEcn, value });
    /// Sets the IP time to live.
    "mod_nw_ttl", Decimal, 1, [- 23 -], |value| (Modify { field: NwTtl, value });
    /// Sets the TCP, UDP or SCTP source port.
    "mod_tp_src", Decimal, 2, [9 9 -], |port| (ModTpSrc(port));
    /// Sets the TCP, UDP or SCTP destination port.
    "mod_tp_dst", Decimal, 2, [10 10 -], |port| (ModTpDst(port));
    /// Sets the outer label.
    "set_mpls_label", Parenthesized, 4, [- 13 30], |value| (Modify { field: MplsLabel, value });
    /// Sets the outer label's traffic class.
    "set_mpls_tc", Parenthesized, 1, [- 14 31], |value| (Modify { field: MplsTc, value });
    /// Sets the outer label's time to live.
    "set_mpls_ttl", Parenthesized, 1, [- 15 25], |value| (Modify { field: MplsTtl, value });
    /// Decrements the outer label's time to live; the list ends if it runs out.
    "dec_mpls_ttl", Argument::None, 0, [- 16 26], (DecMplsTtl);
    /// Adds an outer label, of type 0x8847 or 0x8848.
    "push_mpls", EthType, 2, [- 19 23], |eth_type| (PushMpls(eth_type));
    /// Removes the outer label, and sets the Ethernet type.
    "pop_mpls", EthType, 2, [- 20 24], |eth_type| (PopMpls(eth_type));
    /// Puts the frame inside a backbone frame, of type 0x88e7.
    "push_pbb", EthType, 2, [- 26 -], |eth_type| (PushPbb(eth_type));
    /// Takes the frame out of a backbone frame.
    "pop_pbb", Argument::None, 0, [- 27 -], (PopPbb);
    /// Copies the time to live of the next label or IP header to the outer label.
    "copy_ttl_out", Argument::None, 0, [- 11 -], (CopyTtlOut);
    /// Copies the outer label's time to live to the next label or IP header.
    "copy_ttl_in", Argument::None, 0, [- 12 -], (CopyTtlIn);
    /// Decrements the NSH time to live; the list ends if it runs out.
    "dec_nsh_ttl", Argument::None, 0, [- - 48], (DecNshTtl);
    /// Sets `tun_id`.
    "set_tunnel", Hex, 4, [- - 2], |id| (SetTunnel { id, wide: false });
    /// Sets `tun_id`.
    "set_tunnel64", Hex, 8, [- - 9], |id| (SetTunnel { id, wide: true });
    /// Chooses the queue for later outputs.
    "set_queue", Decimal, 4, [- 21 4], |queue| (SetQueue(queue));
    /// Goes back to the default queue.
    "pop_queue", Argument::None, 0, [- - 5], (PopQueue);
    /// Ends all action lists; the action set still runs.
    "exit", Argument::None, 0, [- - 17], (Exit);
    /// Forgets the packet's connection.
    "ct_clear", Argument::None, 0, [- - 43], (CtClear);
    /// Keeps the packet's treatment out of the caches.
    "debug_slow", Argument::None, 0, [- - 254], (DebugSlow);
    /// Sends the packet round the datapath again.
    "debug_recirc", Argument::None, 0, [- - 255], (DebugRecirculate);
    /// Drops or remarks the packets that exceed a meter.
    "meter", Decimal, 4, [- 29 -], |id| (Meter(id));
    /// Empties the action set.
    "clear_actions", Argument::None, 0, [- - -], (ClearActions);
}
