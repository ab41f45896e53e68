//! The far end of an OpenFlow connection.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;

use flow::text::Names;
use openflow::text::parse_flow_mod;
use openflow::*;
use system_tests::{PATIENCE, Switch, wait_for};

trait Socket: Read + Write {}

impl<T: Read + Write> Socket for T {}

pub struct Peer {
    socket: Box<dyn Socket>,
    pub version: Version,
}

/// A loopback port for the bridge to connect to, and its name as a target.
pub fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let target = format!("tcp:{}", listener.local_addr().unwrap());
    (listener, target)
}

pub fn flow_mod(text: &str) -> FlowMod {
    parse_flow_mod(text, None, Names::NONE).unwrap().request
}

impl Peer {
    /// Becomes the controller of `br0`.
    pub fn controlling(switch: &Switch, version: Version) -> Self {
        let (listener, target) = listen();
        switch.vsctl(&format!("set-controller br0 {target}"));
        Self::accept(&listener, version)
    }

    pub fn accept(listener: &TcpListener, version: Version) -> Self {
        let mut accepted = None;
        wait_for("the bridge to connect", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let (socket, _) = accepted.unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket: Box::new(socket), version }.greeted()
    }

    /// Connects to the management socket, and says nothing yet.
    pub fn silent(switch: &Switch, version: Version) -> Self {
        let socket = UnixStream::connect(switch.path("br0.mgmt")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket: Box::new(socket), version }
    }

    pub fn service(switch: &Switch, version: Version) -> Self {
        Self::silent(switch, version).greeted()
    }

    fn greeted(mut self) -> Self {
        self.say_hello();
        assert_eq!(self.barrier(), []);
        self
    }

    pub fn say_hello(&mut self) {
        self.send(Message::Hello(Hello {
            versions: [self.version].into_iter().collect(),
            ..Hello::default()
        }));
        assert!(matches!(self.receive(), Some(Message::Hello(_))));
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    pub fn send(&mut self, message: Message) {
        self.send_bytes(&message.to_bytes(Protocol::new(self.version), 1).unwrap());
    }

    /// `None` once the switch has closed the connection.
    pub fn receive(&mut self) -> Option<Message> {
        let mut bytes = vec![0; HEADER_LEN];
        if self.socket.read(&mut bytes[..1]).unwrap() == 0 {
            return None;
        }
        self.socket.read_exact(&mut bytes[1..]).unwrap();
        bytes.resize(Header::parse(&bytes).unwrap().len, 0);
        self.socket.read_exact(&mut bytes[HEADER_LEN..]).unwrap();
        Some(Envelope::open(&bytes).unwrap().decode(false).unwrap())
    }

    /// All that arrives before the reply to a barrier, except probes.
    pub fn barrier(&mut self) -> Vec<Message> {
        self.send(Message::BarrierRequest);
        let received = std::iter::from_fn(|| Some(self.receive().expect("the connection ended")));
        let before = received.take_while(|message| *message != Message::BarrierReply);
        before.filter(|message| !matches!(message, Message::EchoRequest(_))).collect()
    }

    /// Sends `message`, and returns what it causes.
    pub fn ask(&mut self, message: Message) -> Vec<Message> {
        self.send(message);
        self.barrier()
    }

    #[track_caller]
    pub fn add_flow(&mut self, text: &str) {
        assert_eq!(self.ask(Message::FlowMod(flow_mod(text))), []);
    }

    /// The errors among `messages`.
    pub fn errors(&self, messages: &[Message]) -> Vec<Error> {
        let error = |message: &Message| match message {
            Message::Error(error) => Error::from_number(self.version, error.number),
            _ => None,
        };
        messages.iter().filter_map(error).collect()
    }

    pub fn errors_for(&mut self, message: Message) -> Vec<Error> {
        let answers = self.ask(message);
        self.errors(&answers)
    }
}
