//! Printing messages as they come, under the control of `appctl`.

use std::fs::File;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use flow::text::parse_hex_bytes;
use openflow::text::{Printer, parse_packet_out};
use openflow::{Header, Message, Protocol};
use runtime::daemon::{self, Daemon};
use runtime::terminal::write_text;
use runtime::unixctl::{Commands, MANY};
use tokio::sync::{mpsc, oneshot};
use tokio::task::LocalSet;
use transport::Listeners;

use crate::context::Context;
use crate::session::{ReadSide, Session, WriteSide, decode, xid_of};
use crate::{Failure, Result};

type Answer = std::result::Result<(), String>;

/// An appctl command, with where its answer goes.
struct ControlRequest {
    name: &'static str,
    arguments: Vec<String>,
    answer: oneshot::Sender<Answer>,
}

/// Name, usage, and the least and most arguments.
const ORDERS: [(&str, &str, usize, usize); 7] = [
    ("exit", "", 0, 0),
    ("ofctl/barrier", "", 0, 0),
    ("ofctl/block", "", 0, 0),
    ("ofctl/unblock", "", 0, 0),
    ("ofctl/send", "OFMSG...", 1, MANY),
    ("ofctl/packet-out", "\"in_port=<port> packet=<hex data> actions=...\"", 1, 1),
    ("ofctl/set-output-file", "FILE", 1, 1),
];

/// What is done for the switch, besides listening.
#[derive(Clone, Copy, Default)]
pub struct AutoReplies {
    pub answers_echoes: bool,
    /// Paused packets are sent back to go on.
    pub resumes: bool,
}

/// The date and time, in UTC.
pub fn time_text(since_epoch: Duration) -> String {
    let date = runtime::format_time("%Y-%m-%d %H:%M:%S", since_epoch.as_secs(), true);
    format!("{date}.{:03}", since_epoch.subsec_millis())
}

pub fn watch(
    context: &Context,
    mut daemon: Daemon,
    session: Session,
    printer: Printer,
    auto_replies: AutoReplies,
) -> Result {
    let Session { read_side, write_side, protocol, runtime, .. } = session;
    let watcher = Watcher {
        context,
        printer,
        protocol,
        write_side,
        output: None,
        auto_replies,
        is_blocked: false,
        barrier: None,
    };
    LocalSet::new().block_on(&runtime, async {
        let (commands, orders) = commands();
        if let Some(path) = daemon.control_socket() {
            tokio::task::spawn_local(commands.listen(path, &Listeners::default()).await?);
        }
        let termination = daemon::termination()?;
        daemon.ready_keeping_output();
        tokio::select! {
            result = watcher.run(read_side, orders, daemon) => result,
            _ = termination => Ok(()),
        }
    })
}

fn commands() -> (Commands, mpsc::Receiver<ControlRequest>) {
    let (commands, (sender, orders)) = (Commands::default(), mpsc::channel(1));
    for (name, usage, least, most) in ORDERS {
        let sender = sender.clone();
        commands.add_async(name, usage, least..=most, move |arguments| {
            let (sender, (answer, answered)) = (sender.clone(), oneshot::channel());
            async move {
                _ = sender.send(ControlRequest { name, arguments, answer }).await;
                answered.await.unwrap_or(Err("the connection has ended".into()))
            }
        });
    }
    (commands, orders)
}

struct Watcher<'a> {
    context: &'a Context<'a>,
    printer: Printer<'a>,
    protocol: Protocol,
    write_side: WriteSide,
    /// In place of standard error.
    output: Option<File>,
    auto_replies: AutoReplies,
    is_blocked: bool,
    /// Who waits for the next barrier reply.
    barrier: Option<oneshot::Sender<Answer>>,
}

impl Watcher<'_> {
    async fn run(
        mut self,
        mut read_side: ReadSide,
        mut orders: mpsc::Receiver<ControlRequest>,
        daemon: Daemon,
    ) -> Result {
        loop {
            tokio::select! {
                biased;
                message = read_side.next(), if !self.is_blocked => {
                    let message = message.map_err(|error| self.report_end(&error))?;
                    self.receive(&message).await?;
                }
                Some(order) = orders.recv() => {
                    if order.name == "exit" {
                        // Whoever hears the answer may start the next monitor at once.
                        drop(daemon);
                        _ = order.answer.send(Ok(()));
                        // Lets the control socket's task write the answer.
                        tokio::time::sleep(Duration::from_millis(10)).await;
                        return Ok(());
                    }
                    self.obey(order).await;
                }
            }
        }
    }

    /// The reason goes where the messages went, since nobody may watch a daemon's standard error.
    fn report_end(&mut self, error: &io::Error) -> Failure {
        let (program, reason) = (runtime::program_name(), transport::describe(error));
        _ = self.write(&format!("{program}: vconn_recv ({reason})\n"));
        Failure::Status(1)
    }

    fn print(&mut self, label: &str, verbosity: u8, message: &[u8]) -> io::Result<()> {
        let mut text = String::new();
        if self.context.options.timestamp {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            text = time_text(now) + ": ";
        }
        self.write(&(text + label + &Printer { verbosity, ..self.printer }.message(message)))
    }

    fn write(&mut self, text: &str) -> io::Result<()> {
        match &mut self.output {
            Some(file) => write_text(file, text),
            None => write_text(&mut io::stderr(), text),
        }
    }

    async fn receive(&mut self, message: &[u8]) -> Result {
        self.print("", self.printer.verbosity, message)?;
        match decode(message) {
            Ok(Message::BarrierReply) => _ = self.barrier.take().map(|waiter| waiter.send(Ok(()))),
            Ok(Message::EchoRequest(payload)) if self.auto_replies.answers_echoes => {
                let reply = Message::EchoReply(payload).to_bytes(self.protocol, xid_of(message))?;
                self.write_side.send(&reply).await?;
            }
            Ok(Message::PacketIn(paused))
                if self.auto_replies.resumes && !paused.continuation.is_empty() =>
            {
                let bytes =
                    Message::Resume(paused).to_bytes(self.protocol, self.context.next_xid())?;
                self.print("send: ", self.printer.verbosity, &bytes)?;
                self.write_side.send(&bytes).await?;
            }
            _ => {}
        }
        Ok(())
    }

    async fn obey(&mut self, ControlRequest { name, arguments, answer }: ControlRequest) {
        let result = match name {
            "ofctl/barrier" if self.barrier.is_some() => {
                Err("already waiting for barrier reply".into())
            }
            "ofctl/barrier" => match self.send(Message::BarrierRequest, false).await {
                Ok(()) => return self.barrier = Some(answer),
                failure => failure,
            },
            "ofctl/send" => self.send_hex(&arguments).await,
            "ofctl/packet-out" => match parse_packet_out(&arguments[0], self.printer.names) {
                Ok(parsed) => self.send(Message::PacketOut(Box::new(parsed.request)), true).await,
                Err(error) => Err(error.to_string()),
            },
            "ofctl/set-output-file" => File::create(&arguments[0])
                .map(|file| self.output = Some(file))
                .map_err(|error| transport::describe(&error)),
            _ => {
                self.is_blocked = name == "ofctl/block";
                Ok(())
            }
        };
        _ = answer.send(result);
    }

    async fn send(&mut self, message: Message, is_shown: bool) -> Answer {
        let bytes = message.to_bytes(self.protocol, self.context.next_xid());
        self.send_bytes(&bytes.map_err(|error| error.to_string())?, is_shown).await
    }

    async fn send_hex(&mut self, messages: &[String]) -> Answer {
        for hex in messages {
            let bytes = parse_hex_bytes(hex).ok_or("Trailing garbage in hex data")?;
            let header = Header::parse(&bytes).ok_or("Message too short for OpenFlow")?;
            if header.len != bytes.len() {
                return Err("Message size does not match length in OpenFlow header".into());
            }
            self.send_bytes(&bytes, true).await?;
        }
        Ok(())
    }

    async fn send_bytes(&mut self, bytes: &[u8], is_shown: bool) -> Answer {
        let shown =
            if is_shown { self.print("send: ", self.context.options.more, bytes) } else { Ok(()) };
        shown.and(self.write_side.send(bytes).await).map_err(|error| transport::describe(&error))
    }
}
