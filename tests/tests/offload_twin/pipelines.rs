//! Random rules, over the values that random frames have.

use fastrand::Rng;

use super::frames::{NARROW, PORTS, one_in, pick};

/// The last table that has random rules. The next one acts on the result of `check_pkt_larger`.
const LAST_TABLE: u8 = 2;
const RULES_PER_TABLE: u16 = 12;

/// What the rules may use besides headers.
pub struct Vocabulary<'a> {
    /// Actions that send a packet.
    pub outputs: &'a [&'a str],
    /// Terms that any rule may have, one at a time.
    pub terms: &'a [&'a str],
    /// Whether rules push tags.
    pub pushes_tags: bool,
}

/// What a rule knows of its packets, and so may match and edit.
#[derive(Clone, Copy)]
pub struct Kind {
    /// Such as `tcp6`; empty for any frame.
    pub name: &'static str,
    pub is_tagged: bool,
}

impl Kind {
    fn is_ip(self) -> bool {
        !matches!(self.name, "" | "arp")
    }

    fn is_ipv6(self) -> bool {
        self.name.ends_with('6')
    }

    /// The prefix of the names of its port fields.
    fn transport(self) -> Option<&'static str> {
        ["tcp", "udp", "sctp"].into_iter().find(|it| self.name.starts_with(it))
    }

    /// A field with a value for it. `is_edit` leaves out those that cannot be set.
    fn field(self, rng: &mut Rng, is_edit: bool) -> (String, String) {
        let (side, host) = (pick(rng, &["src", "dst"]), rng.u8(1..=4));
        let mut fields = Vec::new();
        let mut offer = |name: &str, value: String, masks: &[&str]| {
            fields.push((name.to_owned(), value + pick(rng, masks)))
        };
        offer(
            &format!("eth_{side}"),
            format!("02:00:00:00:00:0{host}"),
            &["", "/02:00:00:00:00:05"],
        );
        if self.is_tagged {
            offer("vlan_vid", (0x1005 + u16::from(host % 2)).to_string(), &[""]);
            offer("vlan_pcp", (host % 2 * 5).to_string(), &[""]);
        }
        if self.is_ipv6() {
            offer(&format!("ipv6_{side}"), format!("2001:2::{host}"), &["", "/ffff:ffff::6"]);
            offer("ipv6_label", (host % 3).to_string(), &["", "/3"]);
        } else if self.is_ip() {
            offer(&format!("ip_{side}"), format!("198.18.0.{host}"), &["", "/31", "/255.255.0.5"]);
        }
        if self.is_ip() {
            offer("ip_dscp", (host % 2 * 8).to_string(), &[""]);
            offer("ip_ecn", (host % 2).to_string(), &[""]);
            offer("nw_ttl", (host % 2 * 62 + 2).to_string(), &[""]);
        }
        if let Some(transport) = self.transport() {
            let port = PORTS[usize::from(host) - 1];
            offer(&format!("{transport}_{side}"), port.to_string(), &[""]);
            offer(&format!("{transport}_{side}"), (port & 0x41).to_string(), &["/0x41"]);
        }
        match self.name {
            "icmp" => offer("icmp_type", (host % 2 * 8).to_string(), &[""]),
            "icmp6" => offer("icmpv6_code", (host % 2).to_string(), &[""]),
            "arp" => {
                offer("arp_op", (host % 2 + 1).to_string(), &[""]);
                offer("arp_tpa", format!("198.18.0.{host}"), &["", "/31"]);
                offer("arp_sha", format!("02:00:00:00:00:0{host}"), &[""]);
            }
            "tcp" | "tcp6" if !is_edit => offer("tcp_flags", "0x10".into(), &["", "/0x12"]),
            "ip" | "ipv6" if !is_edit => {
                let which = ["no", "yes", "first", "later"][usize::from(host) - 1];
                offer("ip_frag", which.into(), &[""])
            }
            _ => {}
        }
        pick(rng, &fields)
    }

    /// Up to three actions that set fields, each followed by a comma.
    pub fn edits(self, rng: &mut Rng) -> String {
        let edit = |rng: &mut Rng| match self.field(rng, true) {
            _ if self.is_ip() && one_in(rng, 8) => "dec_ttl,".to_owned(),
            (name, value) => format!("set_field:{value}->{name},"),
        };
        (0..rng.u8(..=3)).map(|_| edit(rng)).collect()
    }
}

impl Vocabulary<'_> {
    /// Group 1 sends, and group 2 goes on to the last table.
    pub fn groups(&self, rng: &mut Rng) -> Vec<String> {
        let mut bucket = |then: Option<&str>| {
            let then = then.unwrap_or_else(|| pick(rng, self.outputs));
            format!(",bucket=actions={}{then}", Kind { name: "", is_tagged: false }.edits(rng))
        };
        let onward = format!("resubmit(,{LAST_TABLE})");
        let group = |(id, then)| {
            format!("group_id={id},type=select{}", String::from_iter((0..3).map(|_| bucket(then))))
        };
        [(1, None), (2, Some(&*onward))].map(group).into()
    }

    pub fn rules(&self, rng: &mut Rng) -> Vec<String> {
        let mut rules = Vec::new();
        for table in 0..=LAST_TABLE {
            for priority in 0..RULES_PER_TABLE {
                rules.push(format!(
                    "table={table},priority={priority},{}",
                    self.rule(rng, table, priority)
                ));
            }
        }
        for is_larger in 0..2 {
            let output = pick(rng, self.outputs);
            rules.push(format!("table={},reg0={is_larger},actions={output}", LAST_TABLE + 1));
        }
        rules
    }

    /// The lowest rules are wide, so that few packets find none.
    fn rule(&self, rng: &mut Rng, table: u8, priority: u16) -> String {
        const NAMES: [&str; 14] = [
            "", "arp", "ip", "ip", "ipv6", "tcp", "tcp", "tcp6", "udp", "udp", "udp6", "icmp",
            "icmp6", "sctp",
        ];
        let wide = ["", "ip", "ipv6", "udp"].get(usize::from(priority)).copied();
        let name = wide.unwrap_or_else(|| pick(rng, &NAMES));
        let kind = Kind { name, is_tagged: wide.is_none() && one_in(rng, 3) };
        let mut terms = std::collections::BTreeMap::new();
        if wide.is_none() {
            terms.extend((0..rng.u8(..=2)).map(|_| kind.field(rng, false)));
            terms.extend(
                one_in(rng, 3)
                    .then(|| pick(rng, self.terms).split_once('=').unwrap())
                    .map(|(name, value)| (name.to_owned(), value.to_owned())),
            );
        }
        let tagged = if kind.is_tagged { "vlan_tci=0x1000/0x1000," } else { "" };
        let terms = String::from_iter(terms.iter().map(|(name, value)| format!("{name}={value},")));
        let ending = self.ending(rng, table, wide.is_some());
        let actions = match ending.as_str() {
            "drop" => ending,
            _ => format!("{}{}{ending}", kind.edits(rng), self.tag_actions(rng, kind)),
        };
        format!("{name},{tagged}{terms}actions={actions}")
    }

    fn tag_actions(&self, rng: &mut Rng, kind: Kind) -> String {
        let pop = if kind.is_tagged && rng.bool() { "pop_vlan," } else { "" };
        let push =
            format!("push_vlan:{},set_field:0x1006->vlan_vid,", pick(rng, &["0x8100", "0x88a8"]));
        format!("{pop}{}", if self.pushes_tags && one_in(rng, 7) { &push } else { "" })
    }

    fn ending(&self, rng: &mut Rng, table: u8, must_send: bool) -> String {
        let output = pick(rng, self.outputs);
        let limit = pick(rng, &[14, 214, NARROW + 14]);
        match rng.u8(..16) {
            0 if !must_send => "drop".into(),
            1 if !must_send => format!("{output},{}", pick(rng, self.outputs)),
            2 => "group:1".into(),
            3 | 4 => format!("check_pkt_larger({limit})->reg0[0],resubmit(,{})", LAST_TABLE + 1),
            5 | 6 if table < LAST_TABLE => "group:2".into(),
            7..=12 if table < LAST_TABLE => format!("resubmit(,{})", table + 1),
            _ => output.into(),
        }
    }
}
