//! `ofproto/trace`: runs the real translation on a described packet.

use std::collections::VecDeque;

use flow::field::ct_state;
use flow::text::{Hex, Names, ValueText, parse_actions};
use flow::{Block, Field, Key, PortNo, slot};
use megaflow::Translation;
use netdev::PortType;
use odp::TraceText;
use offload::{Offer, Refusal};
use pipeline::translate::{EntryPoint, Job, Metadata, Pass, PassCause, Trace};
use runtime::unixctl::MANY;
use switch::{Bridge, Switch};

use super::datapath_ports::port_names;
use super::trace_packet::TracedPacket;
use super::trace_request::{Request, names};
use crate::appctl::registry::{Answer, Registry};

/// The most passes that one trace shows.
pub(super) const MAX_PASSES: usize = 64;

/// One pass of the packet through the tables.
pub(super) struct TracedPass<'a> {
    /// Why the packet has gone round again, unless this is the first.
    pub cause: Option<String>,
    pub recirc_id: u32,
    pub trace: &'a Trace,
    pub translation: &'a Translation,
    /// Whether the kernel can take the flow.
    pub offload: Option<String>,
}

pub(super) fn register(registry: &Registry) {
    registry.add(
        "ofproto/trace",
        "{[dp_name] odp_flow | bridge br_flow} [OPTIONS...] [-generate|packet]",
        1..=MANY,
        |switch, args| Request::parse(switch, args)?.run(switch, None),
    );
    registry.add(
        "ofproto/trace-packet-out",
        "[-consistent] {[dp_name] odp_flow | bridge br_flow} [OPTIONS...] [-generate|packet] actions",
        2..=MANY,
        trace_packet_out,
    );
}

fn trace_packet_out(switch: &mut Switch, args: &[String]) -> Answer {
    let (actions, args) = args.split_last().ok_or("actions are needed")?;
    let request = Request::parse(switch, args)?;
    let bridge = request.find_bridge(switch)?;
    let actions = parse_actions(actions, &names(bridge))
        .map_err(|error| format!("Bad openflow actions: {error}"))?;
    let refusal = |error| format!("Bad openflow actions: {error}");
    let all_suit = openflow::check_actions(&actions, &request.described.key, 0).map_err(refusal)?;
    if request.is_consistent && !all_suit {
        return Err(refusal(openflow::Error::OFPBAC_MATCH_INCONSISTENT));
    }
    bridge.view().check_referents(&actions).map_err(refusal)?;
    let mut metadata = Box::new(request.described.clone());
    if request.bridge.is_none() {
        let number = metadata.key.get(slot::IN_PORT);
        let port = bridge.ports().find(|port| u128::from(port.datapath_port) == number);
        metadata.key.set(slot::IN_PORT, port.map_or(0, |port| port.desc.number.0));
    }
    let job = Job::PacketOut { bridge: bridge.id(), tables: None, metadata, actions };
    request.run(switch, Some(job))
}

impl Request {
    fn find_bridge<'a>(&self, switch: &'a Switch) -> Result<&'a Bridge, String> {
        let [port, id] = [slot::IN_PORT, slot::RECIRC_ID].map(|slot| self.described.key.get(slot));
        if id != 0 {
            return (switch.traced.bridge_of(id as u32).and_then(|bridge| switch.bridge(bridge)))
                .ok_or_else(|| format!("no recirculation data for recirc_id {}", Hex(id)));
        }
        let snapshot = switch.snapshot();
        let place = match snapshot
            .underlay
            .port_of(&self.described.key)
            .filter(|_| self.bridge.is_none())
        {
            Some(tunnel) => Some(tunnel.ok_or("no OpenFlow tunnel port for this packet")?),
            None => snapshot.ports.get(&(port as u16)).copied(),
        };
        let of_port = place.map(|place| place.0);
        (self.bridge.or(of_port).and_then(|id| switch.bridge(id)))
            .ok_or_else(|| format!("no OpenFlow port for datapath port {port}"))
    }

    /// The key that the datapath would make.
    fn key(&self, switch: &Switch) -> Result<Key, String> {
        let mut key = self.described.key;
        key.words[Key::PACKET_WORDS..].fill(0);
        if let Some(frame) = &self.frame {
            key.words[Block::Headers.words()].fill(0);
            let (port, tags) = (key.get(slot::IN_PORT), switch.datapath().settings().vlan_limit);
            if !packet::extract(frame, port as u16, tags, &mut key) {
                return Err("Packet data too short for Ethernet".to_owned());
            }
            use slot::{
                CT_NW_PROTO, CT_STATE, CT_ZONE, DP_HASH, PKT_MARK, RECIRC_ID, SKB_PRIORITY,
            };
            for slot in [RECIRC_ID, PKT_MARK, SKB_PRIORITY, DP_HASH, CT_STATE, CT_ZONE, CT_NW_PROTO]
            {
                key.set(slot, self.described.key.get(slot));
            }
            for words in [Block::Conntrack, Block::Tunnel].map(Block::words) {
                key.words[words.clone()].copy_from_slice(&self.described.key.words[words]);
            }
        }
        Block::ALL.into_iter().for_each(|block| key.note_block(block));
        Ok(key)
    }

    /// Whether the kernel can take the flow, if its packets come in on a device that it could read.
    fn offload_verdict(&self, switch: &Switch, key: &Key, in_port: u16) -> Option<String> {
        let mut ports = switch.bridges().flat_map(Bridge::ports);
        let device = &ports.find(|port| port.datapath_port == in_port)?.device;
        let is_hooked = device.kernel_port().is_some();
        if !is_hooked && !matches!(device.kind(), PortType::System | PortType::Internal) {
            return None;
        }
        let frame = self.frame.clone().unwrap_or_else(|| packet::compose(key, None));
        let offer = Offer::new(in_port, key.get(slot::PKT_MARK) as u32, &frame);
        let offload = switch.datapath().offload();
        Some(match if is_hooked { offload.explain(&offer) } else { Err(Refusal::InPort) } {
            Ok(()) => "Kernel offload: yes".to_owned(),
            Err(refusal) => format!("Kernel offload: no, {refusal}"),
        })
    }

    fn run(self, switch: &mut Switch, job: Option<Job>) -> Answer {
        let bridge = self.find_bridge(switch)?;
        let (names, ports) =
            if self.shows_names { (names(bridge), port_names(switch)) } else { Default::default() };
        let mut text = String::new();
        self.follow(
            switch,
            job,
            |_, TracedPass { cause, recirc_id, trace, translation, offload }| {
                if let Some(cause) = cause {
                    let (rule, id) = ("=".repeat(79), Hex(u128::from(recirc_id)));
                    text += &format!("\n{rule}\nrecirc({id}) - {cause}\n{rule}\n\n");
                }
                let remark = offload.as_deref();
                text += &TraceText { trace, translation, names: &names, ports: &ports, remark }
                    .to_string();
            },
        )?;
        Ok(text)
    }

    /// Translates the packet, and shows `visit` each pass.
    pub(super) fn follow(
        mut self,
        switch: &mut Switch,
        job: Option<Job>,
        mut visit: impl FnMut(&Switch, TracedPass),
    ) -> Result<(), String> {
        let bridge = self.find_bridge(switch)?;
        let mut key = self.key(switch)?;
        let recirc_id = |key: &Key| key.get(slot::RECIRC_ID) as u32;
        let in_port = match (self.bridge, key.get(slot::IN_PORT) as u16) {
            (Some(_), number) => bridge.port(PortNo(number)).map_or(0, |port| port.datapath_port),
            (None, number) => number,
        };
        let mut packet =
            self.frame.clone().map(|frame| TracedPacket::new(frame, in_port, recirc_id(&key)));
        let mut entry = match (&job, self.bridge) {
            (Some(job), _) => EntryPoint::Job(job),
            (_, Some(bridge)) => EntryPoint::Tables(bridge, &self.described),
            _ => EntryPoint::Datapath,
        };
        let mut translator = switch.translator();
        translator.use_trace_ids(std::mem::take(&mut switch.traced));
        let (mut cause, mut later) = (None, VecDeque::new());
        for _ in 0..MAX_PASSES {
            let mut trace = Trace::new(self.frame.is_some());
            let translation = translator.trace(&key, entry, switch.clock().now(), &mut trace);
            switch.datapath().invalidate(&translation.changes);
            packet.iter_mut().for_each(|it| it.pass(recirc_id(&key), &translation.actions));
            if cause.is_none() && recirc_id(&key) != 0 {
                // What the earlier pass left behind is a change to the flow that was asked about.
                let mut asked = key | Key::BLANK;
                asked.set(slot::IN_PORT, trace.first.key.get(slot::IN_PORT));
                trace.first = Metadata { key: asked, tlvs: self.described.tlvs.clone() };
            }
            let is_from_port = cause.is_none() && job.is_none() && recirc_id(&key) == 0;
            let verdict = is_from_port.then(|| self.offload_verdict(switch, &key, in_port));
            let (recirc_id, offload) = (recirc_id(&key), verdict.flatten());
            visit(
                switch,
                TracedPass { cause, recirc_id, trace: &trace, translation: &translation, offload },
            );
            later.extend(trace.passes);
            let Some(mut pass) = later.pop_front() else { break };
            cause = Some(announce(&mut pass, &mut self.ct_states));
            (key, entry) = (pass.key, EntryPoint::Datapath);
        }
        switch.traced = translator.into_trace_ids();
        switch.take_learned();
        packet.into_iter().flat_map(|it| it.upcalls).for_each(|upcall| switch.deliver(upcall));
        Ok(())
    }
}

/// The heading of a later pass. One that follows `ct` gets its state here.
fn announce(pass: &mut Pass, ct_states: &mut VecDeque<u8>) -> String {
    match pass.cause {
        PassCause::Longer(len) => format!("resume for a packet longer than {len} bytes"),
        PassCause::AtMost(len) => format!("resume for a packet of at most {len} bytes"),
        PassCause::Conntrack => {
            let chosen = ct_states.pop_front();
            let value = chosen.unwrap_or(ct_state::TRACKED | ct_state::NEW).into();
            pass.key.set(slot::CT_STATE, value);
            let (field, names) = (Field::CtState, Names::NONE);
            let state = match chosen {
                Some(_) => {
                    format!("ct_state={}", ValueText { field, value, mask: u128::MAX, names })
                }
                None => "default ct_state=trk|new (use --ct-next to customize)".to_owned(),
            };
            format!("resume conntrack with {state}")
        }
    }
}
