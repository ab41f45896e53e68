//! A tree's state, for `stp/show`, `rstp/show` and the status columns.

use super::{BridgeId, BridgeReport, Handle, PortReport, Protocol, Role, State, Times};

type Pairs = Vec<(&'static str, String)>;

impl Protocol {
    pub fn name(self) -> &'static str {
        self.choose("STP", "RSTP")
    }

    pub fn state_name(self, state: State) -> &'static str {
        match state {
            State::Disabled => self.choose("disabled", "Disabled"),
            State::Blocking => self.choose("blocking", "Discarding"),
            State::Listening => self.choose("listening", "Discarding"),
            State::Learning => self.choose("learning", "Learning"),
            State::Forwarding => self.choose("forwarding", "Forwarding"),
        }
    }

    fn role_name(self, role: Role) -> &'static str {
        match role {
            Role::Disabled => self.choose("disabled", "Disabled"),
            Role::Root => self.choose("root", "Root"),
            Role::Designated => self.choose("designated", "Designated"),
            Role::Alternate => self.choose("alternate", "Alternate"),
            Role::Backup => self.choose("alternate", "Backup"),
        }
    }

    fn id_text(self, id: BridgeId) -> String {
        let (priority, address) = (id.priority(), id.0 & (u64::MAX >> 16));
        match self {
            Self::Stp => format!("{priority:04x}.{address:012x}"),
            Self::Rstp => format!("{:x}.{:03x}.{address:012x}", priority >> 12, priority & 0xfff),
        }
    }

    fn choose<T>(self, stp: T, rstp: T) -> T {
        if self == Self::Stp { stp } else { rstp }
    }
}

impl BridgeReport {
    /// For the Bridge table.
    pub fn status(&self) -> Pairs {
        let Self { protocol, id, root, root_port, .. } = *self;
        let text = |id| protocol.id_text(id);
        match protocol {
            Protocol::Stp => vec![
                ("stp_bridge_id", text(id)),
                ("stp_designated_root", text(root.root)),
                ("stp_root_path_cost", root.cost.to_string()),
            ],
            Protocol::Rstp => vec![
                ("rstp_bridge_id", text(id)),
                ("rstp_root_id", text(root.root)),
                ("rstp_root_path_cost", root.cost.to_string()),
                ("rstp_designated_id", text(root.bridge)),
                ("rstp_designated_port_id", format!("{:04x}", root.port)),
                ("rstp_bridge_port_id", format!("{:04x}", root_port.map_or(0, |port| port.1))),
            ],
        }
    }
}

impl PortReport {
    /// For the Port table.
    pub fn status(&self, protocol: Protocol, seconds_in_state: u64) -> Pairs {
        let (role, state) = (protocol.role_name(self.role), protocol.state_name(self.state));
        let id = format!("{:04x}", self.id);
        match protocol {
            Protocol::Stp => vec![
                ("stp_port_id", id),
                ("stp_role", role.into()),
                ("stp_state", state.into()),
                ("stp_sec_in_state", seconds_in_state.to_string()),
            ],
            Protocol::Rstp => vec![
                ("rstp_port_id", id),
                ("rstp_port_role", role.into()),
                ("rstp_port_state", state.into()),
                ("rstp_designated_bridge_id", protocol.id_text(self.designated.bridge)),
                ("rstp_designated_port_id", format!("{:04x}", self.designated.port)),
                ("rstp_designated_path_cost", self.designated.cost.to_string()),
            ],
        }
    }
}

fn describe(protocol: Protocol, id: BridgeId, times: Times) -> String {
    format!(
        "  stp-priority{}{}\n  stp-system-id   {}\n  stp-hello-time  {}s\n  stp-max-age     {}s\n  \
         stp-fwd-delay   {}s\n",
        protocol.choose("  ", "    "),
        id.priority(),
        flow::text::Mac(id.address()),
        times.hello / 1000,
        times.max_age / 1000,
        times.forward_delay / 1000,
    )
}

/// `ports` come with their names.
pub fn show(bridge: &BridgeReport, mut ports: Vec<(Handle, &str, PortReport)>) -> String {
    let BridgeReport { protocol, id, own_times, root, root_times, root_port } = *bridge;
    let root_port = ports.iter().find(|port| root_port.is_some_and(|root| root.0 == port.0));
    let way = root_port.map_or("  This bridge is the root\n".to_owned(), |(_, name, _)| {
        format!("  root-port       {name}\n  root-path-cost  {}\n", root.cost)
    });
    let width = protocol.choose(5, 8);
    let mut text = format!(
        "Root ID:\n{}{way}\nBridge ID:\n{}\n  Interface  Role       State      {:width$} Pri.Nbr \n  \
         ---------- ---------- ---------- {:-<width$} -------\n",
        describe(protocol, root.root, root_times),
        describe(protocol, id, own_times),
        "Cost",
        "",
    );
    ports.retain(|(.., port)| port.state != State::Disabled);
    ports.sort_by_key(|(.., port)| port.id & protocol.max_port());
    for (_, name, PortReport { role, state, id, cost, .. }) in ports {
        text += &format!(
            "  {name:10} {:10} {:10} {cost:<width$} {}.{}\n",
            protocol.role_name(role),
            protocol.state_name(state),
            (id & !protocol.max_port()) >> 8,
            id & protocol.max_port(),
        );
    }
    text + "\n"
}
