//! The command line.

use std::path::PathBuf;

use clap::{ArgAction, Parser, ValueEnum};
use runtime::daemon::DaemonOptions;
use runtime::log::LogOptions;
use runtime::tls::TlsPolicyOptions;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum When {
    #[value(alias = "no", alias = "none")]
    Never,
    #[value(alias = "yes", alias = "force")]
    Always,
    #[value(alias = "tty", alias = "if-tty")]
    Auto,
}

/// Reads and changes the OpenFlow tables of a switch. SWITCH is the name of a local bridge, the
/// path of a socket, or unix:PATH, tcp:HOST[:PORT] or ssl:HOST[:PORT].
#[derive(Parser)]
#[command(infer_long_args = true, args_override_self = true)]
pub struct Options {
    /// The OpenFlow versions to allow, such as OpenFlow10,OpenFlow13 [default: OpenFlow10]
    #[arg(short = 'O', long, value_name = "VERSIONS")]
    pub protocols: Option<String>,
    /// The flow formats to allow: any, OpenFlow10, NXM, OpenFlow11 or OXM
    #[arg(short = 'F', long, value_name = "FORMATS")]
    pub flow_format: Option<String>,
    /// How monitor receives packets: standard, nxt_packet_in or nxt_packet_in2
    #[arg(short = 'P', long, value_name = "FORMAT")]
    pub packet_in_format: Option<String>,
    /// Make all changes in one atomic transaction
    #[arg(long)]
    pub bundle: bool,
    /// Modify or delete only the rule with exactly this match and priority
    #[arg(long)]
    pub strict: bool,
    /// Let mod-group add the group if it does not exist
    #[arg(long)]
    pub may_create: bool,
    /// Let replace-flows add even the rules that have not changed
    #[arg(long)]
    pub readd: bool,
    /// Refuse commands that change the switch
    #[arg(long)]
    pub read_only: bool,
    /// Show the names of ports and tables [default: on a terminal]
    #[arg(long, overrides_with = "no_names")]
    pub names: bool,
    /// Neither show nor accept names
    #[arg(long, overrides_with = "names")]
    pub no_names: bool,
    /// Show counters and ages in dump-flows [default]
    #[arg(long, overrides_with = "no_stats")]
    stats: bool,
    /// Leave counters and ages out of dump-flows
    #[arg(long, overrides_with = "stats")]
    pub no_stats: bool,
    /// Sort dump-flows by a field or by priority, ascending
    #[arg(long, value_name = "FIELD", require_equals = true, num_args = 0..=1, default_missing_value = "priority")]
    pub sort: Vec<String>,
    /// Sort descending
    #[arg(long, value_name = "FIELD", require_equals = true, num_args = 0..=1, default_missing_value = "priority")]
    pub rsort: Vec<String>,
    /// The sort keys in the order given, each with whether it descends.
    #[arg(skip)]
    pub sort_keys: Vec<(String, bool)>,
    /// How dumps are printed
    #[arg(long, default_value = "text", ignore_case = true)]
    pub format: Format,
    /// The same as --format json
    #[arg(long, overrides_with = "format")]
    pub json: bool,
    /// Colour the rules that are printed; OVS_COLORS changes the colours
    #[arg(long, value_name = "WHEN", require_equals = true, num_args = 0..=1, default_value = "never", default_missing_value = "auto", ignore_case = true, hide_default_value = true)]
    pub color: When,
    /// Let compose-packet write a capture file
    #[arg(long)]
    pub pcap: bool,
    /// Let compose-packet print one word of hexadecimal
    #[arg(long, conflicts_with = "pcap")]
    pub bare: bool,
    /// Let dissect print every field
    #[arg(long)]
    pub tree: bool,
    /// What the packets start with that dissect reads in hexadecimal
    #[arg(
        long = "first-layer",
        value_name = "LAYER",
        default_value = "ethernet",
        ignore_case = true
    )]
    pub link: Link,
    /// Let ofp-print read a binary file
    #[arg(long)]
    pub raw: bool,
    /// List the options, for shell completion
    #[arg(short, long)]
    pub option: bool,
    /// Print more about each message; let graph list the busiest rules
    #[arg(short, long, action = ArgAction::Count)]
    pub more: u8,
    /// Print the time of each message in monitor and snoop
    #[arg(long)]
    pub timestamp: bool,
    /// Give up after this many seconds
    #[arg(short, long, value_name = "SECS", value_parser = runtime::parse_timeout)]
    pub timeout: Option<u32>,
    /// The private key for TLS
    #[arg(short, long, value_name = "FILE")]
    pub private_key: Option<PathBuf>,
    /// The certificate for that key
    #[arg(short, long, value_name = "FILE")]
    pub certificate: Option<PathBuf>,
    /// The certificate of the switch's authority
    #[arg(short = 'C', long, value_name = "FILE")]
    pub ca_cert: Option<PathBuf>,
    /// Print the version
    #[arg(short = 'V', long)]
    pub version: bool,
    /// The command and its arguments
    #[arg(value_name = "COMMAND")]
    pub words: Vec<String>,
    #[command(flatten)]
    pub daemon: DaemonOptions,
    #[command(flatten)]
    pub log: LogOptions,
    #[command(flatten)]
    pub tls_policy: TlsPolicyOptions,
}

impl Options {}

/// What a packet in hexadecimal starts with.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Link {
    Ethernet,
    Ip,
    Radiotap,
    Wlan,
}
