//! Prints lists of datapath actions.

use std::fmt::{self, Display, Formatter};

use flow::text::Hex;
use megaflow::{Action, KernelTunnel, NativeTunnel, Track};
use tunnel::Encapsulation;

use crate::edits::write_edit;
use crate::matches::{PortNames, port};
use crate::tunnel_headers::{HeaderText, MetadataText};
use crate::userspace::{write_controller, write_punt, write_sample};

pub struct ActionsText<'a>(pub &'a [Action], pub &'a PortNames);

impl Display for ActionsText<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        for (index, action) in self.0.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "," })?;
            write_action(f, action, self.1)?;
        }
        Ok(())
    }
}

fn write_action(f: &mut Formatter, action: &Action, names: &PortNames) -> fmt::Result {
    match action {
        Action::Output(number) => port(*number, names).fmt(f),
        Action::Enqueue { port: number, queue } => {
            write!(f, "enqueue({},{queue})", port(*number, names))
        }
        Action::Truncate { port: number, queue, len } => {
            write_output(f, port(*number, names), *queue, Some(*len))
        }
        Action::Balance { bond, queue, len, .. } => {
            write_output(f, format_args!("lb_output({bond})"), *queue, *len)
        }
        Action::Edit(edit) => write_edit(f, edit),
        Action::SetMark(mark) => write!(f, "set(skb_mark({}))", Hex(*mark)),
        Action::Meter { number, .. } => write!(f, "meter({number})"),
        Action::Sample(sample) => write_sample(f, sample),
        Action::Upcall(cookie) => write_controller(f, cookie),
        Action::Punt { cause, .. } => write_punt(f, *cause),
        Action::Recirculate { id, hash } => {
            write!(f, "{}recirc({})", if *hash { "hash(sym_l4(0))," } else { "" }, Hex(*id))
        }
        Action::CheckLength { len, longer, other } => {
            let (longer, other) = (Hex(*longer), Hex(*other));
            write!(f, "check_pkt_len(size={len},gt(recirc({longer})),le(recirc({other})))")
        }
        Action::Track(track) => write_track(f, track),
        Action::Encapsulate(tunnel) => write_native_tunnel(f, tunnel),
        Action::KernelTunnel(tunnel) => write_kernel_tunnel(f, tunnel),
        Action::AwaitNeighbour(wait) => {
            write!(f, "await_neighbour({},dev={})", wait.neighbour.address, wait.neighbour.bridge)
        }
        Action::Decapsulate { port: number, .. } => write!(f, "tnl_pop({})", port(*number, names)),
        Action::Clone(actions) => write!(f, "clone({})", ActionsText(actions, names)),
        Action::Drop(_) => f.write_str("drop"),
    }
}

fn write_output(f: &mut Formatter, to: impl Display, queue: u32, len: Option<u32>) -> fmt::Result {
    len.map_or(Ok(()), |len| write!(f, "trunc({len}),"))?;
    if queue == 0 { write!(f, "{to}") } else { write!(f, "enqueue({to},{queue})") }
}

fn write_track(f: &mut Formatter, Track { request, resume }: &Track) -> fmt::Result {
    let (zone, mark, label) = (request.zone, &request.mark, &request.label);
    let parts = [
        request.commit.then(|| if request.force { "force_commit" } else { "commit" }.to_owned()),
        (zone != 0).then(|| format!("zone={zone}")),
        (mark.mask != 0).then(|| format!("mark={}/{}", Hex(mark.value), Hex(mark.mask))),
        (label.mask != 0).then(|| match label.mask {
            u128::MAX => format!("label={}", Hex(label.value)),
            mask => format!("label={}/{}", Hex(label.value), Hex(mask)),
        }),
        request.helper.map(|helper| format!("helper={}", helper.name())),
        request.nat.as_ref().map(ToString::to_string),
    ];
    match parts.into_iter().flatten().collect::<Vec<_>>().join(",") {
        text if text.is_empty() => f.write_str("ct")?,
        text => write!(f, "ct({text})")?,
    }
    resume.map_or(Ok(()), |id| write!(f, ",recirc({id:#x})"))
}

fn write_truncation(f: &mut Formatter, headers: &Encapsulation) -> fmt::Result {
    headers.longest.map_or(Ok(()), |len| write!(f, "trunc({len}),"))
}

fn write_native_tunnel(f: &mut Formatter, tunnel: &NativeTunnel) -> fmt::Result {
    write_truncation(f, &tunnel.headers)?;
    let [shared, out] = tunnel.ports;
    write!(f, "tnl_push(tnl_port({shared}),{},out_port({out}))", HeaderText(&tunnel.headers))
}

fn write_kernel_tunnel(f: &mut Formatter, tunnel: &KernelTunnel) -> fmt::Result {
    write_truncation(f, &tunnel.headers)?;
    write!(f, "set({}),", MetadataText(&tunnel.headers, tunnel.has_source))?;
    if tunnel.mark != 0 {
        write!(f, "set(skb_mark({:#x})),", tunnel.mark)?;
    }
    write!(f, "{}", tunnel.port)
}
