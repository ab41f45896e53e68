//! The shield's tables, in nf_tables' netlink protocol.
//!
//! The main one as `nft list ruleset` shows it, with a VLAN device on top of the port:
//!
//! ```text
//! table netdev turnout-1b2c3d4e {
//!     chain eth0 {
//!         type filter hook ingress device "eth0" priority 2147483647; policy drop;
//!         @ll,96,32 & 0xffff0fff == 0x81000064 accept
//!         fwd to "turnout1b2c3d4e"
//!     }
//! }
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use flow::Narrow;
use netlink_packet_core::{DefaultNla, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, parse_i32_be};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::rules::{Chain, Duty, number};
use crate::linux::netlink::{
    self, Attributes, Message, Socket, attribute, nested_attribute, text_attribute,
};
use crate::linux::nfnetlink::{
    self, CHAIN_HOOK, CHAIN_NAME, CHAIN_POLICY, CHAIN_TYPE, CHAIN_USE, Command, DATA_VALUE,
    ELEMENT_KEY, FAMILY_NETDEV, HOOK_DEVICE, HOOK_NUMBER, HOOK_PRIORITY, LIST_ELEMENT, RULE_CHAIN,
    RULE_EXPRESSIONS, SET_ELEMENTS, SET_ID, SET_KEY_LEN, SET_KEY_TYPE, SET_NAME, SET_USER_DATA,
    TABLE, TABLE_FLAGS,
};
use crate::linux::sockopt;

const DORMANT: u32 = 1;
const BUFFER_SIZE: i32 = 4 << 20;
/// An attribute holds 64 KiB at most.
const ELEMENTS_PER_MESSAGE: usize = 1024;

/// A chain as the kernel has it.
pub struct Installed {
    pub device: String,
    policy: Option<i32>,
    rules: usize,
}

impl Installed {
    pub fn matches(&self, chain: &Chain) -> bool {
        self.policy == Some(chain.policy())
            && self.device == chain.device
            && self.rules == chain.rules().len()
    }
}

/// One table, and a socket to change it by. The socket stays open, since closing one waits for the
/// kernel to free what was deleted, and a repair must work while descriptors are short.
pub struct Table {
    name: String,
    family: u8,
    socket: Arc<Socket>,
}

impl Table {
    /// In the `netdev` family.
    pub fn open(name: &str) -> io::Result<Self> {
        Ok(Self { name: name.to_owned(), family: FAMILY_NETDEV, socket: open_socket(&[])?.into() })
    }

    /// The table of the same name in another family. It shares the socket, and so the [`Monitor`].
    pub fn in_family(&self, family: u8) -> Self {
        Self { name: self.name.clone(), family, socket: Arc::clone(&self.socket) }
    }

    /// Puts these chains in place of those of the same names, all or none. Every frame meets the old or the new.
    pub fn replace<'a>(
        &self,
        chains: impl IntoIterator<Item = (&'a String, &'a Chain)>,
    ) -> io::Result<()> {
        let mut batch = Batch::new(self);
        for (name, chain) in chains {
            batch.delete_chain(name);
            batch.add_chain(name, chain);
        }
        self.commit(batch)
    }

    /// Has the kernel check a chain, which never comes into force.
    pub fn try_chain(&self, chain: &Chain) -> io::Result<()> {
        const NAME: &str = "/trial";
        let mut batch = Batch::new(self);
        batch.add_chain(NAME, chain);
        batch.delete_chain(NAME);
        self.commit(batch)
    }

    pub fn remove(&self, chains: &[String]) -> io::Result<()> {
        let mut batch = Batch::new(self);
        chains.iter().for_each(|name| batch.delete_chain(name));
        self.commit(batch)
    }

    pub fn delete(&self) -> io::Result<()> {
        let mut batch = Batch::new(self);
        batch.push(Command::DeleteTable, &[]);
        self.commit(batch)
    }

    /// Adds to a set of device names, which is made if need be.
    pub fn add_devices(&self, set: &str, devices: &[&String]) -> io::Result<()> {
        let mut batch = Batch::new(self);
        batch.add_device_set(set);
        batch.push_devices(Command::NewElements, set, devices);
        self.commit(batch)
    }

    pub fn remove_devices(&self, set: &str, devices: &[&String]) -> io::Result<()> {
        let mut batch = Batch::new(self);
        batch.push_devices(Command::DeleteElements, set, devices);
        self.commit(batch)
    }

    /// `None` if there is no such set.
    pub fn devices_in(&self, set: &str) -> io::Result<Option<BTreeSet<String>>> {
        let wanted = [text_attribute(TABLE, &self.name), text_attribute(SET_NAME, set)];
        let request = nfnetlink::request(Command::GetElements, self.family, &wanted);
        let messages = match self.socket.request(request, NLM_F_DUMP) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            messages => messages?,
        };
        let lists = messages.iter().filter_map(|it| self.own(it)?.nested(SET_ELEMENTS));
        let elements = lists.flat_map(|list| list.elements(LIST_ELEMENT));
        Ok(Some(elements.filter_map(|it| it.nested(ELEMENT_KEY)?.text(DATA_VALUE)).collect()))
    }

    /// The kernel works through a batch while it is sent, and answers only with errors.
    fn commit(&self, batch: Batch) -> io::Result<()> {
        self.socket.send(&batch.finish())?;
        let mut result = Ok(());
        loop {
            match self.socket.replies(false) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return result,
                answer => result = result.and(answer.map(drop)),
            }
        }
    }

    /// The family's objects of one kind, of all tables.
    fn dump(&self, command: Command) -> io::Result<Vec<Message>> {
        self.socket.request(nfnetlink::request(command, self.family, &[]), NLM_F_DUMP)
    }

    /// The attributes of the object in a message, if it belongs to this table.
    fn own<'a>(&self, message: &'a Message) -> Option<Attributes<'a>> {
        let (family, object) = nfnetlink::object(message);
        (family == self.family && object.text(TABLE)? == self.name).then_some(object)
    }

    /// Whether somebody has turned off all the table's hooks.
    pub fn is_dormant(&self) -> io::Result<bool> {
        let flags = |table| self.own(table)?.u32_be(TABLE_FLAGS);
        let tables = self.dump(Command::GetTable)?;
        Ok(tables.iter().filter_map(flags).any(|flags| flags & DORMANT != 0))
    }

    pub fn chains(&self) -> io::Result<BTreeMap<String, Installed>> {
        let parse = |message: &Message| {
            let chain = self.own(message)?;
            let device = chain.nested(CHAIN_HOOK).and_then(|hook| hook.text(HOOK_DEVICE));
            let installed = Installed {
                device: device.unwrap_or_default(),
                policy: chain.parse(CHAIN_POLICY, parse_i32_be),
                rules: chain.u32_be(CHAIN_USE)? as usize,
            };
            Some((chain.text(CHAIN_NAME)?, installed))
        };
        Ok(self.dump(Command::GetChain)?.iter().filter_map(parse).collect())
    }

    pub fn monitor(&self) -> io::Result<Monitor> {
        let socket = open_socket(&[libc::NFNLGRP_NFTABLES.cast_unsigned()])?;
        Ok(Monitor { table: self.name.clone(), own_port: self.socket.port()?, socket })
    }
}

/// Gets a notification of every change to the ruleset.
pub struct Monitor {
    table: String,
    own_port: u32,
    pub socket: Socket,
}

impl Monitor {
    /// Reads a bounded burst of events. Says whether another program may have changed a table.
    pub fn read(&self) -> bool {
        let mut is_touched = false;
        for _ in 0..256 {
            match self.socket.receive() {
                Ok(datagram) => is_touched |= self.is_foreign_change(&datagram),
                Err(error) => return is_touched || error.kind() != io::ErrorKind::WouldBlock,
            }
        }
        is_touched
    }

    fn is_foreign_change(&self, datagram: &[u8]) -> bool {
        // A datagram holds events of one transaction, so they all have one sender.
        netlink::notifications(datagram).take_while(|(sender, _)| *sender != self.own_port).any(
            |(_, message)| nfnetlink::object(&message).1.text(TABLE).as_ref() == Some(&self.table),
        )
    }
}

/// One transaction. It starts by making the table, or clearing its dormant flag.
struct Batch<'a> {
    table: &'a Table,
    bytes: Vec<u8>,
}

impl<'a> Batch<'a> {
    fn new(table: &'a Table) -> Self {
        let mut batch = Self { table, bytes: Vec::new() };
        batch.push(Command::NewTable, &[number(TABLE_FLAGS, 0)]);
        batch
    }

    fn push(&mut self, command: Command, rest: &[DefaultNla]) {
        let flags = match command {
            Command::DeleteTable | Command::DeleteChain | Command::DeleteElements => 0,
            Command::NewRule => NLM_F_CREATE | NLM_F_APPEND,
            _ => NLM_F_CREATE,
        };
        let all = [&[text_attribute(TABLE, &self.table.name)], rest].concat();
        self.bytes
            .extend(netlink::encode(nfnetlink::request(command, self.table.family, &all), flags));
    }

    /// Makes the chain first, since deleting one that is not there would fail the transaction.
    fn delete_chain(&mut self, name: &str) {
        for command in [Command::NewChain, Command::DeleteChain] {
            self.push(command, &[text_attribute(CHAIN_NAME, name)]);
        }
    }

    fn add_chain(&mut self, name: &str, chain: &Chain) {
        let hook = match chain.duty {
            // ARP's input hook has the same number.
            Duty::Backstop => {
                vec![
                    number(HOOK_NUMBER, libc::NF_INET_PRE_ROUTING),
                    number(HOOK_PRIORITY, i32::MIN),
                ]
            }
            _ => vec![
                number(HOOK_NUMBER, libc::NF_NETDEV_INGRESS),
                number(HOOK_PRIORITY, i32::MAX),
                text_attribute(HOOK_DEVICE, &chain.device),
            ],
        };
        self.push(
            Command::NewChain,
            &[
                text_attribute(CHAIN_NAME, name),
                nested_attribute(CHAIN_HOOK, &hook),
                number(CHAIN_POLICY, chain.policy()),
                text_attribute(CHAIN_TYPE, "filter"),
            ],
        );
        for rule in chain.rules() {
            let rule =
                [text_attribute(RULE_CHAIN, name), nested_attribute(RULE_EXPRESSIONS, &rule)];
            self.push(Command::NewRule, &rule);
        }
    }

    fn add_device_set(&mut self, name: &str) {
        // Only the `nft` program reads these two, to show the keys as names and in the host's byte order.
        const TYPE_IFNAME: i32 = 41;
        let key_order = [[0, 4].as_slice(), &1_u32.to_ne_bytes()].concat();
        let set = [
            text_attribute(SET_NAME, name),
            number(SET_KEY_TYPE, TYPE_IFNAME),
            number(SET_KEY_LEN, libc::IFNAMSIZ.narrow()),
            number(SET_ID, 1),
            attribute(SET_USER_DATA, key_order),
        ];
        self.push(Command::NewSet, &set);
    }

    fn push_devices(&mut self, command: Command, set: &str, devices: &[&String]) {
        let element = |name: &&String| {
            let mut key = name.as_bytes().to_vec();
            key.resize(libc::IFNAMSIZ, 0);
            let key = nested_attribute(ELEMENT_KEY, &[attribute(DATA_VALUE, key)]);
            nested_attribute(LIST_ELEMENT, &[key])
        };
        for some in devices.chunks(ELEMENTS_PER_MESSAGE) {
            let list = nested_attribute(SET_ELEMENTS, &Vec::from_iter(some.iter().map(element)));
            self.push(command, &[text_attribute(SET_NAME, set), list]);
        }
    }

    fn finish(self) -> Vec<u8> {
        let [begin, end] = nfnetlink::batch_delimiters().map(|it| netlink::encode(it, 0));
        [begin, self.bytes, end].concat()
    }
}

fn open_socket(groups: &[u32]) -> io::Result<Socket> {
    let socket = Socket::subscribe(NETLINK_NETFILTER, groups)?;
    sockopt::grow_receive_buffer(&socket, BUFFER_SIZE)?;
    sockopt::grow_send_buffer(&socket, BUFFER_SIZE)?;
    Ok(socket)
}
