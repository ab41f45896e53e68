//! What the shield's chains do, as nf_tables' expressions.

use netlink_packet_core::DefaultNla;

use crate::hook::{RETURN_MARK, TUNNEL_MARK};
use crate::linux::netlink::{attribute, nested_attribute, text_attribute};
use crate::linux::nfnetlink::{DATA_VALUE, LIST_ELEMENT};
use Argument::{Bytes, Number, Text, Verdict};

/// The names of the shielded devices.
pub const DEVICE_SET: &str = "ports";
const REGISTER: Argument = Number(libc::NFT_REG_1);

type Rule = Vec<DefaultNla>;

/// A chain that comes last at the ingress hook of `device`. Only the backstop has no device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    pub device: String,
    pub duty: Duty,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Takes every frame but those with one of these tags, and forwards it to the hook device or drops it.
    Port { passed_tags: Vec<[u8; 4]>, hook: Option<u32> },
    /// Does the same with all frames of a port's [return device](super::ifb).
    Return { hook: Option<u32> },
    /// On a device of the host's: forwards the packets of these IP protocols and UDP ports to the hook
    /// device, unless they are coming back from there.
    Underlay { listeners: Vec<(u8, u16)>, hook: u32 },
    /// See [`super::backstop`].
    Backstop,
}

impl Chain {
    pub fn policy(&self) -> i32 {
        match self.duty {
            Duty::Port { .. } | Duty::Return { .. } => libc::NF_DROP,
            Duty::Underlay { .. } | Duty::Backstop => libc::NF_ACCEPT,
        }
    }

    pub fn rules(&self) -> Vec<Rule> {
        match &self.duty {
            Duty::Port { passed_tags, hook } => {
                passed_tags.iter().map(accept_tag).chain([take(*hook)]).collect()
            }
            Duty::Return { hook } => vec![take(*hook)],
            Duty::Backstop => {
                let name = expression("meta", &[REGISTER, Number(libc::NFT_META_IIFNAME)]);
                let is_in_set = expression("lookup", &[Text(DEVICE_SET), REGISTER]);
                vec![[vec![name, is_in_set], verdict(libc::NF_DROP)].concat()]
            }
            Duty::Underlay { listeners, hook } => {
                let returned = [
                    meta_is(libc::NFT_META_MARK, &RETURN_MARK.to_ne_bytes()),
                    set_mark(0),
                    verdict(libc::NF_ACCEPT),
                ];
                let diverted = listeners.iter().map(|listener| divert_tunnel(*listener, *hook));
                [returned.concat()].into_iter().chain(diverted).collect()
            }
        }
    }
}

/// The policy outlasts `nft flush table`. A last rule is needed even to drop, because rules come into
/// force at the very moment when the old chain's go, and a policy a little later.
fn take(hook: Option<u32>) -> Rule {
    hook.map_or_else(|| verdict(libc::NF_DROP), forward)
}

/// Accepts frames whose outer tag has this protocol and VLAN ID.
fn accept_tag(tag: &[u8; 4]) -> Rule {
    let load = [REGISTER, Number(libc::NFT_PAYLOAD_LL_HEADER), Number(12), Number(4)];
    let mask = [REGISTER, REGISTER, Number(4), Bytes(&[0xff, 0xff, 0x0f, 0xff]), Bytes(&[0; 4])];
    [
        vec![expression("payload", &load), expression("bitwise", &mask), equals(tag)],
        verdict(libc::NF_ACCEPT),
    ]
    .concat()
}

/// A packet that another program has marked is left to the host.
fn divert_tunnel((protocol, udp_port): (u8, u16), hook: u32) -> Rule {
    const FOR_THIS_HOST: u8 = 0;
    let port = [REGISTER, Number(libc::NFT_PAYLOAD_TRANSPORT_HEADER), Number(2), Number(2)];
    let is_to_port = vec![expression("payload", &port), equals(&udp_port.to_be_bytes())];
    [
        meta_is(libc::NFT_META_PROTOCOL, &packet::layout::eth_type::IPV4.to_be_bytes()),
        meta_is(libc::NFT_META_L4PROTO, &[protocol]),
        if udp_port == 0 { Vec::new() } else { is_to_port },
        meta_is(libc::NFT_META_PKTTYPE, &[FOR_THIS_HOST]),
        meta_is(libc::NFT_META_MARK, &[0; 4]),
        set_mark(TUNNEL_MARK),
        forward(hook),
    ]
    .concat()
}

fn equals(value: &[u8]) -> DefaultNla {
    expression("cmp", &[REGISTER, Number(libc::NFT_CMP_EQ), Bytes(value)])
}

fn meta_is(key: i32, value: &[u8]) -> Rule {
    vec![expression("meta", &[REGISTER, Number(key)]), equals(value)]
}

fn load_number(value: u32) -> DefaultNla {
    expression("immediate", &[REGISTER, Bytes(&value.to_ne_bytes())])
}

fn set_mark(mark: u32) -> Rule {
    vec![
        load_number(mark),
        expression("meta", &[Argument::Absent, Number(libc::NFT_META_MARK), REGISTER]),
    ]
}

fn forward(ifindex: u32) -> Rule {
    vec![load_number(ifindex), expression("fwd", &[REGISTER])]
}

fn verdict(code: i32) -> Rule {
    vec![expression("immediate", &[Number(libc::NFT_REG_VERDICT), Verdict(code)])]
}

enum Argument<'a> {
    Absent,
    Number(i32),
    Bytes(&'a [u8]),
    Text(&'a str),
    Verdict(i32),
}

/// An element of a rule. Its `arguments` are its attributes from 1 on, in the order of nf_tables.h.
fn expression(name: &str, arguments: &[Argument]) -> DefaultNla {
    const EXPRESSION_NAME: u16 = 1;
    const EXPRESSION_DATA: u16 = 2;
    const DATA_VERDICT: u16 = 2;
    const VERDICT_CODE: u16 = 1;
    let encode = |(kind, argument): (u16, &Argument)| match *argument {
        Argument::Absent => None,
        Number(value) => Some(number(kind, value)),
        Bytes(value) => Some(nested_attribute(kind, &[attribute(DATA_VALUE, value)])),
        Text(text) => Some(text_attribute(kind, text)),
        Verdict(code) => Some(nested_attribute(
            kind,
            &[nested_attribute(DATA_VERDICT, &[number(VERDICT_CODE, code)])],
        )),
    };
    let data = Vec::from_iter((1..).zip(arguments).filter_map(encode));
    nested_attribute(
        LIST_ELEMENT,
        &[text_attribute(EXPRESSION_NAME, name), nested_attribute(EXPRESSION_DATA, &data)],
    )
}

/// nf_tables' numbers are big-endian.
pub fn number(kind: u16, value: i32) -> DefaultNla {
    attribute(kind, value.to_be_bytes())
}
