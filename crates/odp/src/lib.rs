//! The text of datapath keys and actions, as `dpctl/dump-flows` shows them, and of `ofproto/trace`.
//!
//! OVS calls the syntax of keys and actions ODP. Much of it names parts of OVS that Turnout lacks, as in
//! `userspace(pid=0,...)`. All such output is made here, from plain data, so that neither
//! translation nor the datapath knows of it.
#![forbid(unsafe_code)]

mod actions;
mod edits;
mod headers;
mod matches;
mod parse;
mod trace;
mod trace_events;
mod tunnel_headers;
mod userspace;

pub use actions::ActionsText;
pub use matches::{MatchText, PortNames, tunnel_text};
pub use parse::parse_key;
pub use trace::TraceText;
pub use trace_events::{Style, describe as describe_event};

#[cfg(test)]
mod tests {
    use flow::{Key, Match};

    use super::*;

    #[test]
    fn keys_print_as_they_were_written() {
        let link = "recirc_id(0),in_port(7),packet_type(ns=0,id=0),eth(src=50:54:00:00:00:05,dst=50:54:00:00:00:07)";
        for rest in [
            "eth_type(0x0800),ipv4(src=1.1.1.1,dst=2.2.2.2,proto=6,tos=0x4,ttl=64,frag=no),tcp(src=8,dst=9),tcp_flags(0x12)",
            "eth_type(0x8100),vlan(vid=3,pcp=1),encap(eth_type(0x8847),mpls(label=20,tc=1,ttl=9,bos=1))",
            "eth_type(0x86dd),ipv6(src=::1,dst=fe80::2,label=0x5,proto=58,tclass=0,hlimit=255,frag=first),icmpv6(type=128,code=0)",
            "eth_type(0x0806),arp(sip=10.0.0.1,tip=10.0.0.2,op=1,sha=00:00:00:00:00:01,tha=00:00:00:00:00:00)",
        ] {
            let text = format!("{link},{rest}");
            let mut mask = !Key::ZERO;
            [
                flow::slot::DP_HASH,
                flow::slot::PKT_MARK,
                flow::slot::SKB_PRIORITY,
                flow::slot::IPV6_EXTHDR,
            ]
            .into_iter()
            .for_each(|slot| mask.set(slot, 0u8));
            mask.words[flow::Block::Conntrack.words().start..].fill(0);
            [flow::slot::CT_STATE, flow::slot::CT_ZONE, flow::slot::CT_NW_PROTO]
                .into_iter()
                .for_each(|slot| mask.set(slot, 0u8));
            let matching = Match::new(&parse_key(&text).unwrap(), &mask);
            assert_eq!(MatchText(&matching, &PortNames::new()).to_string(), text);
        }
    }

    #[test]
    fn flags_are_read_in_both_forms() {
        let key = parse_key("tunnel(dst=1.1.1.1,flags(df|key)),ct_state(+new-est+trk)").unwrap();
        let text = MatchText(&Match::new(&key, &key), &PortNames::new()).to_string();
        assert!(text.contains("flags(+df+key)),ct_state(+new+trk)"), "{text}");
    }

    #[test]
    fn errors_say_where() {
        assert_eq!(
            parse_key("in_port(1),ipv4(colour=red)").unwrap_err(),
            "syntax error at ipv4(colour=red)"
        );
        assert_eq!(
            parse_key("ipv4(src=1.2.3.4/0.0.0.0,ttl=9/0)"),
            parse_key("ipv4(src=1.2.3.4,ttl=9)")
        );
        assert!(parse_key(&"encap(".repeat(10_000)).is_err());
    }
}
