//! The shield's table, in nf_tables' netlink protocol.
//!
//! As `nft list ruleset` shows it, with a VLAN device on top of the port:
//!
//! ```text
//! table netdev turnout-1b2c3d4e {
//!     chain eth0 {
//!         type filter hook ingress device "eth0" priority 2147483647; policy drop;
//!         @ll,96,32 & 0xffff0fff == 0x81000064 accept
//!         drop
//!     }
//! }
//! ```

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, MsgFlags, NetlinkAddr};

use crate::linux::netlink::{self, MESSAGE_LIMIT, attribute, attributes};
use crate::linux::sys;

const NEW_TABLE: u16 = 0;
const GET_TABLE: u16 = 1;
const DELETE_TABLE: u16 = 2;
const NEW_CHAIN: u16 = 3;
const GET_CHAIN: u16 = 4;
const DELETE_CHAIN: u16 = 5;
const NEW_RULE: u16 = 6;

/// Tables, chains and rules all have their table's name in this attribute.
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_USE: u16 = 6;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const HOOK_DEVICE: u16 = 3;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;

/// The header of every message: the netdev family, version 0.
const HEAD: [u8; 4] = [libc::NFPROTO_NETDEV as u8, 0, 0, 0];
const DORMANT: u32 = 1;
const BUFFER_SIZE: i32 = 4 << 20;

/// What a chain does: it drops all that `device` receives, but for frames with one of these tags.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    pub device: String,
    pub passed_tags: Vec<[u8; 4]>,
}

/// A chain as the kernel has it.
pub struct Installed {
    pub device: String,
    drops: bool,
    rules: usize,
}

impl Installed {
    pub fn matches(&self, chain: &Chain) -> bool {
        self.drops && self.device == chain.device && self.rules == chain.passed_tags.len() + 1
    }
}

/// One table, and a socket to change it by. The socket stays open, since closing one waits for the
/// kernel to free what was deleted, and a repair must work while descriptors are short.
pub struct Table {
    name: Vec<u8>,
    channel: OwnedFd,
}

impl Table {
    pub fn open(name: &str) -> io::Result<Self> {
        Ok(Self { name: c_string(name), channel: bound_socket(0)? })
    }

    /// Puts these chains in place of those of the same names, all or none. No frame meets neither.
    pub fn replace<'a>(
        &self,
        chains: impl IntoIterator<Item = (&'a String, &'a Chain)>,
    ) -> io::Result<()> {
        let mut batch = Batch::new(&self.name);
        for (name, chain) in chains {
            batch.delete_chain(name);
            batch.add_chain(name, chain);
        }
        self.commit(batch)
    }

    pub fn remove(&self, chains: &[String]) -> io::Result<()> {
        let mut batch = Batch::new(&self.name);
        chains.iter().for_each(|name| batch.delete_chain(name));
        self.commit(batch)
    }

    pub fn delete(&self) -> io::Result<()> {
        let mut batch = Batch::new(&self.name);
        batch.push(DELETE_TABLE, &[]);
        self.commit(batch)
    }

    /// The kernel works through a batch while it is sent, and answers only with errors.
    fn commit(&self, batch: Batch) -> io::Result<()> {
        socket::send(self.channel.as_raw_fd(), &batch.finish(), MsgFlags::empty())?;
        let mut result = Ok(());
        loop {
            match netlink::receive(&self.channel, false) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return result,
                answer => result = result.and(answer.map(drop)),
            }
        }
    }

    /// The attributes of each of this table's objects of one kind.
    fn dump(&self, command: u16) -> io::Result<Vec<Vec<u8>>> {
        let request = netlink::message(kind(command), libc::NLM_F_DUMP, &HEAD, &[]);
        socket::send(self.channel.as_raw_fd(), &request, MsgFlags::empty())?;
        let answers = netlink::receive(&self.channel, true)?;
        let objects = answers.iter().filter_map(|it| it.get(HEAD.len()..));
        Ok(objects.filter(|it| attribute(it, TABLE) == Some(&self.name)).map(Vec::from).collect())
    }

    /// Whether somebody has turned off all the table's hooks.
    pub fn is_dormant(&self) -> io::Result<bool> {
        let is_dormant = |it: &Vec<u8>| number(it, TABLE_FLAGS).unwrap_or(0) & DORMANT != 0;
        Ok(self.dump(GET_TABLE)?.iter().any(is_dormant))
    }

    pub fn chains(&self) -> io::Result<BTreeMap<String, Installed>> {
        let parse = |chain: &Vec<u8>| {
            let device = attribute(chain, CHAIN_HOOK).and_then(|it| attribute(it, HOOK_DEVICE));
            let installed = Installed {
                device: device.map(sys::c_text).unwrap_or_default(),
                drops: number(chain, CHAIN_POLICY) == Some(libc::NF_DROP as u32),
                rules: number(chain, CHAIN_USE)? as usize,
            };
            Some((sys::c_text(attribute(chain, CHAIN_NAME)?), installed))
        };
        Ok(self.dump(GET_CHAIN)?.iter().filter_map(parse).collect())
    }

    pub fn monitor(&self) -> io::Result<Monitor> {
        let own: NetlinkAddr = socket::getsockname(self.channel.as_raw_fd())?;
        let channel = bound_socket(1 << (libc::NFNLGRP_NFTABLES - 1))?;
        Ok(Monitor { table: self.name.clone(), own_port: own.pid(), channel })
    }
}

/// Hears of every change to the ruleset.
pub struct Monitor {
    table: Vec<u8>,
    own_port: u32,
    pub channel: OwnedFd,
}

impl Monitor {
    /// Reads a bounded burst of events. Says whether another program may have changed the table.
    pub fn read(&self) -> bool {
        let (mut datagram, mut is_touched) = (vec![0; MESSAGE_LIMIT], false);
        for _ in 0..256 {
            match socket::recv(self.channel.as_raw_fd(), &mut datagram, MsgFlags::empty()) {
                Ok(len) => is_touched |= self.is_foreign_change(&datagram[..len]),
                Err(error) => return is_touched || error != nix::Error::EAGAIN,
            }
        }
        is_touched
    }

    /// A datagram holds events of one transaction.
    fn is_foreign_change(&self, datagram: &[u8]) -> bool {
        let is_about_table = |body: &[u8]| {
            body.first() == HEAD.first()
                && body.get(HEAD.len()..).and_then(|it| attribute(it, TABLE)) == Some(&self.table)
        };
        netlink::sender(datagram) != Some(self.own_port)
            && netlink::messages(datagram).any(|(_, body)| is_about_table(body))
    }
}

/// One transaction. It starts by making the table, or waking it.
struct Batch<'a> {
    table: &'a [u8],
    bytes: Vec<u8>,
}

impl<'a> Batch<'a> {
    fn new(table: &'a [u8]) -> Self {
        let mut batch = Self { table, bytes: delimiter(libc::NFNL_MSG_BATCH_BEGIN) };
        batch.push(NEW_TABLE, &[(TABLE_FLAGS, &[0; 4])]);
        batch
    }

    fn push(&mut self, command: u16, rest: &[(u16, &[u8])]) {
        let flags = match command {
            DELETE_TABLE | DELETE_CHAIN => 0,
            NEW_RULE => libc::NLM_F_CREATE | libc::NLM_F_APPEND,
            _ => libc::NLM_F_CREATE,
        };
        let all = [&[(TABLE, self.table)], rest].concat();
        self.bytes.extend(netlink::message(kind(command), flags, &HEAD, &all));
    }

    /// Makes the chain first, since deleting one that is not there would fail the transaction.
    fn delete_chain(&mut self, name: &str) {
        for command in [NEW_CHAIN, DELETE_CHAIN] {
            self.push(command, &[(CHAIN_NAME, &c_string(name))]);
        }
    }

    fn add_chain(&mut self, name: &str, chain: &Chain) {
        let name = c_string(name);
        let hook = attributes(&[
            (HOOK_NUMBER, &libc::NF_NETDEV_INGRESS.to_be_bytes()),
            (HOOK_PRIORITY, &i32::MAX.to_be_bytes()),
            (HOOK_DEVICE, &c_string(&chain.device)),
        ]);
        let policy = libc::NF_DROP.to_be_bytes();
        self.push(
            NEW_CHAIN,
            &[
                (CHAIN_NAME, &name),
                (nested(CHAIN_HOOK), &hook),
                (CHAIN_POLICY, &policy),
                (CHAIN_TYPE, b"filter\0"),
            ],
        );
        // The policy outlasts `nft flush table`. The last rule says the same, because rules come
        // into force at the very moment when the old chain's go, and a policy a little later.
        let passes = chain.passed_tags.iter().map(|tag| [has_tag(*tag), verdict(libc::NF_ACCEPT)]);
        for rule in passes.map(|parts| parts.concat()).chain([verdict(libc::NF_DROP)]) {
            self.push(NEW_RULE, &[(RULE_CHAIN, &name), (nested(RULE_EXPRESSIONS), &rule)]);
        }
    }

    fn finish(self) -> Vec<u8> {
        [self.bytes, delimiter(libc::NFNL_MSG_BATCH_END)].concat()
    }
}

/// An element of a rule. Its `arguments` are its attributes from 1 on, in the order of nf_tables.h.
fn expression(name: &str, arguments: &[Argument]) -> Vec<u8> {
    let encode = |(kind, argument): (u16, &Argument)| match argument {
        Argument::Number(value) => attributes(&[(kind, &value.to_be_bytes())]),
        Argument::Bytes(value) => attributes(&[(nested(kind), &attributes(&[(1, value)]))]),
        Argument::Verdict(code) => {
            let verdict = attributes(&[(nested(2), &attributes(&[(1, &code.to_be_bytes())]))]);
            attributes(&[(nested(kind), &verdict)])
        }
    };
    let data = Vec::from_iter((1..).zip(arguments).flat_map(encode));
    attributes(&[(nested(1), &attributes(&[(1, &c_string(name)), (nested(2), &data)]))])
}

enum Argument {
    Number(i32),
    Bytes([u8; 4]),
    Verdict(i32),
}

/// Tests the outer tag's protocol and VLAN ID.
fn has_tag(tag: [u8; 4]) -> Vec<u8> {
    use Argument::{Bytes, Number};
    const REGISTER: Argument = Number(libc::NFT_REG_1);
    let load = [REGISTER, Number(libc::NFT_PAYLOAD_LL_HEADER), Number(12), Number(4)];
    let mask = [REGISTER, REGISTER, Number(4), Bytes([0xff, 0xff, 0x0f, 0xff]), Bytes([0; 4])];
    let compare = [REGISTER, Number(libc::NFT_CMP_EQ), Bytes(tag)];
    [expression("payload", &load), expression("bitwise", &mask), expression("cmp", &compare)]
        .concat()
}

fn verdict(code: i32) -> Vec<u8> {
    expression("immediate", &[Argument::Number(libc::NFT_REG_VERDICT), Argument::Verdict(code)])
}

fn delimiter(kind: i32) -> Vec<u8> {
    netlink::message(kind as u16, 0, &[0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8], &[])
}

fn kind(command: u16) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | command
}

fn nested(kind: u16) -> u16 {
    kind | libc::NLA_F_NESTED as u16
}

fn number(attributes: &[u8], wanted: u16) -> Option<u32> {
    Some(u32::from_be_bytes(attribute(attributes, wanted)?.try_into().ok()?))
}

fn c_string(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

fn bound_socket(groups: u32) -> io::Result<OwnedFd> {
    let channel = sys::raw_socket(libc::AF_NETLINK, libc::NETLINK_NETFILTER)?;
    socket::bind(channel.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    sys::grow_buffer(&channel, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, BUFFER_SIZE)?;
    sys::grow_buffer(&channel, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, BUFFER_SIZE)?;
    Ok(channel)
}
