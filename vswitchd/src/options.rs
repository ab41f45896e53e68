//! The command line.

use std::path::PathBuf;

use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};
use runtime::daemon::DaemonOptions;
use runtime::dirs;
use runtime::log::LogOptions;
use transport::TlsFiles;

/// The Turnout switch daemon
#[derive(Parser)]
#[command(disable_version_flag = true, infer_long_args = true, args_override_self = true)]
#[command(
    after_help = "`vswitchd doctor` checks this host instead, and `vswitchd unshield` gives it back the\ndevices of a stopped switch. Each has its own --help."
)]
pub struct Options {
    /// Follow the ovsdb-server at this socket, such as unix:FILE, instead of serving conf.db
    pub database: Option<String>,
    /// Take the ports, tables and connections over from the running daemon, which then exits
    #[arg(long)]
    takeover: bool,
    /// Keep the daemon's memory out of swap
    #[arg(long)]
    pub mlockall: bool,
    /// Run as this user, with only the capabilities and system calls that a switch needs
    #[arg(long, value_name = "USER[:GROUP]")]
    pub user: Option<String>,
    /// Name this host in its own database: by this ID, or with `random` by one that is made once and kept
    #[arg(long, value_name = "ID")]
    pub system_id: Option<String>,
    /// Offer dummy ports and a clock that can be stopped, for tests
    #[arg(long, value_name = "SCOPE", require_equals = true, num_args = 0..=1)]
    #[arg(default_missing_value = "added", default_value = "off", hide_default_value = true)]
    pub enable_dummy: Dummies,
    /// Imagine a machine whose cores are on these NUMA nodes
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    pub dummy_numa: Vec<u32>,
    /// Keep off the kernel's datapath, as Turnout always does
    #[arg(long)]
    disable_system: bool,
    /// Keep off the kernel's routing table when looking for a tunnel's underlay bridge
    #[arg(long)]
    pub disable_system_route: bool,
    /// Print the version
    #[arg(short = 'V', long)]
    version: bool,
    #[command(flatten)]
    pub daemon: DaemonOptions,
    #[command(flatten)]
    pub log: LogOptions,
    #[command(flatten)]
    tls: TlsOptions,
    #[command(flatten)]
    tls_policy: runtime::tls::TlsPolicyOptions,
}

/// Where dummy ports stand in for real ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Dummies {
    #[value(hide = true)]
    Off,
    /// Only where the database asks for them
    Added,
    /// Also for `system` ports and bridges
    System,
    /// For every kernel device
    Override,
}

#[derive(clap::Args)]
#[command(next_help_heading = "TLS options, used while the SSL table is empty")]
struct TlsOptions {
    /// The switch's private key
    #[arg(short, long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    /// The certificate for that key
    #[arg(short, long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// The certificate of the authority that peers must be signed by, or none
    #[arg(short = 'C', long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// As --ca-cert, but taken from the first peer if the file is missing
    #[arg(long, value_name = "FILE", conflicts_with = "ca_cert")]
    bootstrap_ca_cert: Option<PathBuf>,
    /// More certificates to send to peers
    #[arg(long, value_name = "FILE")]
    peer_ca_cert: Option<PathBuf>,
}

impl Options {
    /// Exits after `--help`, `--version` or a mistake.
    pub fn from_command_line() -> Self {
        let command = Self::command().name(runtime::program_name());
        let parsed = command.try_get_matches_from(runtime::log::arguments());
        let options = parsed.and_then(|matches| Self::from_arg_matches(&matches));
        let options = options.unwrap_or_else(|error| runtime::exit_with_usage(error));
        if options.version {
            runtime::print(&runtime::version());
            std::process::exit(0);
        }
        options.tls_policy.enforce().unwrap_or_else(|error| runtime::fatal(error));
        options
    }

    /// Whether to take over. A daemon that `--monitor` restarts after a crash has no predecessor.
    pub fn takes_over(&self) -> bool {
        self.takeover && runtime::daemon::restarts() == 0
    }

    /// The ovsdb-server to follow, or `None` if the daemon serves the database itself.
    pub fn external_database(&self) -> Option<String> {
        let socket = || format!("unix:{}", dirs::run().join("db.sock").display());
        self.database.clone().or_else(|| (runtime::program_name() == crate::NAME).then(socket))
    }

    /// Identifies the database, so that a successor can check that it has its predecessor's.
    pub fn database_name(&self) -> String {
        let file = || dirs::db().join("conf.db");
        let resolved = || file().canonicalize().unwrap_or_else(|_| file()).display().to_string();
        match self.external_database() {
            Some(name) => match name.strip_prefix("unix:") {
                Some(path) => format!("unix:{}", dirs::run().join(path).display()),
                None => name,
            },
            None => resolved(),
        }
    }

    /// The paths are absolute, since the daemon may leave its working folder.
    pub fn tls_files(&self) -> TlsFiles {
        let absolute = |path: &Option<PathBuf>| std::path::absolute(path.as_ref()?).ok();
        let trusts_anyone = self.tls.ca_cert.clone().filter(|path| path.as_os_str() == "none");
        TlsFiles {
            private_key: absolute(&self.tls.private_key),
            certificate: absolute(&self.tls.certificate),
            ca_cert: trusts_anyone
                .or(absolute(&self.tls.ca_cert))
                .or(absolute(&self.tls.bootstrap_ca_cert)),
            bootstrap_ca_cert: self.tls.bootstrap_ca_cert.is_some(),
            peer_ca_cert: absolute(&self.tls.peer_ca_cert),
        }
    }
}
