//! `ofproto/list-tunnels`: what each tunnel port receives and sends.

use std::net::IpAddr;

use flow::text::Hex;
use switch::Switch;
use tunnel::{Choice, Config, Inherited};

use crate::appctl::registry::{Answer, bridges_by_name};

pub(super) fn list(switch: &mut Switch, _: &[String]) -> Answer {
    let lines = bridges_by_name(switch).into_iter().flat_map(|bridge| {
        bridge.ports().filter_map(|port| {
            let tunnel = bridge.view().ports.get(&port.desc.number)?.tunnel.as_ref()?;
            let (name, number) = (&port.desc.name, tunnel.options.shared_port);
            let details = describe(&tunnel.config, number);
            Some(format!("port {number}: {name} ({}: {details})\n", port.device.kind()))
        })
    });
    Ok(lines.collect())
}

fn describe(config: &Config, datapath_port: megaflow::Port) -> String {
    let address = |address: Option<Choice<IpAddr>>| match address {
        Some(Choice::Fixed(address)) => address.to_string(),
        Some(Choice::Flow) => "flow".to_owned(),
        None => "::".to_owned(),
    };
    let key = |key, absent: &str| match key {
        Some(Choice::Fixed(key)) => Hex(key).to_string(),
        Some(Choice::Flow) => "flow".to_owned(),
        None => absent.to_owned(),
    };
    let mut text = format!(
        "{}->{}, key={}, {}, dp port={datapath_port}",
        address(config.local),
        address(Some(config.remote)),
        key(config.in_key, "0"),
        config.mode.name(),
    );
    if config.out_key != config.in_key {
        text += &format!(", out_key={}", key(config.out_key, "none"));
    }
    text += &match config.ttl {
        Inherited::Yes => ", ttl=inherit".to_owned(),
        Inherited::No(ttl) => format!(", ttl={ttl}"),
    };
    match config.tos {
        Inherited::Yes => text += ", tos=inherit",
        Inherited::No(0) => {}
        Inherited::No(tos) => text += &format!(", tos={tos:#x}"),
    }
    let flags = [(!config.dont_fragment, ", df=false"), (config.checksum, ", csum=true")];
    text.extend(flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)));
    text
}
