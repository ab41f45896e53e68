//! `dpctl/ipf-*`: the reassembly of IP fragments.

use conntrack::{Conntrack, MAX_FRAGMENTS, MIN_FRAGMENT_FLOOR};
use flow::text::parse_integer;

use super::conntrack::{Handler, Listing, add_setting, enabling, invalid};
use crate::appctl::registry::{Answer, Registry};

pub(super) fn register(registry: &Registry) {
    let add =
        |name, usage, most, handler: Handler| add_setting(registry, name, usage, most, handler);
    add("dpctl/ipf-set-enabled", "[dp] v4|v6", 1, |ct, args| reassemble(ct, args, true));
    add("dpctl/ipf-set-disabled", "[dp] v4|v6", 1, |ct, args| reassemble(ct, args, false));
    add("dpctl/ipf-set-min-frag", "[dp] v4|v6 minfragment", 2, set_min_fragment);
    add("dpctl/ipf-set-max-nfrags", "[dp] maxfrags", 1, set_max_fragments);
    registry.add("dpctl/ipf-get-status", "[dp] [-m]", 0..=2, |switch, args| {
        Ok(fragment_status(switch.datapath().conntrack(), Listing::parse(args)?.verbose))
    });
}

fn refused(problem: &str) -> String {
    format!("ovs-vswitchd: {problem} (Operation not permitted)")
}

fn family(args: &[String]) -> Result<usize, String> {
    let family =
        ["v4", "v6"].into_iter().position(|name| args.first().is_some_and(|word| word == name));
    family.ok_or_else(|| invalid("parameter missing: 'v4' for IPv4 or 'v6' for IPv6"))
}

fn reassemble(conntrack: &Conntrack, args: &[String], on: bool) -> Answer {
    let family = family(args)?;
    conntrack.fragments.configure(|settings| settings.enabled[family] = on);
    Ok(format!("{} fragmentation reassembly successful", enabling(on)))
}

fn set_min_fragment(conntrack: &Conntrack, args: &[String]) -> Answer {
    let family = family(args)?;
    match args.get(1).and_then(|word| parse_integer(word)) {
        None => return Err(invalid("parameter missing for minimum fragment size")),
        Some(1..MIN_FRAGMENT_FLOOR) => {
            return Err(refused("requested minimum fragment size too small; see documentation"));
        }
        Some(size) => conntrack.fragments.configure(|settings| settings.min_size[family] = size),
    }
    Ok("setting minimum fragment size successful".to_owned())
}

fn set_max_fragments(conntrack: &Conntrack, args: &[String]) -> Answer {
    match args.first().and_then(|word| parse_integer(word)) {
        None => return Err(invalid("parameter missing for maximum fragments")),
        Some(max @ ..=MAX_FRAGMENTS) => {
            conntrack.fragments.configure(|settings| settings.max_fragments = max)
        }
        Some(_) => return Err(refused("setting maximum fragments failed")),
    }
    Ok("setting maximum fragments successful".to_owned())
}

fn fragment_status(conntrack: &Conntrack, verbose: bool) -> String {
    let (settings, datagrams) = (conntrack.fragments.settings(), conntrack.fragments.datagrams());
    let mut lines = vec!["Fragmentation Module Status".to_owned(), "-".repeat(27)];
    lines.extend(
        [4, 6]
            .into_iter()
            .zip(settings.enabled)
            .map(|(v, on)| format!("v{v} enabled: {}", u8::from(on))),
    );
    lines.push(format!("max num frags (v4/v6): {}", settings.max_fragments));
    lines.push(format!(
        "num frag: {}",
        datagrams.iter().map(|datagram| datagram.fragments).sum::<usize>()
    ));
    for ((v, size), counts) in
        [4, 6].into_iter().zip(settings.min_size).zip(conntrack.fragments.counts())
    {
        lines.push(format!("min v{v} frag size: {size}"));
        let outcomes = [
            ("accepted", counts.accepted),
            ("completed", counts.completed),
            ("expired", counts.expired),
            ("too small", counts.too_small),
            ("overlapped", counts.overlapped),
            ("purged", counts.purged),
        ];
        lines.extend(outcomes.map(|(outcome, count)| format!("v{v} frags {outcome}: {count}")));
    }
    let mut text: String = lines.iter().map(|line| format!("        {line}\n")).collect();
    if verbose {
        text += "\n        Fragment Lists:\n\n";
        text.extend(datagrams.iter().map(datagram_line));
    }
    text
}

fn datagram_line(datagram: &conntrack::Datagram) -> String {
    let conntrack::Datagram { tuple, id, fragments, .. } = datagram;
    let state = match (datagram.has_first, datagram.has_last) {
        (true, true) => "first/last frag",
        (true, false) => "first frag",
        (false, true) => "last frag",
        (false, false) => "other frag",
    };
    format!(
        "(src={},dst={},recirc_id=0,ip_id={id},dl_type={:#x},zone={},nw_proto={},num_fragments={fragments},state={state})\n",
        tuple.ip(tuple.source),
        tuple.ip(tuple.destination),
        if tuple.ipv6 { 0x86dd } else { 0x800 },
        tuple.zone,
        tuple.protocol,
    )
}
