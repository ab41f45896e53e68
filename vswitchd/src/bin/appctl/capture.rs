//! The reading end of `appctl capture`. Packets are dissected here, so the switch only copies them.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;

use clap::Parser;
use dissect::{DataLink, PcapngWriter, Printer, Record, Style};
use inspect::capture::Batch;
use runtime::print_message;
use serde_json::Value;
use transport::describe;
use transport::jsonrpc::Connection;

/// Shows the packets that a bridge's ports, one port or any port receive and send, until interrupted.
#[derive(Parser)]
#[command(name = "appctl capture", no_binary_name = true)]
#[command(after_help = "With --format json, each packet is one JSON object on a line.")]
pub struct Options {
    /// Only dropped packets, each with its reason
    #[arg(short, long)]
    drops: bool,
    /// Write pcapng to this file, or to standard output for -
    #[arg(short, long, value_name = "FILE")]
    write: Option<String>,
    /// Print every field
    #[arg(long, conflicts_with = "write")]
    tree: bool,
    /// Stop after this many packets
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Keep only this much of each packet
    #[arg(short, long, value_name = "BYTES")]
    snaplen: Option<u32>,
    /// Take a bridge's name for that of its local port
    #[arg(long)]
    port: bool,
    /// The same as MATCH
    #[arg(long, value_name = "MATCH")]
    filter: Vec<String>,
    /// A bridge, a port or `any`, which is the default with --drops or --filter
    #[arg(required_unless_present_any = ["drops", "filter"])]
    target: Option<String>,
    /// A filter as tcpdump takes it, such as `host 10.0.0.1 and not port 22`, or an OpenFlow match on headers
    /// and in_port, such as tcp,tp_dst=22
    #[arg(value_name = "MATCH")]
    terms: Vec<String>,
}

impl Options {
    /// Parses the command's arguments, or exits.
    pub fn read(arguments: &[String]) -> Self {
        Self::try_parse_from(arguments).unwrap_or_else(|error| runtime::exit_with_usage(error))
    }

    fn target(&self) -> &str {
        self.target.as_deref().unwrap_or("any")
    }

    /// What the switch needs to know.
    fn request(&self) -> Vec<Value> {
        let flags = [("--drops", self.drops), ("--port", self.port)];
        let mut words = Vec::from_iter(flags.iter().filter(|it| it.1).map(|it| it.0.into()));
        words.extend(
            self.snaplen.iter().flat_map(|len| ["--snaplen".into(), len.to_string().into()]),
        );
        words.push(self.target().into());
        words.extend(self.filter.iter().chain(&self.terms).map(|word| word.as_str().into()));
        words
    }
}

enum Form {
    Text(Printer),
    Pcapng(PcapngWriter),
}

struct Output {
    form: Form,
    file: Box<dyn Write>,
    captured: u64,
    lost: u64,
    /// How many of the lost packets have been recorded in the capture file.
    noted: u64,
}

impl Output {
    fn open(options: &Options, is_json: bool) -> io::Result<Self> {
        let file: Box<dyn Write> = match options.write.as_deref() {
            Some("-") if io::stdout().is_terminal() => {
                return Err(io::Error::other("pcapng is not for a terminal"));
            }
            None | Some("-") => Box::new(io::stdout()),
            Some(path) => Box::new(
                File::options().write(true).create(true).truncate(true).mode(0o640).open(path)?,
            ),
        };
        let form = match options.write {
            None if is_json => Form::Text(Printer::new(Style::Json)),
            None => Form::Text(Printer::new(if options.tree { Style::Tree } else { Style::Line })),
            Some(_) => {
                let mut writer = PcapngWriter::new().map_err(io::Error::other)?;
                let name = Some(options.target().to_owned());
                writer.announce(DataLink::ETHERNET, &name).map_err(io::Error::other)?;
                Form::Pcapng(writer)
            }
        };
        let mut output = Self { form, file, captured: 0, lost: 0, noted: 0 };
        output.write(&[]).map(|()| output)
    }

    fn write(&mut self, records: &[Record]) -> io::Result<()> {
        let bytes = match &mut self.form {
            Form::Text(printer) => {
                String::from_iter(records.iter().map(|it| printer.print(it))).into()
            }
            Form::Pcapng(writer) => {
                for record in records {
                    let lost = self.lost - std::mem::replace(&mut self.noted, self.lost);
                    writer.add(record, lost).map_err(io::Error::other)?;
                }
                writer.take_bytes()
            }
        };
        self.captured += records.len() as u64;
        self.file.write_all(&bytes).and_then(|()| self.file.flush())
    }
}

/// The inner error is the switch's refusal.
pub async fn run(
    mut connection: Connection,
    options: Options,
    is_json: bool,
) -> Result<Result<(), Value>, String> {
    if is_json && (options.tree || options.write.is_some()) {
        return Err("--format json goes with neither --tree nor --write".into());
    }
    let interruption = runtime::daemon::termination().map_err(|error| error.to_string())?;
    let interruption = tokio::spawn(interruption);
    let mut call = async |method, words| {
        let answer = connection.call(method, words).await;
        answer.map_err(|error| format!("the switch has ended the capture ({})", describe(&error)))
    };
    if let Err(refusal) = call("capture", options.request()).await? {
        return Ok(Err(refusal));
    }
    let path = options.write.as_deref().unwrap_or("-");
    let unwritable = |error: io::Error| format!("{path}: write failed ({})", describe(&error));
    let mut output = Output::open(&options, is_json).map_err(unwritable)?;
    print_message(format_args!("capturing on {}", options.target()));

    let most = options.count.unwrap_or(u64::MAX);
    let outcome = async {
        let mut was_gone = false;
        while output.captured < most {
            let is_stopping = interruption.is_finished();
            let answer = call("next", Vec::from_iter(is_stopping.then(|| "stop".into()))).await?;
            let answer = answer.ok().as_ref().and_then(Batch::parse);
            let mut answer = answer.ok_or("the switch's answer is not one of a capture")?;
            answer.records.truncate((most - output.captured).try_into().unwrap_or(usize::MAX));
            if output.lost == 0 && answer.lost > 0 {
                print_message(format_args!(
                    "the capture is losing packets; a match or --snaplen would help"
                ));
            }
            output.lost = answer.lost.max(output.lost);
            match output.write(&answer.records) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                Ok(()) if is_stopping && !answer.has_more => break,
                written => written.map_err(unwritable)?,
            }
            if std::mem::replace(&mut was_gone, answer.is_gone) != answer.is_gone {
                let message =
                    if was_gone { "is gone; waiting for it to come back" } else { "is back" };
                print_message(format_args!("{} {message}", options.target()));
            }
        }
        Ok(Ok(()))
    };
    let outcome = outcome.await;
    print_message(format_args!("{} packets captured, {} lost", output.captured, output.lost));
    outcome
}
