//! Logging through `tracing`, in OVS's format and under OVS's controls.
//!
//! A message's module is the first part of its target: the crate's name, or what `target:` says.
//! Each call site above the debug level has a rate limit of its own.

mod escape;
mod levels;
mod limit;
mod pattern;
mod sink;

pub use crate::terminal::steers_display;

use std::fmt::{Debug, Write};
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use nix::unistd::{AccessFlags, access};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, span};

use self::levels::{Destination, Level, Levels};
use self::limit::Limits;
use self::pattern::Line;
use self::sink::Sinks;
use crate::dirs;
use crate::unixctl::{Commands, MANY};

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Logging options", about = None, long_about = None)]
pub struct LogOptions {
    /// Set log levels, as -v[MODULE][:syslog|console|file][:off|emer|err|warn|info|dbg]
    #[arg(short, long, value_name = "SPEC", require_equals = true, num_args = 0..=1, default_missing_value = "")]
    pub verbose: Vec<String>,
    /// Log to a file, by default in the log folder
    #[arg(long, value_name = "FILE", require_equals = true)]
    pub log_file: Option<Option<PathBuf>>,
    /// Reach the system log by libc, null, unix:FILE or udp:IP:PORT
    #[arg(long, value_name = "METHOD")]
    pub syslog_method: Option<String>,
    /// Also send system log messages to this UDP address
    #[arg(long, value_name = "IP:PORT")]
    pub syslog_target: Option<String>,
}

impl LogOptions {
    /// The log file, if one is wanted; the default is called after `name`.
    pub fn file(&self, name: &str) -> Option<PathBuf> {
        let path =
            self.log_file.clone()?.unwrap_or_else(|| dirs::log().join(format!("{name}.log")));
        Some(std::path::absolute(&path).unwrap_or(path))
    }
}

/// The command line, with `-vSPEC` spelled `--verbose=SPEC`: clap has no short options whose
/// value is both optional and attached.
pub fn arguments() -> impl Iterator<Item = std::ffi::OsString> {
    std::env::args_os().map(|word| match word.to_str().and_then(|word| word.strip_prefix("-v")) {
        Some(spec) => format!("--verbose={spec}").into(),
        None => word,
    })
}

#[derive(Default)]
struct Logger {
    levels: Levels,
    limits: Limits,
    sinks: Sinks,
    serial: u64,
}

fn logger() -> MutexGuard<'static, Logger> {
    static LOGGER: LazyLock<Mutex<Logger>> = LazyLock::new(Mutex::default);
    LOGGER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Changes the set-up, and has every call site ask again whether it is wanted.
fn configure<T>(change: impl FnOnce(&mut Logger) -> T) -> T {
    let result = change(&mut logger());
    tracing::callsite::rebuild_interest_cache();
    result
}

/// Starts logging; the default log file is called after `name`. A tool that should be quieter than
/// a daemon calls `set("console:warn")` first.
pub fn init(options: &LogOptions, name: &str) -> Result<(), String> {
    let method = options.syslog_method.clone().or_else(|| std::env::var("OVS_SYSLOG_METHOD").ok());
    logger()
        .sinks
        .route_syslog(method.as_deref().unwrap_or("libc"), options.syslog_target.as_deref())?;
    options.verbose.iter().try_for_each(|spec| {
        set(spec).map_err(|error| format!("processing \"{spec}\": {error}"))
    })?;
    tracing::subscriber::set_global_default(Subscriber).map_err(|error| error.to_string())?;
    if let Some(path) = options.file(name) {
        let mut folders = path.ancestors();
        let is_read_only =
            folders.any(|it| access(it, AccessFlags::W_OK) == Err(nix::Error::EROFS));
        logger().sinks.path = Some(path);
        match reopen() {
            // A disk that has failed must not keep a switch from starting.
            Err(error) if is_read_only => tracing::warn!(target: "vlog", "{error}"),
            result => result?,
        }
    }
    Ok(())
}

/// Applies the argument of `-v` or `vlog/set`.
pub fn set(spec: &str) -> Result<(), String> {
    configure(|logger| match spec.split_once(':') {
        Some((word, rest)) if word.eq_ignore_ascii_case("pattern") => {
            logger.sinks.set_pattern(rest)
        }
        Some((word, rest)) if word.eq_ignore_ascii_case("facility") => {
            logger.sinks.set_facility(rest)
        }
        _ => logger.levels.set(spec),
    })
}

/// A daemon that is about to detach shows only what its starter must act on.
pub(crate) fn quieten_console() {
    configure(|logger| logger.levels.cap(Destination::Console, Level::Warn));
}

pub(crate) fn close_console() {
    configure(|logger| logger.levels.cap(Destination::Console, Level::Off));
}

fn reopen() -> Result<(), String> {
    configure(|logger| {
        let text = format!("opened log file {}", logger.sinks.reopen()?.display());
        logger.write_to(&[Destination::File], "vlog", Level::Info, &text);
        Ok(())
    })
}

pub(crate) fn add_commands(commands: &Commands) {
    commands.add(
        "vlog/set",
        "{spec | PATTERN:destination:pattern}",
        0..=MANY,
        |specs| match specs {
            [] => set(""),
            _ => specs.iter().try_for_each(|spec| set(spec)),
        },
    );
    commands.add("vlog/list", "", 0..=0, |_| Ok(logger().levels.list()));
    commands.add("vlog/list-pattern", "", 0..=0, |_| Ok(logger().sinks.list_patterns()));
    commands.add("vlog/reopen", "", 0..=0, |_| reopen());
    commands.add("vlog/close", "", 0..=0, |_| {
        configure(|logger| logger.sinks.close());
        Ok(())
    });
    for (name, limited) in [("vlog/enable-rate-limit", true), ("vlog/disable-rate-limit", false)] {
        commands.add(name, "[module]...", 0..=MANY, move |modules| {
            logger().levels.set_limited(modules, limited)
        });
    }
}

impl Logger {
    fn wants(&mut self, destination: Destination, module: &'static str, level: Level) -> bool {
        self.sinks.is_open(destination) && self.levels.module(module).allows(destination, level)
    }

    fn write_to(
        &mut self,
        destinations: &[Destination],
        module: &'static str,
        level: Level,
        text: &str,
    ) {
        self.serial += 1;
        let text = &escape::escape(text, level);
        let line = Line { serial: self.serial, module, level, text };
        for &destination in destinations {
            if self.wants(destination, module, level) {
                self.sinks.write(destination, &line);
            }
        }
    }
}

fn classify(metadata: &'static Metadata<'static>) -> (&'static str, Level) {
    (metadata.target().split("::").next().unwrap_or_default(), Level::from(*metadata.level()))
}

struct Subscriber;

impl tracing::Subscriber for Subscriber {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let (module, level) = classify(metadata);
        let mut logger = logger();
        let wanted =
            Destination::ALL.iter().any(|&destination| logger.wants(destination, module, level));
        if wanted && metadata.is_event() { Interest::always() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
    }

    fn event(&self, event: &Event) {
        let (module, level) = classify(event.metadata());
        let notice = {
            let mut logger = logger();
            let limited = level < Level::Debug && logger.levels.module(module).limited;
            let site = event.metadata().callsite();
            if limited { logger.limits.admit(site, level, Instant::now()) } else { Ok(None) }
        };
        let Ok(notice) = notice else { return };
        let mut text = String::new();
        event.record(&mut |field: &tracing::field::Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        for text in notice.iter().chain([&text]) {
            logger().write_to(&Destination::ALL, module, level, text);
        }
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
