//! The values of the options that come before the commands.

use runtime::log::LogOptions;
use runtime::tls::TlsPolicyOptions;
use transport::TlsFiles;

use crate::listing::Style;

#[derive(Default)]
pub struct Options {
    pub db: Option<String>,
    pub no_wait: bool,
    pub dry_run: bool,
    pub oneline: bool,
    pub retry: bool,
    pub timeout: Option<u32>,
    pub help: bool,
    pub version: bool,
    pub style: Style,
    pub tls: TlsFiles,
    pub tls_policy: TlsPolicyOptions,
    pub log: LogOptions,
}
