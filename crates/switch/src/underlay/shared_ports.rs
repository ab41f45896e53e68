//! The datapath ports that tunnels share, and their sockets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use netdev::{Error, Netdev, Senders, TunnelSockets};
use pipeline::BridgeId;
use pipeline::tag::Subject;
use pipeline::underlay::TunnelView;
use takeover::Descriptors;
use tunnel::{Config, Kind, Listener, SourcePorts};

use super::edits::Edits;

/// However many tunnels ask for it, missing sockets are tried for no more often than this.
const RETRY: Duration = Duration::from_millis(50);

/// The datapath port of all tunnels with one protocol and UDP port.
pub struct SharedPort {
    pub listener: Listener,
    pub sockets: Arc<TunnelSockets>,
    /// How many tunnels of each type use it.
    pub users: BTreeMap<Kind, usize>,
    /// Some tunnel is not on a dummy bridge, so the carrier needs its sockets.
    pub(super) uses_host: bool,
    /// Why some are missing, and when they were last tried for.
    failure: Option<(Error, Instant)>,
}

impl SharedPort {
    fn open(&mut self, number: megaflow::Port, range: SourcePorts, edits: &mut Edits) {
        let (failure, name) = (self.sockets.open(range).err(), self.sockets.name());
        match (&self.failure, &failure) {
            (None, Some(error)) => tracing::warn!(target: "tunnel", "{name}: {error}"),
            (Some(_), None) => tracing::info!(target: "tunnel", "{name}: works again"),
            _ => {}
        }
        self.failure = failure.map(|error| (error, Instant::now()));
        edits.attached.push((number, Arc::clone(&self.sockets), true));
    }
}

pub(super) struct SharedPorts {
    ports: BTreeMap<megaflow::Port, SharedPort>,
    descriptors: Descriptors,
}

impl SharedPorts {
    pub fn new(descriptors: Descriptors) -> Self {
        Self { ports: BTreeMap::new(), descriptors }
    }

    pub fn iter(&self) -> impl Iterator<Item = (megaflow::Port, &SharedPort)> {
        self.ports.iter().map(|(number, port)| (*number, port))
    }

    /// Counts a tunnel as a user of its shared port, which is created if need be.
    pub fn add_user(&mut self, tunnel: &TunnelView, range: SourcePorts, edits: &mut Edits) {
        let (Config { kind, listener, .. }, number) = (&tunnel.config, tunnel.options.shared_port);
        let protocol = listener.ip_protocol();
        let sibling = self.ports.values().find(|it| it.listener.ip_protocol() == protocol);
        let senders = sibling.map(|sibling| Arc::clone(sibling.sockets.senders()));
        let shared = self.ports.entry(number).or_insert_with(|| {
            let senders = senders.unwrap_or_else(|| Arc::new(Senders::new(protocol)));
            let name = kind.shared_name(listener.port);
            let sockets = Arc::new(TunnelSockets::new(
                name,
                *kind,
                *listener,
                senders,
                self.descriptors.clone(),
            ));
            edits.attached.push((number, Arc::clone(&sockets), false));
            edits.changes.push(Subject::UnusedPort(number).change(BridgeId::default()));
            let users = BTreeMap::new();
            SharedPort { listener: *listener, sockets, users, uses_host: false, failure: None }
        });
        *shared.users.entry(*kind).or_default() += 1;
        if !tunnel.options.on_dummy_bridge && !std::mem::replace(&mut shared.uses_host, true) {
            shared.open(number, range, edits);
        }
    }

    pub fn remove_user(&mut self, tunnel: &TunnelView) {
        if let Some(shared) = self.ports.get_mut(&tunnel.options.shared_port) {
            shared.users.entry(tunnel.config.kind).and_modify(|count| *count -= 1);
            shared.users.retain(|_, count| *count > 0);
        }
    }

    pub fn remove_unused(&mut self) -> Vec<megaflow::Port> {
        self.ports
            .extract_if(.., |_, shared| shared.users.is_empty())
            .map(|(number, _)| number)
            .collect()
    }

    /// Tries again for the sockets that a port lacks, and says why it still does.
    pub fn retry(
        &mut self,
        number: megaflow::Port,
        range: SourcePorts,
        edits: &mut Edits,
    ) -> Result<(), Error> {
        let Some(shared) = self.ports.get_mut(&number) else { return Ok(()) };
        if shared.failure.as_ref().is_some_and(|(_, tried)| tried.elapsed() >= RETRY) {
            shared.open(number, range, edits);
        }
        shared.failure.as_ref().map_or(Ok(()), |(error, _)| Err(error.clone()))
    }

    /// All UDP tunnels send through the same sockets, one for each source port.
    pub fn open_senders(&self, range: SourcePorts) -> Result<(), Error> {
        let udp = self.ports.values().find(|it| it.uses_host && it.listener.port != 0);
        Ok(udp.map_or(Ok(()), |udp| udp.sockets.senders().open(range))?)
    }
}
