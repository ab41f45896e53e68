//! The one declaration of every action:
//!
//! ```text
//! Variant { members } = facts => {
//!     /// Summary.
//!     "syntax" { (shape), [1.0 1.1 Nicira] (arguments), parse PARSER, print PRINTER }
//! }
//! ```
//!
//! [The facts](super::facts) serve the checks and the pipeline. Each [`Form`] in the braces is one
//! way to write the actions of that shape, and the first that fits is used. Its parser, printer and
//! codec follow from its syntax, numbers and [arguments](super::argument). `parse` and `print` are
//! for irregular text; a form with irregular bytes has no numbers and arguments here.
//!
//! The names of variants and members are also how actions are stored; see `stored.rs`.

use std::fmt::Display;

use self::Action::*;
use super::Parsed::{self, All, Link, Nothing};
use super::argument::{Argument, BITS, ETH_TYPE, PORT, TABLE, Word, decimal, hex, like};
use super::declare::{actions, form, optional};
use super::encap::{parse_decap, write_decap};
use super::facts::{Facts, in_set, not_in_set};
use super::form::{Form, Layout, name_in, padded};
use super::{Clause, Stage};
use crate::field::Field::{
    self, CtNwProto, EthDst, EthSrc, EthType, IpDst, IpSrc, MplsLabel, MplsTc, MplsTtl, NshTtl,
    NwEcn, NwTos, NwTtl, PbbIsid, TcpFlags, VlanPcp, VlanVid,
};
use crate::field::Subfield;
use crate::field::eth_type::{MPLS, MPLS_MULTICAST, PBB, QINQ, VLAN};
use crate::narrow::Narrow;
use crate::packet_type::PacketType;
use crate::port::PortNo;
use crate::text::action_parse::*;
use crate::text::action_print::*;
use crate::text::parse_number;
use crate::tlv::Tlv;

const VID: Argument = decimal(2).only(|vid| vid <= 0xfff, "not a valid VLAN VID");
const PCP: Argument = decimal(1).only(|pcp| pcp <= 7, "not a valid VLAN PCP");
const TPID: Argument =
    ETH_TYPE.only(|it| matches!(it.low::<u16>(), VLAN | QINQ), "not a valid VLAN ethertype");
const LABELLED: Argument =
    ETH_TYPE.only(|it| matches!(it.low::<u16>(), MPLS | MPLS_MULTICAST), "not an MPLS ethertype");
const PACKET_TYPE: Argument =
    hex(4).only(|it| it >> 16 <= PacketType::LAST_NAMESPACE.into(), "unknown namespace");

#[inline]
fn headers_for_output(port: PortNo) -> Parsed {
    match port {
        PortNo::TABLE => All,
        PortNo::NORMAL => Link,
        _ => Nothing,
    }
}

actions! {
    /// `max_len` limits what is sent when `port` is the controller.
    Output { port: PortNo, max_len: u16 } = in_set(Stage::Output, headers_for_output(*port)) => {
        /// Sends the packet to a port, or to `normal`, `flood`, `all`, `in_port`, `table` or `controller`.
        "output:PORT" {
            (Output { port, max_len }),
            parse parse_output,
            print |f, names| write_output(f, *port, *max_len, names)
        }
    }

    OutputField { source: Subfield, max_len: u16 }
        = not_in_set(All).in_buckets(Stage::Output).reads([*source]) => {
        /// Sends the packet to the port whose number is in the field.
        "output:BITS" {
            (OutputField { source, .. }),
            parse parse_output,
            print |f, _| write!(f, "output:{source}")
        }
    }

    OutputTruncated { port: PortNo, max_len: u32 } = not_in_set(Nothing) => {
        /// Sends only the first bytes, at least 14.
        "output(port=PORT,max_len=N)" {
            (OutputTruncated { port, max_len }),
            [- - 39] (port: PORT,
                max_len: decimal(4).only(|len| len >= MIN_TRUNCATED.into(), "too short")),
            parse parse_output,
            print |f, names| write!(f, "output(port={},max_len={max_len})", names.port(*port))
        }
    }

    /// Afterwards the packet's queue is what it was.
    Enqueue { port: PortNo, queue: u32 } = not_in_set(Nothing).in_buckets(Stage::Output) => {
        /// Sends the packet through a queue of a port.
        "enqueue:PORT:QUEUE" {
            (Enqueue { port, queue }),
            [11 - -] (port: PORT, queue: decimal(4).after(6)),
            parse parse_enqueue
        }
    }

    Controller(options: Box<super::Controller>) = not_in_set(Nothing).in_buckets(Stage::Output) => {
        /// Sends a packet-in. With `pause`, the rest of the pipeline waits until a controller resumes it.
        "controller(reason=R,max_len=N,id=N,userdata=HEX,pause,meter_id=N)" {
            (Controller(options)), parse parse_controller, print |f, _| write_controller(f, options)
        }
    }

    Group(id: u32) = in_set(Stage::Group, Nothing) => {
        /// Runs a group's buckets, each on a copy of the packet.
        "group:N" { (Group(id)), [- 22 40] (id: decimal(4)) }
    }

    Bundle(bundle: Box<super::Bundle>) = not_in_set(All).writes(bundle.target) => {
        /// Stores the port that `bundle` would choose.
        "bundle_load(FIELDS,BASIS,ALGORITHM,ofport,BITS,members:PORT,...)" {
            (Bundle(bundle)) if bundle.target.is_some(),
            parse |it| super::Bundle::parse(it.text, true, it.names).map(Box::new).map(Bundle),
            print |f, names| bundle.write(f, names)
        }
        /// Sends the packet to a live member, chosen by `active_backup` or `hrw`.
        "bundle(FIELDS,BASIS,ALGORITHM,ofport,members:PORT,...)" {
            (Bundle(bundle)),
            parse |it| super::Bundle::parse(it.text, false, it.names).map(Box::new).map(Bundle),
            print |f, names| bundle.write(f, names)
        }
    }

    Multipath(multipath: Box<super::Multipath>) = not_in_set(All).writes(multipath.target) => {
        /// Stores a link number, chosen by `modulo_n`, `hash_threshold`, `hrw` or `iter_hash`.
        "multipath(FIELDS,BASIS,ALGORITHM,LINKS,ARGUMENT,BITS)" {
            (Multipath(multipath)),
            parse |it| super::Multipath::parse(it.text).map(Box::new).map(Multipath),
            print |f, _| multipath.fmt(f)
        }
    }

    SetField(set: super::SetField)
        = in_set(Stage::Set, Nothing).writes_field(set.field())
            .requires((set.field() == VlanVid).then_some(VlanPcp)) => {
        /// Writes a number to some bits of a field.
        "load:N->BITS" {
            (SetField(set)) if set.is_load(), parse parse_load, print |f, _| write_load(f, set)
        }
        /// Writes a value, in the field's own syntax.
        "set_field:VALUE[/MASK]->FIELD" {
            (SetField(set)), parse parse_set_field, print |f, names| write_set_field(f, set, names)
        }
    }

    /// A write to a `tun_metadata` field.
    SetTlv(tlv: Box<Tlv>) = in_set(Stage::Set, Nothing).writes_field(Field::tlv(tlv.index)) => {
        /// Writes a value, in the field's own syntax.
        "set_field:VALUE[/MASK]->FIELD" {
            (SetTlv(tlv)), parse parse_set_field, print |f, _| write_set_tlv(f, tlv)
        }
    }

    DeleteField(index: u8) = not_in_set(Nothing).writes_field(Field::tlv(*index)) => {
        /// Removes a `tun_metadata` option.
        "delete_field:FIELD" {
            (DeleteField(index)),
            parse parse_delete_field,
            print |f, _| write!(f, "delete_field:{}", Field::tlv(*index).name())
        }
    }

    Push(source: Subfield) = not_in_set(Nothing).reads([*source]) => {
        /// Puts bits on the stack.
        "push:BITS" { (Push(source)), [- - 27] (source: BITS.called("push or pop")) }
    }

    Pop(target: Subfield) = not_in_set(Nothing).writes(*target) => {
        /// Takes bits off the stack.
        "pop:BITS" { (Pop(target)), [- - 28] (target: BITS.called("push or pop")) }
    }

    Move { source: Subfield, target: Subfield }
        = in_set(Stage::Set, Nothing).reads([*source]).writes(*target) => {
        /// Copies bits.
        "move:BITS->BITS" {
            (Move { source, target }),
            parse |it| parse_move(it.text).map(|(source, target)| Move { source, target }),
            print |f, _| write!(f, "move:{source}->{target}")
        }
    }

    /// An action of OpenFlow 1.0 or 1.1 that sets a whole field, if the packet has it.
    Modify { field: Field, value: u64 }
        = in_set(Stage::Set, Parsed::holding(*field)).expects(*field) => {
        /// Sets the Ethernet source.
        "mod_dl_src:ADDRESS" { (Modify { field: EthSrc, value }), [4 3 -] (value: like(EthSrc)) }
        /// Sets the Ethernet destination.
        "mod_dl_dst:ADDRESS" { (Modify { field: EthDst, value }), [5 4 -] (value: like(EthDst)) }
        /// Sets the IPv4 source.
        "mod_nw_src:ADDRESS" { (Modify { field: IpSrc, value }), [6 5 -] (value: like(IpSrc)) }
        /// Sets the IPv4 destination.
        "mod_nw_dst:ADDRESS" { (Modify { field: IpDst, value }), [7 6 -] (value: like(IpDst)) }
        /// Sets the DSCP, from the upper six bits.
        "mod_nw_tos:N" {
            (Modify { field: NwTos, value }),
            [8 7 -] (value: decimal(1).only(|tos| tos & 3 == 0, "not a valid TOS"))
        }
        /// Sets the ECN bits.
        "mod_nw_ecn:N" {
            (Modify { field: NwEcn, value }),
            [- 8 -] (value: decimal(1).only(|ecn| ecn <= 3, "not a valid ECN"))
        }
        /// Sets the IP time to live.
        "mod_nw_ttl:N" { (Modify { field: NwTtl, value }), [- 23 -] (value: decimal(1)) }
        /// Sets the outer label.
        "set_mpls_label(N)" {
            (Modify { field: MplsLabel, value }),
            [- 13 30] (value: decimal(4).only(|label| label <= 0xf_ffff, "not a valid MPLS label"))
        }
        /// Sets the outer label's traffic class.
        "set_mpls_tc(N)" {
            (Modify { field: MplsTc, value }),
            [- 14 31] (value: decimal(1).only(|class| class <= 7, "not a valid MPLS TC"))
        }
        /// Sets the outer label's time to live.
        "set_mpls_ttl(N)" {
            (Modify { field: MplsTtl, value }), [- 15 25] (value: decimal(1).called("MPLS TTL"))
        }
    }

    ModTpSrc(port: u16) = in_set(Stage::Set, All) => {
        /// Sets the TCP, UDP or SCTP source port.
        "mod_tp_src:N" { (ModTpSrc(port)), [9 9 -] (port: decimal(2)) }
    }

    ModTpDst(port: u16) = in_set(Stage::Set, All) => {
        /// Sets the TCP, UDP or SCTP destination port.
        "mod_tp_dst:N" { (ModTpDst(port)), [10 10 -] (port: decimal(2)) }
    }

    SetVlanVid { vid: u16, push: bool }
        = in_set(Stage::Set, Link).expects((!push).then_some(VlanPcp)) => {
        /// Sets the VLAN ID, adding a tag if there is none.
        "mod_vlan_vid:N" { (SetVlanVid { vid, push: true }), [1 - -] (vid: VID) }
        /// Sets the VLAN ID of a tagged packet.
        "set_vlan_vid:N" { (SetVlanVid { vid, push: false }), [- 1 -] (vid: VID) }
    }

    SetVlanPcp { pcp: u8, push: bool }
        = in_set(Stage::Set, Link).expects((!push).then_some(VlanPcp)) => {
        /// Sets the VLAN priority, adding a tag if there is none.
        "mod_vlan_pcp:N" { (SetVlanPcp { pcp, push: true }), [2 - -] (pcp: PCP) }
        /// Sets the VLAN priority of a tagged packet.
        "set_vlan_pcp:N" { (SetVlanPcp { pcp, push: false }), [- 2 -] (pcp: PCP) }
    }

    PushVlan(tpid: u16) = in_set(Stage::PushVlan, Link) => {
        /// Adds an outer tag of type 0x8100 or 0x88a8.
        "push_vlan:TYPE" { (PushVlan(tpid)), [- 17 -] (tpid: TPID) }
    }

    /// `strip` only picks the spelling.
    PopVlan { strip: bool } = in_set(Stage::PopVlan, Link).expects(VlanPcp) => {
        /// Removes the outer VLAN tag.
        "strip_vlan" { (PopVlan { strip: true }), [3 - -] () }
        /// Removes the outer VLAN tag.
        "pop_vlan" { (PopVlan { strip: false }), [- 18 -] () }
    }

    /// Only decoding checks the type.
    PushMpls(eth_type: u16) = in_set(Stage::PushMpls, All).requires(EthType) => {
        /// Adds an outer label, of type 0x8847 or 0x8848.
        "push_mpls:TYPE" {
            (PushMpls(eth_type)),
            [- 19 23] (eth_type: LABELLED),
            parse |it| parse_number(it.text, "push_mpls").map(PushMpls)
        }
    }

    PopMpls(eth_type: u16) = in_set(Stage::PopMpls, All).requires(EthType).expects(MplsTtl) => {
        /// Removes the outer label, and sets the Ethernet type.
        "pop_mpls:TYPE" { (PopMpls(eth_type)), [- 20 24] (eth_type: ETH_TYPE) }
    }

    PushPbb(eth_type: u16) = in_set(Stage::PushPbb, All).requires(EthType) => {
        /// Puts the frame inside a backbone frame, of type 0x88e7.
        "push_pbb:TYPE" {
            (PushPbb(eth_type)),
            [- 26 -] (eth_type: ETH_TYPE.only(|it| it == PBB.into(), "not the PBB ethertype"))
        }
    }

    PopPbb = in_set(Stage::PopPbb, All).expects(PbbIsid) => {
        /// Takes the frame out of a backbone frame.
        "pop_pbb" { (PopPbb), [- 27 -] () }
    }

    Encap(encap: Box<super::Encap>) = in_set(Stage::Encap, All) => {
        /// Puts `ethernet`, `nsh(md_type=N,tlv(CLASS,TYPE,0xHEX))`, `mpls` or `mpls_mc` in front.
        "encap(HEADER)" {
            (Encap(encap)),
            parse |it| super::Encap::parse(it.text).map(Box::new).map(Encap),
            print |f, _| encap.fmt(f)
        }
    }

    Decap(inner: PacketType) = in_set(Stage::Decap, All) => {
        /// Removes the Ethernet, NSH or MPLS header in front.
        "decap(packet_type(ns=N,type=N))" {
            (Decap(inner)),
            [- - 47] (inner: PACKET_TYPE),
            parse |it| parse_decap(it.text).map(Decap),
            print |f, _| write_decap(f, *inner)
        }
    }

    CopyTtlIn = in_set(Stage::CopyTtlIn, All) => {
        /// Copies the outer label's time to live to the next label or IP header.
        "copy_ttl_in" { (CopyTtlIn), [- 12 -] () }
    }

    CopyTtlOut = in_set(Stage::CopyTtlOut, All) => {
        /// Copies the time to live of the next label or IP header to the outer label.
        "copy_ttl_out" { (CopyTtlOut), [- 11 -] () }
    }

    DecMplsTtl = in_set(Stage::DecMplsTtl, All).expects(MplsTtl) => {
        /// Decrements the outer label's time to live; the list ends if it runs out.
        "dec_mpls_ttl" { (DecMplsTtl), [- 16 26] () }
    }

    DecNshTtl = in_set(Stage::DecNshTtl, All).requires(NshTtl) => {
        /// Decrements the NSH time to live; the list ends if it runs out.
        "dec_nsh_ttl" { (DecNshTtl), [- - 48] () }
    }

    /// An expired packet goes to the connections with these ids; with none listed, to id 0.
    DecTtl { controllers: Box<[u16]> } = in_set(Stage::DecTtl, All).expects(NwTtl) => {
        /// Decrements the IP time to live. When it runs out, the list ends and these controllers are told.
        "dec_ttl(ID,...)" {
            (DecTtl { controllers }),
            parse parse_dec_ttl,
            print |f, _| write_dec_ttl(f, controllers)
        }
    }

    /// `wide` only picks the spelling.
    SetTunnel { id: u64, wide: bool } = in_set(Stage::Set, Nothing) => {
        /// Sets `tun_id`.
        "set_tunnel:N" {
            (SetTunnel { id, wide: false }), [- - 2] (id: hex(4)), parse parse_set_tunnel
        }
        /// Sets `tun_id`.
        "set_tunnel64:N" { (SetTunnel { id, wide: true }), [- - 9] (id: hex(8)) }
    }

    SetQueue(queue: u32) = in_set(Stage::SetQueue, Nothing) => {
        /// Chooses the queue for later outputs.
        "set_queue:N" { (SetQueue(queue)), [- 21 4] (queue: decimal(4)) }
    }

    PopQueue = not_in_set(Nothing) => {
        /// Goes back to the default queue.
        "pop_queue" { (PopQueue), [- - 5] () }
    }

    /// Searches `table`, or the current one, as if the packet had come in on `port`.
    /// [`PortNo::IN_PORT`] stands for the real ingress port.
    Resubmit { port: PortNo, table: Option<u8>, original: bool }
        = in_set(Stage::Resubmit, All).requires(original.then_some(CtNwProto)) => {
        /// Searches a table and runs what it finds. With `ct`, by the connection's original direction.
        "resubmit(PORT,TABLE,ct)" {
            (Resubmit { port, table, original }),
            parse parse_resubmit,
            print |f, names| write_resubmit(f, *port, *table, *original, names)
        }
    }

    Clone(actions: Box<[Action]>) = not_in_set(Nothing).holds(actions) => {
        /// Runs actions on a copy of the packet, its metadata, the stack and the action set.
        "clone(ACTIONS)" {
            (Action::Clone(actions)),
            parse |it| parse_within(it.text, it.names, it.depth).map(Action::Clone),
            print |f, names| write!(f, "clone({})", ActionsText(actions, names))
        }
    }

    CheckLarger { len: u16, target: Subfield } = not_in_set(Nothing).writes(*target) => {
        /// Stores whether the packet, without a VLAN tag, is longer than this.
        "check_pkt_larger(N)->BIT" {
            (CheckLarger { len, target }),
            parse parse_check_larger,
            print |f, _| write!(f, "check_pkt_larger({len})->{target}")
        }
    }

    Conjunction(clause: Clause) = not_in_set(All) => {
        /// Makes the rule one alternative for clause K, of N, of the rule that matches `conj_id=ID`.
        "conjunction(ID,K/N)" {
            (Conjunction(Clause { id, index, count })),
            parse |it| parse_clause(it.text).map(Conjunction),
            print |f, _| write!(f, "conjunction({id},{}/{count})", index + 1)
        }
    }

    Learn(learn: Box<super::Learn>)
        = not_in_set(All).reads_for(&learn.specs).writes(learn.result) => {
        /// Adds or refreshes a rule whose match and actions come from the packet.
        "learn(OPTIONS,BITS=SOURCE,load:SOURCE->BITS,output:BITS)" {
            (Learn(learn)),
            parse |it| super::Learn::parse(it.text, it.names).map(Box::new).map(Learn),
            print |f, names| learn.write(f, names)
        }
    }

    /// Zero leaves a timeout as it is.
    FinTimeout { idle: u16, hard: u16 } = not_in_set(All).expects(TcpFlags) => {
        /// Shortens the rule's timeouts once it meets a TCP FIN or RST.
        "fin_timeout(idle_timeout=N,hard_timeout=N)" {
            (FinTimeout { idle, hard }), [- - 19] (idle: decimal(2), hard: decimal(2))
        }
    }

    Conntrack(ct: Box<super::Conntrack>)
        = in_set(Stage::Conntrack, All).reads([ct.zone.source()]).holds(&ct.actions) => {
        /// Sends the packet through the connection tracker.
        "ct(commit,force,table=TABLE,zone=N,nat(...),exec(ACTIONS),alg=ftp)" {
            (Conntrack(ct)),
            parse |it| super::Conntrack::parse(it.text, it.names, it.depth)
                .map(Box::new).map(Conntrack),
            print |f, names| ct.write(f, names)
        }
    }

    Nat(nat: Box<super::Nat>) = in_set(Stage::Set, All) => {
        /// Within `ct`, translates the source, or with `dst` the destination.
        "nat(src=ADDRESS-ADDRESS:PORT-PORT,persistent,hash,random)" {
            (Nat(nat)),
            parse |it| super::Nat::parse(it.text).map(Box::new).map(Nat),
            print |f, _| nat.fmt(f)
        }
    }

    CtClear = in_set(Stage::CtClear, All) => {
        /// Forgets the packet's connection.
        "ct_clear" { (CtClear), [- - 43] () }
    }

    Sample(sample: Box<super::Sample>) =
        not_in_set(All).reads([sample.domain.source(), sample.point.source()]) => {
        /// Sends a share of the packets, out of 65,535, to a set of IPFIX collectors. Both observation IDs can be fields.
        "sample(probability=N,collector_set_id=N,obs_domain_id=N,obs_point_id=N)" {
            (Sample(sample)),
            parse |it| super::Sample::parse(it.text, it.names).map(Box::new).map(Sample),
            print |f, names| sample.write(f, names)
        }
    }

    DebugRecirculate = not_in_set(All) => {
        /// Sends the packet round the datapath again.
        "debug_recirc" { (DebugRecirculate), [- - 255] () }
    }

    DebugSlow = not_in_set(All) => {
        /// Keeps the packet's treatment out of the caches.
        "debug_slow" { (DebugSlow), [- - 254] () }
    }

    Note(bytes: Box<[u8]>) = not_in_set(Nothing) => {
        /// Does nothing.
        "note:HEX" {
            (Note(bytes)),
            parse |it| parse_bytes(it.text, "`note' argument").map(Note),
            print |f, _| write!(f, "note:{}", dotted(bytes))
        }
    }

    Exit = not_in_set(Nothing) => {
        /// Ends all action lists; the action set still runs.
        "exit" { (Exit), [- - 17] () }
    }

    Meter(id: u32) = in_set(Stage::Set, Nothing) => {
        /// Drops or remarks the packets that exceed a meter.
        "meter:N" { (Meter(id)), [- 29 -] (id: decimal(4)) }
    }

    ClearActions = in_set(Stage::Set, Nothing) => {
        /// Empties the action set.
        "clear_actions" { (ClearActions), [- - -] () }
    }

    WriteActions(actions: Box<[Action]>) = in_set(Stage::Set, Nothing).holds(actions) => {
        /// Adds actions to the action set.
        "write_actions(ACTIONS)" {
            (WriteActions(actions)),
            parse |it| parse_within(it.text, it.names, it.depth).map(WriteActions),
            print |f, names| write!(f, "write_actions({})", ActionsText(actions, names))
        }
    }

    WriteMetadata { value: u64, mask: u64 } = in_set(Stage::Set, Nothing) => {
        /// Writes the `metadata` field.
        "write_metadata:N[/MASK]" {
            (WriteMetadata { value, mask }),
            [- - 22] (value: hex(8).after_zeros(6), mask: hex(8)),
            parse parse_write_metadata,
            print |f, _| write_metadata(f, *value, *mask)
        }
    }

    GotoTable(table: u8) = in_set(Stage::Set, All) => {
        /// Carries on in a later table.
        "goto_table:TABLE" { (GotoTable(table)), [- - -] (table: TABLE) }
    }
}
