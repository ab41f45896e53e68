//! `appctl` under the name `conntrack`. Agents end a guest's connections with `conntrack -D`, which asks Linux.
//! This ends them in the switch too, and then becomes the real program, with the same arguments.

use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use clap::Parser;
use runtime::{dirs, fatal, pidfile};

use crate::daemon::{self, Daemon};

/// How long the switch may hold the real program up.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// The part of conntrack(8)'s syntax that can be said of the switch's connections.
#[derive(Parser)]
#[command(disable_help_flag = true, args_override_self = true)]
struct Deletion {
    #[arg(short = 'D', long)]
    delete: bool,
    #[arg(short = 'F', long)]
    flush: bool,
    #[arg(value_parser = ["conntrack"])]
    table: Option<String>,
    #[arg(short = 'w', long)]
    zone: Option<u16>,
    #[arg(short, long, value_parser = ["ipv4", "ipv6"])]
    family: Option<String>,
    #[arg(short, long, alias = "protonum", value_parser = protocol)]
    proto: Option<u8>,
    #[arg(short, long)]
    mark: Option<String>,
    #[arg(short, long, alias = "orig-src")]
    src: Option<IpAddr>,
    #[arg(short, long, alias = "orig-dst")]
    dst: Option<IpAddr>,
    #[arg(short, long)]
    reply_src: Option<IpAddr>,
    #[arg(short = 'q', long)]
    reply_dst: Option<IpAddr>,
    #[arg(long, alias = "orig-port-src")]
    sport: Option<u16>,
    #[arg(long, alias = "orig-port-dst")]
    dport: Option<u16>,
    #[arg(long)]
    reply_port_src: Option<u16>,
    #[arg(long)]
    reply_port_dst: Option<u16>,
    #[arg(long)]
    icmp_type: Option<u8>,
    #[arg(long)]
    icmp_code: Option<u8>,
    #[arg(long)]
    icmp_id: Option<u16>,
}

fn protocol(name: &str) -> Result<u8, String> {
    Ok(match name.to_lowercase().as_str() {
        "icmp" => 1,
        "tcp" => 6,
        "udp" => 17,
        "dccp" => 33,
        "gre" => 47,
        "icmpv6" | "ipv6-icmp" => 58,
        "sctp" => 132,
        "udplite" => 136,
        number => number.parse().ok().filter(|it| *it > 0).ok_or("not a known protocol")?,
    })
}

fn tuple(addresses: [Option<IpAddr>; 2], numbers: &[(&str, Option<u16>)]) -> String {
    let addresses = ["src", "dst"].into_iter().zip(addresses).filter_map(|(end, address)| {
        address.map(|it| format!("ct_{}_{end}={it}", if it.is_ipv4() { "nw" } else { "ipv6" }))
    });
    let numbers = numbers.iter().filter_map(|(name, value)| Some(format!("{name}={}", (*value)?)));
    Vec::from_iter(addresses.chain(numbers)).join(",")
}

impl Deletion {
    /// Those of `dpctl/flush-conntrack`.
    fn arguments(&self) -> Result<Vec<String>, String> {
        let addresses = [self.src, self.dst, self.reply_src, self.reply_dst];
        let ports =
            [self.sport, self.dport, self.reply_port_src, self.reply_port_dst, self.icmp_id];
        if self.family.is_some() && addresses.iter().all(Option::is_none) {
            return Err("a family counts only together with an address".into());
        }
        if ports.contains(&Some(0)) || addresses.iter().flatten().any(IpAddr::is_unspecified) {
            return Err("it would take an address or a port of zero for any".into());
        }
        // A whole tuple that stands alone would mean either direction, and zone 0. So the reply is given too,
        // as from any address.
        let any = self
            .src
            .map(|it| if it.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0_u8; 16]) });
        let original = [
            ("ct_nw_proto", self.proto.map(Into::into)),
            ("ct_tp_src", self.sport),
            ("ct_tp_dst", self.dport),
            ("icmp_type", self.icmp_type.map(Into::into)),
            ("icmp_code", self.icmp_code.map(Into::into)),
            ("icmp_id", self.icmp_id),
        ];
        let reply = [("ct_tp_src", self.reply_port_src), ("ct_tp_dst", self.reply_port_dst)];
        let mut words = Vec::from_iter(self.zone.map(|zone| format!("zone={zone}")));
        words.extend(self.mark.iter().map(|mark| format!("mark={mark}")));
        words.push(tuple([self.src, self.dst], &original));
        words.push(tuple([self.reply_src.or(any), self.reply_dst], &reply));
        Ok(words)
    }
}

/// Whether a switch runs in this network namespace. A router's namespace has connections of its own.
fn is_beside_switch() -> bool {
    let namespace = |process: String| fs::read_link(format!("/proc/{process}/ns/net")).ok();
    let pid = pidfile::owner(&dirs::run().join(format!("{}.pid", daemon::NAME)));
    let theirs = pid.ok().and_then(|pid| namespace(pid.to_string()));
    theirs.is_some() && theirs == namespace("self".into())
}

async fn delete() -> Result<(), String> {
    let deletion = Deletion::try_parse().map_err(|error| {
        error.to_string().lines().next().unwrap_or_default().replace("error: ", "")
    })?;
    let words = deletion.arguments()?;
    let flush = async { Daemon::connect().await?.call("dpctl/flush-conntrack", &words).await };
    tokio::time::timeout(TIMEOUT, flush).await.or(Err("the switch does not answer"))?.map(drop)
}

/// The program of this name that is not this one. A package that diverts it adds `.distrib`.
fn real_program() -> Option<PathBuf> {
    let identity = |path: &PathBuf| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
    let (own, path) =
        (identity(&env::current_exe().ok()?), env::var_os("PATH").unwrap_or_default());
    let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    let mut candidates =
        folders.flat_map(|it| ["conntrack", "conntrack.distrib"].map(|name| it.join(name)));
    candidates.find(|path| path.is_absolute() && identity(path).is_some_and(|it| Some(it) != own))
}

pub async fn run() -> ! {
    let has = |words: &[&str]| env::args_os().skip(1).any(|arg| words.iter().any(|it| arg == *it));
    let deletes = has(&["-D", "--delete", "-F", "--flush"]) && !has(&["expect"]);
    if deletes
        && is_beside_switch()
        && let Err(error) = delete().await
    {
        runtime::print_message(format_args!("the switch keeps its connections: {error}"));
    }
    let program = real_program().unwrap_or_else(|| fatal("Linux's conntrack is not installed"));
    let error = Command::new(&program).arg0("conntrack").args(env::args_os().skip(1)).exec();
    fatal(format_args!("{}: {error}", program.display()))
}
