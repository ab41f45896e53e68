//! Prints the actions that OVS spells `userspace(...)`: to controllers, protocols and exporters.

use std::fmt::{self, Display, Formatter};

use flow::text::Hex;
use megaflow::sample::{Egress, ExportProtocol, Point, Probability, Role, Sample};
use megaflow::{Action, PuntCause};
use pipeline::packet_in::Cookie;

fn userspace(cookie: impl Display) -> impl Display {
    fmt::from_fn(move |f| write!(f, "userspace(pid=0,{cookie})"))
}

pub(crate) fn write_controller(f: &mut Formatter, cookie: &[u8]) -> fmt::Result {
    let Some((cookie, [_, continuation, _])) = Cookie::decode(cookie) else {
        return userspace("").fmt(f);
    };
    let Cookie { reason, rule_cookie, controller, max_len, .. } = cookie;
    let (rule_cookie, pauses) = (Hex(rule_cookie), u8::from(!continuation.is_empty()));
    userspace(format_args!(
        "controller(reason={reason},dont_send=0,continuation={pauses},recirc_id=0,\
         rule_cookie={rule_cookie},controller_id={controller},max_len={max_len})"
    ))
    .fmt(f)
}

pub(crate) fn write_punt(f: &mut Formatter, cause: PuntCause) -> fmt::Result {
    let protocol = match cause {
        PuntCause::Bfd => "bfd",
        PuntCause::Cfm => "cfm",
        PuntCause::Lacp => "lacp",
        PuntCause::Lldp => "lldp",
        PuntCause::Stp => "stp",
        PuntCause::Snooping { .. } => "snooping",
    };
    userspace(format_args!("slow_path({protocol})")).fmt(f)
}

/// Why OVS would have userspace handle every packet of a flow with these actions.
pub fn slow_path_reason(actions: &[Action], has_debug_slow: bool) -> Option<&'static str> {
    let punted = actions.iter().rev().find_map(|action| match action {
        Action::Clone(actions) => slow_path_reason(actions, false),
        Action::Punt { cause: PuntCause::Bfd, .. } => Some("Consists of BFD packets"),
        Action::Punt { cause: PuntCause::Cfm, .. } => Some("Consists of CFM packets"),
        Action::Punt { cause: PuntCause::Lacp, .. } => Some("Consists of LACP packets"),
        Action::Punt { cause: PuntCause::Lldp, .. } => Some("Consists of LLDP packets"),
        Action::Punt { cause: PuntCause::Stp, .. } => Some("Consists of STP packets"),
        _ => None,
    });
    punted.or(has_debug_slow.then_some("Uses action(s) not supported by datapath"))
}

pub(crate) fn write_sample(f: &mut Formatter, sample: &Sample) -> fmt::Result {
    let action = userspace(match sample.protocol {
        ExportProtocol::SFlow => sflow(&sample.point),
        ExportProtocol::NetFlow => {
            format!("netflow(output={})", sample.point.netflow_interfaces()[1])
        }
        ExportProtocol::Ipfix => ipfix(&sample.point),
    });
    if sample.probability == Probability::CERTAIN {
        return action.fmt(f);
    }
    let percent = 100.0 * f64::from(sample.probability.get()) / f64::from(u32::MAX);
    write!(f, "sample(sample={percent:.1}%,actions({action}))")
}

fn sflow(point: &Point) -> String {
    let output = match point.egress {
        Egress::Unknown => "unknown".to_owned(),
        Egress::Dropped => "drop".to_owned(),
        Egress::Port(_, port) => port.to_string(),
        Egress::Several(count) | Egress::Flood(count) => format!("{count}ports"),
    };
    format!("sFlow(vid={},pcp={},output={output})", point.tci & 0xfff, point.tci >> 13)
}

fn ipfix(at: &Point) -> String {
    let output = match (at.egress, at.role) {
        (Egress::Port(_, port), Role::Departure | Role::Action { .. }) => port.into(),
        _ => u32::MAX,
    };
    match at.role {
        Role::Action { probability, collector_set, domain, point, .. } => format!(
            "flow_sample(probability={probability},collector_set_id={collector_set},\
             obs_domain_id={domain},obs_point_id={point},output_port={output})"
        ),
        _ => format!("ipfix(output_port={output})"),
    }
}
