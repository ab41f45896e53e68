//! The global options. They are parsed as getopt_long does it: names may be abbreviated, and the
//! first command's own options may be mixed in.

use crate::command::name_of;
use crate::listing::{Cells, Layout};
use crate::settings::Options;
use crate::{Result, bail, commands};

pub struct Flag {
    /// The long name, then `=VALUE` or `[=VALUE]` if it takes one.
    pub usage: &'static str,
    pub short: Option<char>,
    pub help: &'static str,
    apply: fn(&mut Options, &str) -> Result<()>,
}

/// Declares the flags. Each has an action, which is given the options and the flag's value.
macro_rules! flags {
    ($($usage:literal $(($short:literal))? $help:literal |$options:ident, $value:tt| $action:expr;)*) => {
        &[$(Flag {
            usage: $usage,
            short: flags!(@short $($short)?),
            help: $help,
            apply: |$options, $value| {
                $action;
                Ok(())
            },
        }),*]
    };
    (@short) => { None };
    (@short $short:literal) => { Some($short) };
}

pub const FLAGS: &[Flag] = flags! {
    "db=TARGET" "the database, by default unix:db.sock in the run folder"
        |o, target| o.db = Some(target.into());
    "no-wait" "do not wait for the switch to apply the change" |o, _| o.no_wait = true;
    "retry" "keep trying to reach the database" |o, _| o.retry = true;
    "timeout=SECS" ('t') "give up after this long"
        |o, seconds| o.timeout = Some(runtime::parse_timeout(seconds)?);
    "dry-run" "change nothing" |o, _| o.dry_run = true;
    "oneline" "print one line for each command" |o, _| o.oneline = true;
    "format=FORMAT" ('f') "lay tables out as list, table, csv, html or json"
        |o, name| o.style.layout = Layout::parse(name)?;
    "data=FORMAT" ('d') "write cells as string, bare or json"
        |o, name| o.style.cells = Cells::parse(name)?;
    "no-headings" "leave the names of columns out" |o, _| o.style.no_headings = true;
    "pretty" "indent JSON" |o, _| o.style.pretty = true;
    "bare" "the same as --format=list --data=bare --no-headings" |o, _| o.style.make_bare();
    "max-column-width=N" "cut the cells of --format=table to this width"
        |o, width| o.style.max_width = crate::syntax::number(width)?;
    "private-key=FILE" ('p') "our key for ssl: targets"
        |o, path| o.tls.private_key = Some(path.into());
    "certificate=FILE" ('c') "the certificate of that key"
        |o, path| o.tls.certificate = Some(path.into());
    "ca-cert=FILE" ('C') "the authority to trust, or none"
        |o, path| o.tls.ca_cert = Some(path.into());
    "bootstrap-ca-cert=FILE" "as --ca-cert, but fetch the file if it is missing"
        |o, path| (o.tls.ca_cert, o.tls.bootstrap_ca_cert) = (Some(path.into()), true);
    "peer-ca-cert=FILE" "more certificates to send"
        |o, path| o.tls.peer_ca_cert = Some(path.into());
    "ssl-protocols=PROTOCOLS" "the TLS versions to allow, such as TLSv1.3 or TLSv1.2+"
        |o, text| o.tls_policy.ssl_protocols = Some(text.into());
    "ssl-ciphers=CIPHERS" "the ciphers to allow in TLS 1.2, in OpenSSL's format"
        |o, text| o.tls_policy.ssl_ciphers = Some(text.into());
    "ssl-ciphersuites=SUITES" "the cipher suites to allow in TLS 1.3"
        |o, text| o.tls_policy.ssl_ciphersuites = Some(text.into());
    "ssl-server-name=NAME" "the name to ask the server for (SNI)"
        |o, name| o.tls_policy.ssl_server_name = Some(name.into());
    "verbose[=SPEC]" ('v') "set log levels" |o, spec| o.log.verbose.push(spec.into());
    "log-file[=FILE]" "log to a file"
        |o, path| o.log.log_file = Some((!path.is_empty()).then(|| path.into()));
    "no-syslog" "keep the command line out of the system log"
        |o, _| o.log.verbose.push("vsctl:syslog:warn".into());
    "syslog-method=METHOD" "reach the system log by libc, null, unix:FILE or udp:IP:PORT"
        |o, method| o.log.syslog_method = Some(method.into());
    "syslog-target=IP:PORT" "also send the system log here"
        |o, address| o.log.syslog_target = Some(address.into());
    "help" ('h') "explain all commands, or the one that follows" |o, _| o.help = true;
    "version" ('V') "print the version" |o, _| o.version = true;
};

struct Parser<'a> {
    options: Options,
    /// The first command's options.
    local: Vec<String>,
    rest: &'a [String],
}

/// Returns the options and the words of the commands.
pub fn parse(words: &[String]) -> Result<(Options, Vec<String>)> {
    let mut parser = Parser { options: Options::default(), local: Vec::new(), rest: words };
    while let [word, rest @ ..] = parser.rest
        && word.len() > 1
        && word.starts_with('-')
    {
        parser.rest = rest;
        match word.strip_prefix("--") {
            Some("") => break,
            Some(long) => parser.long(long)?,
            None => parser.short(&word[1..])?,
        }
    }
    Ok((parser.options, [&parser.local, parser.rest].concat()))
}

impl<'a> Parser<'a> {
    fn next_word(&mut self) -> Option<&'a str> {
        self.rest.split_off_first().map(String::as_str)
    }

    fn long(&mut self, word: &'a str) -> Result<()> {
        let (typed, attached) =
            word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
        let usage = expand(typed, word)?;
        let (name, takes) = usage.split_at(name_of(usage).len());
        let value = match attached {
            Some(_) if takes.is_empty() => bail!("option '--{name}' doesn't allow an argument"),
            None if takes.starts_with('=') => Some(
                self.next_word()
                    .ok_or_else(|| format!("option '--{name}' requires an argument"))?,
            ),
            _ => attached,
        };
        if let Some(flag) = FLAGS.iter().find(|flag| flag.usage == usage) {
            return (flag.apply)(&mut self.options, value.unwrap_or_default());
        }
        self.local.push(value.map_or(format!("--{name}"), |value| format!("--{name}={value}")));
        Ok(())
    }

    fn short(&mut self, letters: &'a str) -> Result<()> {
        let mut letters = letters.chars();
        while let Some(letter) = letters.next() {
            let Some(flag) = FLAGS.iter().find(|flag| flag.short == Some(letter)) else {
                bail!("invalid option -- '{letter}'")
            };
            if !flag.usage.contains('=') {
                (flag.apply)(&mut self.options, "")?;
                continue;
            }
            let value = match letters.as_str() {
                "" if !flag.usage.contains('[') => self
                    .next_word()
                    .ok_or_else(|| format!("option requires an argument -- '{letter}'"))?,
                attached => attached,
            };
            return (flag.apply)(&mut self.options, value);
        }
        Ok(())
    }
}

/// The usage of the global or command option that `typed` names or abbreviates.
fn expand(typed: &str, word: &str) -> Result<&'static str> {
    let all =
        FLAGS.iter().map(|flag| flag.usage).chain(commands::all().flat_map(|spec| spec.options()));
    let mut found: Vec<_> = all.filter(|usage| name_of(usage).starts_with(typed)).collect();
    found.sort_by_key(|usage| (name_of(usage).len(), name_of(usage)));
    found.dedup_by_key(|usage| name_of(usage));
    match found[..] {
        [] => bail!("unrecognized option '--{word}'"),
        [usage, ..] if found.len() == 1 || name_of(usage) == typed => Ok(usage),
        _ => bail!("option '--{typed}' is ambiguous"),
    }
}
