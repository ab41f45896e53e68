//! The arguments of `ofproto/trace`: a flow, perhaps a packet, and options.

use std::collections::VecDeque;

use flow::Field;
use flow::field::ct_state;
use flow::text::{Names, parse_flow, parse_hex_bytes, parse_hex_dump, parse_value};
use pipeline::translate::Metadata;
use switch::{Bridge, BridgeId, Switch};

use super::datapath_ports::parse_datapath_flow;
use crate::appctl::registry::{datapath_name, is_datapath_name};

#[derive(Default)]
pub(super) struct Request {
    pub described: Metadata,
    /// If the flow is in OpenFlow's terms rather than the datapath's.
    pub bridge: Option<BridgeId>,
    pub frame: Option<Vec<u8>>,
    /// What the connection tracker is to say, pass by pass.
    pub ct_states: VecDeque<u8>,
    pub shows_names: bool,
    pub is_consistent: bool,
}

impl Request {
    pub fn parse(switch: &Switch, args: &[String]) -> Result<Self, String> {
        let (mut request, mut words) = (Self::default(), Vec::new());
        let (mut generates, mut payload) = (false, None);
        let mut args = args.iter();
        while let Some(word) = args.next() {
            let mut value =
                || args.next().ok_or_else(|| format!("Missing argument for option {word}"));
            match word.strip_prefix('-').map(|name| name.trim_start_matches('-')) {
                None => words.push(word.as_str()),
                Some("generate") => generates = true,
                Some("consistent") => request.is_consistent = true,
                Some(name @ ("names" | "no-names")) => request.shows_names = name == "names",
                Some("ct-next") => request.ct_states.push_back(parse_ct_state(value()?)?),
                Some("l7") => {
                    payload =
                        Some(parse_hex_bytes(value()?).ok_or("Trailing garbage in packet data")?);
                }
                Some("l7-len") => {
                    let len = value()?.parse().ok().filter(|len| *len <= 64_000);
                    payload = Some(
                        (0..len.ok_or("--l7-len: too much L7 data")?)
                            .map(|i: u32| i as u8)
                            .collect(),
                    );
                }
                Some(_) => return Err(format!("{word}: unknown option")),
            }
        }
        request.frame = take_frame(&mut words)?;
        request.describe(switch, &words)?;
        match (&request.frame, generates, payload) {
            (Some(_), true, _) => return Err("Cannot use both a packet and --generate".to_owned()),
            (_, false, Some(_)) => return Err("--l7 and --l7-len need --generate".to_owned()),
            (_, true, payload) => {
                request.frame =
                    Some(packet::compose_with(&request.described.key, payload.as_deref()));
            }
            _ => {}
        }
        Ok(request)
    }

    fn describe(&mut self, switch: &Switch, words: &[&str]) -> Result<(), String> {
        match *words {
            [flow] => {
                let key = parse_datapath_flow(switch, flow);
                self.described.key =
                    key.map_err(|error| format!("{error} (or the bridge name was omitted)"))?;
            }
            [name, flow] => match (parse_datapath_flow(switch, flow), switch.bridge_named(name)) {
                (Ok(key), _) if answers_to(switch, name) => {
                    self.described.key = key;
                }
                (Ok(_), _) => {
                    return Err("Cannot find the datapath".to_owned());
                }
                (_, None) => return Err(format!("{name}: unknown bridge")),
                (_, Some(bridge)) => {
                    let (key, tlvs) = parse_flow(flow, &names(bridge))
                        .map_err(|error| format!("Bad openflow flow syntax: {flow}: {error}"))?;
                    (self.described, self.bridge) = (Metadata { key, tlvs }, Some(bridge.id()));
                }
            },
            _ => return Err("Must specify bridge name and flow, or a datapath flow".to_owned()),
        }
        Ok(())
    }
}

/// Takes the packet off the end of `words`, if there is one. A shell may have split a dump.
fn take_frame(words: &mut Vec<&str>) -> Result<Option<Vec<u8>>, String> {
    let dump = |at: usize| Some((at, parse_hex_dump(&words.get(at..)?.join(" "))?));
    if let Some((at, frame)) = (1..=2).find_map(dump) {
        words.truncate(at);
        return Ok(Some(frame));
    }
    let [_, .., last] = words[..] else { return Ok(None) };
    let frame = parse_hex_bytes(last).filter(|bytes| !bytes.is_empty());
    match frame {
        Some(_) => _ = words.pop(),
        None if words.len() > 2 => return Err("Trailing garbage in packet data".to_owned()),
        None => {}
    }
    Ok(frame)
}

pub(super) fn names(bridge: &Bridge) -> Names {
    let tables =
        bridge.settings().tables.iter().filter_map(|(&id, table)| Some((id, table.name.clone()?)));
    Names {
        ports: bridge.ports().map(|port| (port.desc.number, port.desc.name.clone())).collect(),
        tables: tables.collect(),
    }
}

/// A switch of dummy ports does not pose as the kernel's datapath.
fn answers_to(switch: &Switch, name: &str) -> bool {
    is_datapath_name(name)
        && !(name.ends_with("system") && datapath_name(switch).ends_with("dummy"))
}

/// Reads flags such as `trk,est`.
pub(super) fn parse_ct_state(text: &str) -> Result<u8, String> {
    use ct_state::*;
    let flags: Vec<_> = text.split([',', ' ', '|']).filter(|flag| !flag.is_empty()).collect();
    let state = parse_value(Field::CtState, &flags.join("|"), Names::NONE);
    let state = state.map_err(|error| error.0)?.0 as u8;
    let problem = match state {
        1.. if state & TRACKED == 0 => "if \"trk\" is unset, no other flags are set",
        _ if state & INVALID != 0 && state & !(TRACKED | INVALID) != 0 => {
            "when \"inv\" is set, only \"trk\" may also be set"
        }
        _ if state & NEW != 0 && state & ESTABLISHED != 0 => {
            "\"new\" and \"est\" are mutually exclusive"
        }
        _ if state & NEW != 0 && state & REPLY != 0 => "\"new\" and \"rpl\" are mutually exclusive",
        _ => return Ok(state),
    };
    Err(format!("{text}: invalid connection state: {problem}"))
}
