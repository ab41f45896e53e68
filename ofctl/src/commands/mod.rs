//! The one declaration of every command.

mod help;

use openflow::{FlowCommand, GroupCommand, Message, MeterCommand, TlvCommand, Version};

use crate::context::Context;
use crate::options::{Format, Options};
use crate::{
    Result, captures, changes, compare, dumps, echoes, encodings, monitor, offline, settings,
};

#[derive(PartialEq, Eq)]
enum Kind {
    /// Prints what a switch holds, as text or as JSON.
    Dump,
    Read,
    Write,
}

pub struct Command {
    /// The name and the arguments. Optional ones are in brackets, and `...` allows more.
    pub usage: &'static str,
    summary: &'static str,
    kind: Kind,
    pub run: Run,
}

type Run = fn(&Context, &[String]) -> Result;

const fn dump(usage: &'static str, summary: &'static str, run: Run) -> Command {
    Command { usage, summary, kind: Kind::Dump, run }
}

const fn reads(usage: &'static str, summary: &'static str, run: Run) -> Command {
    Command { usage, summary, kind: Kind::Read, run }
}

const fn writes(usage: &'static str, summary: &'static str, run: Run) -> Command {
    Command { usage, summary, kind: Kind::Write, run }
}

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    dump("show SWITCH", "print features, ports and configuration", dumps::show),
    dump("dump-desc SWITCH", "print the switch's description", |c, a| dumps::plain(c, a, Message::DescRequest)),
    dump("dump-tables SWITCH", "print table statistics", |c, a| dumps::plain(c, a, Message::TableStatsRequest)),
    dump("dump-table-features SWITCH", "print what each table can do", dumps::table_features),
    dump("dump-table-desc SWITCH", "print table settings", |c, a| dumps::plain(c, a, Message::TableDescRequest)),
    writes("mod-table SWITCH TABLE SETTING", "set a table's miss behaviour, name, eviction or vacancy", settings::mod_table),
    dump("get-frags SWITCH", "print how fragments are handled", settings::get_frags),
    writes("set-frags SWITCH MODE", "handle fragments as normal, drop or nx-match", settings::set_frags),

    dump("dump-ports SWITCH [PORT]", "print port counters", |c, a| dumps::ports(c, a, Message::PortStatsRequest)),
    dump("dump-ports-desc SWITCH [PORT]", "print port descriptions", |c, a| dumps::ports(c, a, Message::PortDescRequest)),
    writes("mod-port SWITCH PORT SETTING", "set up, down, or [no-]receive, forward, flood...", settings::mod_port),
    dump("queue-stats SWITCH [PORT] [QUEUE]", "print queue counters", dumps::queue_stats),
    dump("queue-get-config SWITCH [PORT] [QUEUE]", "print queue settings", dumps::queue_config),

    dump("dump-flows SWITCH [FLOW]", "print rules", dumps::flows),
    dump("dump-aggregate SWITCH [FLOW]", "print the total counters of rules", dumps::aggregate),
    reads("graph SWITCH [FLOW]", "draw the pipeline and its packet counts for Graphviz", crate::graph::print),
    writes("add-flow SWITCH FLOW", "add a rule", |c, a| changes::flows(c, a, FlowCommand::Add)),
    writes("add-flows SWITCH FILE", "add, modify or delete the rules in FILE", changes::flow_file),
    writes("mod-flows SWITCH FLOW", "change the actions of rules", |c, a| changes::flows(c, a, FlowCommand::Modify)),
    writes("del-flows SWITCH [FLOW]", "delete rules", |c, a| changes::flows(c, a, FlowCommand::Delete)),
    writes("replace-flows SWITCH FILE", "make the rules equal to those in FILE", compare::replace),
    reads("diff-flows SOURCE SOURCE", "compare the rules of switches or files", compare::diff),
    writes("bundle SWITCH FILE", "apply flow, group and packet-out lines at once", changes::bundle_file),
    writes("packet-out SWITCH PACKET-OUT...", "run actions on a packet", changes::packet_out),

    dump("dump-groups SWITCH [GROUP]", "print groups", dumps::groups),
    dump("dump-group-stats SWITCH [GROUP]", "print group counters", dumps::group_stats),
    dump("dump-group-features SWITCH", "print what groups can do", |c, a| dumps::plain(c, a, Message::GroupFeaturesRequest)),
    writes("add-group SWITCH GROUP", "add a group", |c, a| changes::groups(c, a, GroupCommand::Add)),
    writes("add-groups SWITCH FILE", "add, modify or delete the groups in FILE", changes::group_file),
    writes("mod-group SWITCH GROUP", "replace a group", |c, a| changes::groups(c, a, GroupCommand::Modify)),
    writes("del-groups SWITCH [GROUP]", "delete groups", |c, a| changes::groups(c, a, GroupCommand::Delete)),
    writes("insert-buckets SWITCH [GROUP]", "add buckets to a group", |c, a| changes::groups(c, a, GroupCommand::InsertBucket)),
    writes("remove-buckets SWITCH [GROUP]", "remove buckets from a group", |c, a| changes::groups(c, a, GroupCommand::RemoveBucket)),

    dump("dump-meters SWITCH [METER]", "print meters", |c, a| dumps::meters(c, a, Message::MeterConfigRequest)),
    dump("dump-meter SWITCH [METER]", "the same", |c, a| dumps::meters(c, a, Message::MeterConfigRequest)),
    dump("meter-stats SWITCH [METER]", "print meter counters", |c, a| dumps::meters(c, a, Message::MeterStatsRequest)),
    dump("meter-features SWITCH", "print what meters can do", |c, a| dumps::meters(c, a, |_| Message::MeterFeaturesRequest)),
    writes("add-meter SWITCH METER", "add a meter", |c, a| changes::meter(c, a, MeterCommand::Add)),
    writes("add-meters SWITCH FILE", "add the meters in FILE", changes::meter_file),
    writes("mod-meter SWITCH METER", "replace a meter", |c, a| changes::meter(c, a, MeterCommand::Modify)),
    writes("del-meters SWITCH [METER]", "delete meters", |c, a| changes::meter(c, a, MeterCommand::Delete)),
    writes("del-meter SWITCH [METER]", "the same", |c, a| changes::meter(c, a, MeterCommand::Delete)),

    dump("dump-tlv-map SWITCH", "print which Geneve options tun_metadata holds", |c, a| dumps::plain(c, a, Message::TlvRequest)),
    writes("add-tlv-map SWITCH MAP", "map Geneve options to tun_metadata", |c, a| settings::map_tlvs(c, a, TlvCommand::Add)),
    writes("del-tlv-map SWITCH [MAP]", "unmap some or all of them", |c, a| settings::map_tlvs(c, a, TlvCommand::Delete)),
    writes("ct-flush SWITCH [zone=N] [mark=X/MASK] [labels=X/MASK] [TUPLE] [TUPLE]", "forget tracked connections", settings::ct_flush),
    writes("ct-flush-zone SWITCH ZONE", "forget the tracked connections of one zone", settings::ct_flush_zone),
    dump("dump-ipfix-bridge SWITCH", "print the counters of the bridge's IPFIX", |c, a| dumps::plain(c, a, Message::IpfixBridgeRequest)),
    dump("dump-ipfix-flow SWITCH", "print the IPFIX counters of each collector set", |c, a| dumps::plain(c, a, Message::IpfixFlowRequest)),

    reads("monitor SWITCH [SETTING]...", "print events; MISS-LEN, invalid_ttl, resume, watch:SPEC", monitor::monitor),
    reads("snoop SWITCH", "print what the switch and its controller say", monitor::snoop),
    reads("probe TARGET", "check that TARGET answers", echoes::probe),
    reads("ping TARGET [BYTES]", "time ten echo requests", echoes::ping),
    reads("benchmark TARGET BYTES COUNT", "time COUNT echo requests", echoes::benchmark),

    reads("parse-flow FLOW", "print a rule as it would be sent", offline::parse_flow),
    reads("parse-flows FILE", "the same for each rule in FILE", offline::parse_flows),
    reads("parse-group GROUP", "print a group as it would be sent", offline::parse_group),
    reads("ofp-print HEX [VERBOSITY]", "print a message given in hexadecimal", offline::print_message),
    reads("ofp-parse FILE", "print the binary messages in FILE", offline::print_file),
    reads("ofp-parse-pcap FILE [PORT]...", "print the messages in a capture of TCP", captures::print_messages),
    reads("parse-pcap FILE [FILE]...", "print the headers of captured packets", captures::print_packets),
    reads("parse-packet", "the same for one packet on standard input", captures::print_packet),
    dump("dissect [FILE|HEX]...", "print the layers of packets in pcap, pcapng or hexadecimal", crate::dissection::print),
    reads("compose-packet FLOW [PAYLOAD]", "print a packet with these headers and a hexadecimal payload", captures::compose),
    reads("parse-key-value [TEXT]...", "print how TEXT splits into keys and values", offline::print_pairs),
    reads("parse-actions VERSION", "decode and encode actions, from standard input", |_, a| encodings::actions(a, false)),
    reads("parse-instructions VERSION", "the same for instructions", |_, a| encodings::actions(a, true)),
    reads("parse-nxm", "the same for NXM matches", |c, _| encodings::entries(c, Version::V10)),
    reads("parse-nx-match", "the same", |c, _| encodings::entries(c, Version::V10)),
    reads("parse-oxm VERSION", "the same for OXM matches", encodings::oxm),
    reads("parse-ofp10-match", "the same for OpenFlow 1.0 matches", |_, _| encodings::fixed(Version::V10)),
    reads("parse-ofp11-match", "the same for OpenFlow 1.1 matches", |_, _| encodings::fixed(Version::V11)),
    reads("check-vlan TCI MASK", "print what each format makes of a VLAN match", encodings::vlan),
    reads("print-error NAME", "print an error's number in each version", offline::print_error),
    reads("encode-error-reply NAME HEX", "print the error reply to a request", offline::encode_error),
    reads("encode-hello BITMAP", "print the hello that offers some versions", offline::encode_hello),
    reads("help [COMMAND]", "print this help, or that of one command", help::print),
    reads("list-commands", "list the commands", |_, _| print(&list())),
];

impl Command {
    pub fn has_json(&self) -> bool {
        self.kind == Kind::Dump
    }

    pub fn name(&self) -> &'static str {
        self.usage.split(' ').next().unwrap_or_default()
    }

    fn check_count(&self, count: usize) -> Result {
        let name = self.name();
        let most = self.usage.split(' ').count() - 1;
        let least = most - self.usage.matches('[').count();
        if count < least {
            Err(format!("'{name}' command requires at least {least} arguments").into())
        } else if count > most && !self.usage.ends_with("...") {
            Err(format!("'{name}' command takes at most {most} arguments").into())
        } else {
            Ok(())
        }
    }
}

/// What `command` does. One that is "the same" as the one before it comes with that.
pub fn describe(command: &Command) -> String {
    let before = COMMANDS.iter().take_while(|it| it.usage != command.usage);
    match before.filter(|it| !it.summary.starts_with("the same")).last() {
        Some(model) if command.summary.starts_with("the same") => {
            format!("{} ({}: {})", command.summary, model.name(), model.summary)
        }
        _ => command.summary.to_owned(),
    }
}

pub fn named(name: &str) -> Result<&'static Command> {
    let command = COMMANDS.iter().find(|command| command.name() == name);
    Ok(command.ok_or_else(|| format!("unknown command '{name}'; use --help for help"))?)
}

/// The command `name`, if it may run with `count` arguments.
pub fn find(name: &str, count: usize, options: &Options) -> Result<&'static Command> {
    let command = named(name)?;
    command.check_count(count)?;
    if command.kind == Kind::Write && options.read_only {
        return Err(format!("'{name}' command does not work in read only mode").into());
    }
    if !command.has_json() && options.format == Format::Json {
        return Err(format!("'{name}' command is not a dump, and has no JSON format").into());
    }
    Ok(command)
}

fn print(text: &str) -> Result {
    runtime::print(text);
    Ok(())
}

fn list() -> String {
    let line = |command: &Command| {
        let (name, arguments) = command.usage.split_at(command.name().len());
        format!("  {name:23}{}\n", arguments.to_lowercase())
    };
    format!("The available commands are:\n{}", COMMANDS.iter().map(line).collect::<String>())
}

pub fn help() -> String {
    let lines =
        COMMANDS.iter().map(|command| format!("  {:41}{}\n", command.usage, command.summary));
    format!(
        "Commands (a FILE, FLOW or GROUP of - is standard input):\n{}",
        lines.collect::<String>()
    )
}
