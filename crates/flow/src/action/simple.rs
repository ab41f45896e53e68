//! The one declaration of each action that takes at most a single number. The parser, the printer
//! and the codec all work from it.

use super::Action::{self, *};
use crate::Field;
use crate::field::eth_type::{QINQ, VLAN};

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
            Modify { field, value } if !field.is_valid(value.into()) => Err(match field {
                Field::NwTos => "not a valid TOS",
                Field::NwEcn => "not a valid ECN",
                _ => "not a valid MPLS label or traffic class",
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
        $name:literal, $argument:expr, $bytes:literal, [$of10:tt $of11:tt $nx:tt],
        $(|$value:ident|)? ($($shape:tt)*);
    )*) => {
        impl SimpleAction {
            pub const ALL: &[Self] = &[$(Self {
                name: $name,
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
    "group", Decimal, 4, [- 22 40], |id| (Group(id));
    "mod_vlan_vid", Decimal, 2, [1 - -], |vid| (SetVlanVid { vid, push: true });
    "set_vlan_vid", Decimal, 2, [- 1 -], |vid| (SetVlanVid { vid, push: false });
    "mod_vlan_pcp", Decimal, 1, [2 - -], |pcp| (SetVlanPcp { pcp, push: true });
    "set_vlan_pcp", Decimal, 1, [- 2 -], |pcp| (SetVlanPcp { pcp, push: false });
    "strip_vlan", Argument::None, 0, [3 - -], (PopVlan { strip: true });
    "pop_vlan", Argument::None, 0, [- 18 -], (PopVlan { strip: false });
    "push_vlan", EthType, 2, [- 17 -], |tpid| (PushVlan(tpid));
    "mod_dl_src", Like(EthSrc), 6, [4 3 -], |value| (Modify { field: EthSrc, value });
    "mod_dl_dst", Like(EthDst), 6, [5 4 -], |value| (Modify { field: EthDst, value });
    "mod_nw_src", Like(IpSrc), 4, [6 5 -], |value| (Modify { field: IpSrc, value });
    "mod_nw_dst", Like(IpDst), 4, [7 6 -], |value| (Modify { field: IpDst, value });
    "mod_nw_tos", Decimal, 1, [8 7 -], |value| (Modify { field: NwTos, value });
    "mod_nw_ecn", Decimal, 1, [- 8 -], |value| (Modify { field: NwEcn, value });
    "mod_nw_ttl", Decimal, 1, [- 23 -], |value| (Modify { field: NwTtl, value });
    "mod_tp_src", Decimal, 2, [9 9 -], |port| (ModTpSrc(port));
    "mod_tp_dst", Decimal, 2, [10 10 -], |port| (ModTpDst(port));
    "set_mpls_label", Parenthesized, 4, [- 13 30], |value| (Modify { field: MplsLabel, value });
    "set_mpls_tc", Parenthesized, 1, [- 14 31], |value| (Modify { field: MplsTc, value });
    "set_mpls_ttl", Parenthesized, 1, [- 15 25], |value| (Modify { field: MplsTtl, value });
    "dec_mpls_ttl", Argument::None, 0, [- 16 26], (DecMplsTtl);
    "push_mpls", EthType, 2, [- 19 23], |eth_type| (PushMpls(eth_type));
    "pop_mpls", EthType, 2, [- 20 24], |eth_type| (PopMpls(eth_type));
    "set_tunnel", Hex, 4, [- - 2], |id| (SetTunnel { id, wide: false });
    "set_tunnel64", Hex, 8, [- - 9], |id| (SetTunnel { id, wide: true });
    "set_queue", Decimal, 4, [- 21 4], |queue| (SetQueue(queue));
    "pop_queue", Argument::None, 0, [- - 5], (PopQueue);
    "exit", Argument::None, 0, [- - 17], (Exit);
    "meter", Decimal, 4, [- 29 -], |id| (Meter(id));
    "clear_actions", Argument::None, 0, [- - -], (ClearActions);
}
