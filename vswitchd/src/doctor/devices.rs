//! Each device's XDP mode: the one that it is in, or the best that it could have.

use std::collections::BTreeMap;

use inspect::problems::Problem;
use netdev::capabilities::Device;
use views::text::counted;

use super::facts::{Facts, Port};
use super::finding::{Finding, Grade};

pub fn judge(facts: &Facts) -> Vec<Finding> {
    let mut ports = BTreeMap::from_iter(facts.ports.iter().map(|port| (&port.device, port)));
    let mut findings = Vec::new();
    for device in &facts.devices {
        let port = ports.remove(&device.name);
        // The switch reads its own taps directly, and has no choice for an internal port.
        if port.is_some() || !(device.is_tap || device.is_internal) || facts.is_selective {
            findings.push(judge_device(device, port));
        }
    }
    findings.extend(ports.into_values().filter(|_| !facts.is_selective).filter_map(failure));
    if findings.is_empty() {
        findings.push(Finding::ok("there is no Ethernet device to check"));
    }
    findings
}

fn failure(port: &Port) -> Option<Finding> {
    Some(Problem::of_port_error(&port.name, port.error.as_deref()?).into())
}

fn judge_device(device: &Device, port: Option<&Port>) -> Finding {
    let Device { name, driver, rx_queues, .. } = device;
    let title = format!("{name} ({driver}, {})", counted(u64::from(*rx_queues), "queue"));
    if let Some(failure) = port.and_then(failure) {
        return failure;
    }
    match port.and_then(|port| Some((port, port.xdp_mode.as_deref()?))) {
        Some((port, mode)) => judge_mode_in_use(&title, device, port, mode),
        None => judge_prospects(&title, device, port),
    }
}

const NO_NATIVE_MODE: &str = "use type=system, or a NIC whose driver has native XDP";

fn judge_mode_in_use(title: &str, device: &Device, port: &Port, mode: &str) -> Finding {
    let (text, name) = (format!("{title}: in XDP mode {mode}"), &port.name);
    let rank = |mode: &str| ["generic", "native"].iter().position(|it| *it == mode).unwrap_or(2);
    if let Some((cause, remedy)) = port.xdp_fallback.as_ref().and_then(|it| it.split_once("; ")) {
        return Finding::new(Grade::Warn, format_args!("{text}; {cause}"), remedy);
    }
    let better = device.best_xdp_mode.filter(|best| rank(best) > rank(mode));
    match better.map(|best| format!("{text}, though its driver has {best}")) {
        Some(text) if port.is_mode_forced => {
            let remedy = format!("run `vsctl remove Interface {name} options xdp-mode`");
            Finding::new(Grade::Warn, text, remedy)
        }
        Some(text) => {
            let remedy =
                "delete the port and add it again; the log then says why it is passed over";
            Finding::new(Grade::Warn, text, remedy)
        }
        None if mode == "generic" => {
            Finding::new(Grade::Warn, text + ", the slowest", NO_NATIVE_MODE)
        }
        None => Finding::ok(text),
    }
}

fn judge_prospects(title: &str, device: &Device, port: Option<&Port>) -> Finding {
    let name = &device.name;
    if device.has_xdp_program {
        let text = format_args!("{title}: another XDP program is on it, and sees frames first");
        let remedy = format_args!("stop its owner, or run `ip link set dev {name} xdp off`");
        return Finding::new(if port.is_some() { Grade::Warn } else { Grade::Note }, text, remedy);
    }
    let Some(best) = device.best_xdp_mode else {
        let text = format_args!("{title}: before Linux 6.3, drivers do not tell their XDP modes");
        return Finding::new(Grade::Note, text, "add it with type=afxdp, and read status:xdp-mode");
    };
    let usage = if port.is_some() { "a port without XDP" } else { "not a port" };
    let text = format!("{title}: {usage}; its best XDP mode is {best}");
    match port {
        _ if device.is_virtual => Finding::ok(text),
        _ if best == "generic" => Finding::new(Grade::Note, text, NO_NATIVE_MODE),
        Some(Port { name, wants_xdp: false, .. }) => {
            let remedy = format!("for speed, run `vsctl set Interface {name} type=afxdp`");
            Finding::new(Grade::Note, text, remedy)
        }
        _ => Finding::ok(text),
    }
}
