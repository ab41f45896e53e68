//! The settings of an interface and of the port that it is in.

use datapath::PortSettings;
use flow::PortNo;
use netdev::{Backing, Error, FlowControl, Mac, Options, PortType};
use ovsdb::{Database, Row, Uuid};
use switch::{LinkSettings, PortOptions, VlanMode};

use super::dpdk::PortDefaults;
use super::reader::{Notes, Reader};
use super::vlans::read_vlans;
use super::{bonds, bridge, dpdk, links, qos, snooping, tree};
use crate::options::Dummies;

/// What the database asks of one interface.
pub struct InterfaceConfig {
    pub bridge: String,
    /// The Interface and Port rows, which a bridge's local port may lack, and a bond's fake one does.
    pub rows: Option<(Uuid, Uuid)>,
    /// The type to open it as, or why it cannot be opened.
    pub kind: Result<PortType, Error>,
    /// Only those that have an effect.
    pub options: Options,
    pub is_internal: bool,
    /// `ofport_request`.
    pub request: Option<PortNo>,
    /// The number in the database, which an earlier run may have given.
    pub recorded: Option<PortNo>,
    pub mac: Option<Mac>,
    /// Whether the port is a fake bridge. Without a `mac`, it has the address of the real one.
    pub is_fake_bridge: bool,
    /// The Port row's `mac`. When the bridge borrows an address, it counts instead of the device's.
    pub port_mac: Option<Mac>,
    pub mtu: Option<u32>,
    pub flow_control: Option<FlowControl>,
    pub port: PortOptions,
    pub notes: Notes,
    pub port_notes: Notes,
}

pub fn port_types(dummies: Dummies) -> impl Iterator<Item = PortType> {
    PortType::all().filter(move |kind| dummies != Dummies::Off || !kind.is_dummy())
}

impl InterfaceConfig {
    /// `None` if no bridge has an interface of this name.
    pub fn read(name: &str, database: &Database, dummies: Dummies) -> Option<Self> {
        let listed = database.named("Interface", name).and_then(|interface| {
            let port = database.parents(interface, "Port").next()?;
            Some((interface, port, database.parents(port, "Bridge").next()?))
        });
        let own_bridge = database.named("Bridge", name);
        if let Some((interface, port, bridge)) = listed
            && own_bridge.is_none_or(|own| own.uuid() == bridge.uuid())
        {
            return Some(Self::from_rows(interface, port, bridge, database, dummies));
        }
        let bond = database.named("Port", name).filter(|port| bonds::has_fake_interface(port));
        let bridge = own_bridge.or_else(|| database.parents(bond?, "Bridge").next())?;
        let blank =
            |table| Some(Row::new(database.schema().table(table)?, Uuid::nil()).with("name", name));
        let interface = blank("Interface")?.with("type", "internal");
        let mut config = Self::from_rows(&interface, &blank("Port")?, bridge, database, dummies);
        if own_bridge.is_none() {
            // As a trunk, it would let every VLAN of the bond into the host.
            config.port.vlans.mode = VlanMode::Excluded;
        }
        Some(Self { rows: None, ..config })
    }

    fn from_rows(
        interface: &Row,
        port: &Row,
        bridge: &Row,
        database: &Database,
        dummies: Dummies,
    ) -> Self {
        let on_dummy_bridge = bridge::classify(bridge, dummies) == Ok(true);
        let (mut reader, mut port_reader) = (Reader::new(interface), Reader::new(port));
        let (kind, request) = read_type_and_request(interface, bridge, &mut reader.notes);
        let named = PortType::find(kind);
        let is_internal = named == Some(PortType::Internal);
        let mac = reader.mac_column();
        if mac.is_some() && !is_internal {
            reader.notes.no_effect("mac", "only an internal port's address can be set");
        }
        let defaults = database
            .root()
            .map(|root| PortDefaults::read(&mut Reader::new(root)))
            .unwrap_or_default();
        let mut datapath = PortSettings {
            private_memory: defaults.private_memory,
            policing: qos::read_policing(interface, &mut reader.notes),
            qos: qos::read_qos(port, database, &mut port_reader.notes),
            ..read_queues(&mut reader)
        };
        if matches!(named, Some(PortType::Patch | PortType::Tunnel(_))) {
            qos::withdraw(&mut datapath, &mut reader.notes);
        }
        let links = LinkSettings {
            tree: tree::read_tree_port([port, bridge], is_internal, database, &mut port_reader),
            ..links::read_links([interface, bridge], database, &mut reader)
        };
        reader.lacking(&["hw-offload-priority"], "megaflows are not offloaded to NICs");
        // Only start-up scripts act on this key. Reading it keeps it from being noted as unknown.
        port_reader.flag("transient");
        let kind =
            check_allowed(interface).and_then(|()| choose_type(kind, on_dummy_bridge, dummies));
        let read_options = |kind: &_| read_options(interface, *kind, &defaults, &mut reader.notes);
        let options = kind.as_ref().map(read_options).unwrap_or_default();
        Self {
            bridge: bridge.str("name").to_owned(),
            rows: Some((interface.uuid(), port.uuid())),
            kind,
            options,
            is_internal,
            request,
            recorded: port_number(interface, "ofport"),
            mac: mac.filter(|_| is_internal),
            is_fake_bridge: is_internal && port.bool("fake_bridge"),
            port_mac: port_reader.mac_column(),
            mtu: interface.opt_int("mtu_request").map(|mtu| mtu.try_into().unwrap_or(u32::MAX)),
            flow_control: dpdk::read_flow_control(interface, &mut reader.notes),
            port: PortOptions {
                vlans: links::attach_vlans(
                    read_vlans(port, &mut port_reader),
                    &links,
                    &mut port_reader.notes,
                ),
                protected: port.bool("protected"),
                membership: bonds::read_membership(port, &mut port_reader, &mut reader),
                snooping: snooping::read_port(&mut port_reader),
                tunnel: Default::default(),
                links,
                datapath,
            },
            notes: reader.finish(),
            port_notes: port_reader.finish(),
        }
    }
}

/// The interface's type and the number that it asks for. A bridge's local port has no say in either.
fn read_type_and_request<'a>(
    interface: &'a Row,
    bridge: &Row,
    notes: &mut Notes,
) -> (&'a str, Option<PortNo>) {
    let (kind, request) = (interface.str("type"), port_number(interface, "ofport_request"));
    if interface.str("name") != bridge.str("name") {
        return (kind, request);
    }
    let overruled =
        [("type", !matches!(kind, "" | "internal")), ("ofport_request", request.is_some())];
    for (column, _) in overruled.into_iter().filter(|(_, is_set)| *is_set) {
        notes.no_effect(column, "this is the bridge's local port");
    }
    ("internal", Some(PortNo::LOCAL))
}

fn check_allowed(interface: &Row) -> Result<(), Error> {
    if is_reserved(interface.str("name")) {
        return Err(Error::new("name is reserved").remedy("choose another name"));
    }
    if let Some(key) = encryption_option(interface) {
        return Err(Error::new(format!("options:{key} asks for IPsec, which is not supported"))
            .remedy("remove it only if the tunnel may run in the clear"));
    }
    Ok(())
}

fn encryption_option(interface: &Row) -> Option<&str> {
    tunnel::Kind::from_name(interface.str("type"))?;
    let mut keys = interface.pairs("options").map(|(key, _)| key);
    keys.find(|key| tunnel::SECURITY_OPTIONS.contains(key) || key.starts_with("ipsec_"))
}

/// Whether OVS keeps the name for a datapath's own port, or for one that its tunnels share.
fn is_reserved(name: &str) -> bool {
    const TUNNELS: [&str; 9] =
        ["erspan", "genev", "gre", "gtpu", "ip6erspan", "ip6gre", "lisp", "stt", "vxlan"];
    matches!(name, "ovs-dummy" | "ovs-netdev" | "ovs-system")
        || name.split_once("_sys").is_some_and(|(tunnel, _)| TUNNELS.contains(&tunnel))
}

fn port_number(interface: &Row, column: &str) -> Option<PortNo> {
    let number = PortNo(interface.opt_int(column)?.try_into().ok()?);
    Some(number).filter(|number| number.0 != 0 && !number.is_reserved())
}

fn choose_type(name: &str, on_dummy_bridge: bool, dummies: Dummies) -> Result<PortType, Error> {
    let named = if name.is_empty() { Some(PortType::System) } else { PortType::find(name) };
    let chosen = named.map(|kind| match kind {
        PortType::Internal if on_dummy_bridge => PortType::DummyInternal,
        PortType::System if dummies >= Dummies::System => PortType::Dummy,
        _ if kind.backing() != Backing::Memory && dummies == Dummies::Override => PortType::Dummy,
        _ => kind,
    });
    port_types(dummies).find(|kind| Some(*kind) == chosen).ok_or_else(|| {
        let known: Vec<_> = port_types(dummies).map(|kind| kind.name()).collect();
        Error::new(format!("type {name} is not supported"))
            .remedy(format!("use one of {}", known.join(", ")))
    })
}

fn read_options(
    interface: &Row,
    kind: PortType,
    defaults: &PortDefaults,
    notes: &mut Notes,
) -> Options {
    let (known, unknown): (Vec<_>, _) =
        interface.pairs("options").partition(|(key, _)| kind.options().contains(key));
    for (key, _) in unknown.into_iter().filter(|(key, _)| !dpdk::FLOW_CONTROL_OPTIONS.contains(key))
    {
        let why = match key {
            dpdk::VF_OPTION => dpdk::NO_VFS.to_owned(),
            _ if dpdk::NEEDLESS_OPTIONS.contains(&key) => dpdk::NO_DPDK.to_owned(),
            _ => format!("not an option of type {}", kind.name()),
        };
        notes.no_effect(format_args!("options:{key}"), why);
    }
    let jumbo = interface.opt_int("mtu_request").filter(|mtu| (1501..=65535).contains(mtu));
    let jumbo = jumbo.map(|mtu| (netdev::inherited::MTU, mtu.to_string()));
    let inherited =
        defaults.options().into_iter().chain(jumbo).filter(|(key, _)| kind.inherits(key));
    let own = known.into_iter().map(|(key, value)| (key, value.to_owned()));
    own.chain(inherited).collect()
}

fn read_queues(reader: &mut Reader) -> PortSettings {
    let pin = |pair: &str| {
        let (queue, core) = pair.split_once([':', '='])?;
        Some((queue.parse().ok()?, core.parse().ok()?))
    };
    let pins =
        |text: &str| text.split([',', ' ']).filter(|pair| !pair.is_empty()).map(pin).collect();
    PortSettings {
        affinity: reader
            .parse("pmd-rxq-affinity", "a list of QUEUE:CORE", pins)
            .unwrap_or_default(),
        emc: reader.flag("emc-enable"),
        steer_by_hash: reader
            .choice("tx-steering", &[("thread", false), ("hash", true)])
            .unwrap_or(false),
        ..PortSettings::default()
    }
}
