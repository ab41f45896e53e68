//! `netdev-dummy/*`: injecting frames and changing links.

use std::net::IpAddr;
use std::sync::Arc;

use flow::PortNo;
use flow::text::{parse_hex_bytes, parse_hex_dump};
use netdev::{Dummy, Netdev, Setting};
use packet::Packet;
use packet::layout::ETH_HEADER;
use runtime::unixctl::{Commands, MANY};
use switch::{BridgeId, SharedSwitch};

use crate::apply::Applier;
use crate::main_loop::MainLoop;

const SHORTEST_FRAME: usize = 60;

pub fn register(commands: &Commands, switch: &SharedSwitch, main_loop: &MainLoop) {
    let own = switch.clone();
    let usage = "name [--qid queue_id] packet|flow [--len packet_len]";
    commands
        .add_async("netdev-dummy/receive", usage, 2..=MANY, move |args| receive(own.clone(), args));
    for (name, usage, ipv6) in [
        ("netdev-dummy/ip4addr", "netdev ipaddr/mask-prefix-len", false),
        ("netdev-dummy/ip6addr", "netdev ip6addr", true),
    ] {
        let own = switch.clone();
        commands.add(name, usage, 2..=2, move |args| add_address(&own, args, ipv6));
    }
    let own = switch.clone();
    commands.add("netdev-dummy/conn-state", "[netdev]", 0..=1, move |args| {
        Ok(connection_states(&own, args.first()))
    });
    let own = main_loop.clone();
    commands.add_async("dpif-dummy/change-port-number", "dp port new-number", 3..=3, move |args| {
        own.clone().call(move |vswitch| {
            let Applier { running, interfaces, .. } = &mut vswitch.applier;
            interfaces.renumber(running, &args[1], &args[2])
        })
    });
    let (own, main_loop) = (switch.clone(), main_loop.clone());
    commands.add_async("netdev-dummy/set-admin-state", "[netdev] up|down", 1..=2, move |args| {
        set_admin_state(own.clone(), main_loop.clone(), args)
    });
}

/// The dummy port called `name`, or all of them.
fn dummies(
    switch: &SharedSwitch,
    name: Option<&String>,
) -> Vec<(BridgeId, PortNo, Arc<dyn Netdev>)> {
    let switch = switch.borrow();
    let ports = switch.bridges().flat_map(|bridge| bridge.ports().map(|port| (bridge.id(), port)));
    ports
        .filter(|(_, port)| name.is_none_or(|name| *name == port.desc.name))
        .filter(|(_, port)| Dummy::of(&*port.device).is_some())
        .map(|(bridge, port)| (bridge, port.desc.number, Arc::clone(&port.device)))
        .collect()
}

fn connection_states(switch: &SharedSwitch, name: Option<&String>) -> String {
    let line = |device: &dyn Netdev| {
        let state = match Dummy::of(device).and_then(Dummy::is_connected) {
            Some(true) => "connected",
            Some(false) => "disconnected",
            None => "unknown",
        };
        format!("{}: {state}\n", device.name())
    };
    dummies(switch, name).iter().map(|(.., device)| line(&**device)).collect()
}

fn add_address(switch: &SharedSwitch, args: &[String], ipv6: bool) -> Result<&'static str, String> {
    let (.., device) = dummies(switch, args.first()).pop().ok_or("Unknown Dummy Interface")?;
    let prefix = args[1].parse::<tunnel::Prefix>().ok().filter(|it| it.address.is_ipv6() == ipv6);
    let prefix = prefix.ok_or_else(|| format!("{}: invalid IP address", args[1]))?;
    if let (Some(dummy), IpAddr::V4(address)) = (Dummy::of(&*device), prefix.address) {
        dummy.add_address(address);
    }
    switch.borrow_mut().add_dummy_address(&args[0], prefix);
    Ok("OK")
}

async fn receive(switch: SharedSwitch, args: Vec<String>) -> Result<(), String> {
    let found = dummies(&switch, args.first());
    let dummy = found
        .first()
        .and_then(|(.., device)| Dummy::of(&**device))
        .ok_or("no such dummy netdev")?;
    let (queue, frames) = match &args[1..] {
        [option, queue, rest @ ..] if option == "--qid" => {
            (queue.parse().or(Err("bad rx queue id."))?, rest)
        }
        frames => (0, frames),
    };
    dummy.inject(queue, parse_packets(frames)?).map_err(|error| error.to_string())?;
    switch::settle(&switch).await;
    Ok(())
}

/// Each packet is in hexadecimal, or is a datapath flow that `--len N` may follow.
fn parse_packets(mut args: &[String]) -> Result<Vec<Packet>, String> {
    let mut packets = Vec::new();
    while let Some((text, rest)) = args.split_first() {
        args = rest;
        let bytes = parse_hex_bytes(text).or_else(|| parse_hex_dump(text));
        let frame = match bytes.filter(|frame| frame.len() >= ETH_HEADER) {
            Some(frame) => frame,
            None => packet::compose(&odp::parse_key(text)?, take_len(&mut args)?),
        };
        packets.push(Packet::from_slice(&frame).map_err(|reason| reason.to_string())?);
    }
    Ok(packets)
}

fn take_len(args: &mut &[String]) -> Result<Option<usize>, String> {
    let Some(([option, len], rest)) = args.split_first_chunk() else { return Ok(None) };
    if option != "--len" {
        return Ok(None);
    }
    *args = rest;
    match len.parse().unwrap_or(0) {
        ..SHORTEST_FRAME => Err("too small packet len".into()),
        len if len > u16::MAX.into() => Err("too large packet len".into()),
        len => Ok(Some(len)),
    }
}

async fn set_admin_state(
    switch: SharedSwitch,
    main_loop: MainLoop,
    mut args: Vec<String>,
) -> Result<&'static str, String> {
    let up = match args.pop().unwrap_or_default().to_lowercase().as_str() {
        "up" => true,
        "down" => false,
        _ => return Err("Invalid Admin State".into()),
    };
    let ports = dummies(&switch, args.first());
    if ports.is_empty() && !args.is_empty() {
        return Err("Unknown Dummy Interface".into());
    }
    for (bridge, number, device) in ports {
        device.set(Setting::AdminUp(up)).map_err(|error| error.to_string())?;
        if let Some(mut bridge) = switch.borrow_mut().bridge_mut(bridge) {
            bridge.ports_mut().refresh_port(number);
        }
    }
    main_loop.write_status().await;
    Ok("OK")
}
