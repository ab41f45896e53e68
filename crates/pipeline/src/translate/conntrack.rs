//! The `ct` and `ct_clear` actions.

use conntrack::{Dialect, Helper, Masked, Request};
use flow::action::{Conntrack, NatSide, Zone};
use flow::field::{ct_state, eth_type};
use flow::{Action, Block, Key, PortNo, slot};
use megaflow::Track;

use super::continuation::Between;
use super::trace::Kind;
use super::walk::{Flow, Origin, Stop, Walk};

impl Walk<'_> {
    pub fn conntrack(&mut self, ct: &Conntrack) -> Flow {
        let zone = match ct.zone {
            Zone::Number(zone) => zone,
            Zone::Field(source) => self.read_bits(source) as u16,
        };
        let nat = ct.actions.iter().find_map(|action| match action {
            Action::Nat(nat) => Some((**nat).clone()),
            _ => None,
        });
        let dialect = self.bridge.behaviour.ct_dialect;
        let is_repeat = dialect == Dialect::Kernel && self.tracked_in() == Some(zone);
        let translated = self.translated_in() == Some(zone);
        self.progress.translated_in = (translated || nat.is_some()).then_some(zone);
        let helper = match ct.alg {
            Conntrack::FTP => Some(Helper::Ftp),
            Conntrack::TFTP => Some(Helper::Tftp),
            _ => None,
        };
        let (mark, label) = self.marks(&ct.actions)?;
        let request = Request {
            dialect,
            zone,
            commit: ct.commit,
            force: ct.force,
            mark,
            label,
            nat,
            helper,
            translated,
            is_repeat,
        };
        self.fields.clear_block(Block::Conntrack);
        let resume = ct.table.map(|table| self.fork(table, &request));
        self.emit(megaflow::Action::Track(Box::new(Track { request, resume })));
        self.progress.irreversible = true;
        let untracked =
            "Sets the packet to an untracked state, and clears all the conntrack fields.";
        self.note(Kind::Detail, |_| untracked.into());
        Ok(())
    }

    pub fn ct_clear(&mut self) {
        self.fields.clear_block(Block::Conntrack);
        self.progress.translated_in = None;
    }

    /// The zone of the latest `ct` that the packet has been through.
    fn tracked_in(&mut self) -> Option<u16> {
        // Only edits and outputs come between two lookups that are meant as one.
        const NEAR: usize = 16;
        let earlier = self.out.actions.iter().rev().take(NEAR).find_map(|action| match action {
            megaflow::Action::Track(track) => Some(track.request.zone),
            _ => None,
        });
        earlier.or_else(|| {
            let judged = ct_state::TRACKED | ct_state::INVALID;
            let state = self.fields.read_masked(slot::CT_STATE, judged.into());
            (state == ct_state::TRACKED.into()).then(|| self.fields.read(slot::CT_ZONE) as u16)
        })
    }

    /// The zone in which an earlier `ct` may have translated the packet.
    fn translated_in(&mut self) -> Option<u16> {
        let translations = ct_state::SOURCE_NAT | ct_state::DESTINATION_NAT;
        if self.fields.read_masked(slot::CT_STATE, translations.into()) != 0 {
            return Some(self.fields.read(slot::CT_ZONE) as u16);
        }
        self.progress.translated_in
    }

    /// The bits of the mark and of the label that `actions` write.
    fn marks(&mut self, actions: &[Action]) -> Result<(Masked<u32>, Masked<u128>), Stop> {
        if actions.iter().all(|action| matches!(action, Action::Nat(_))) {
            return Ok(Default::default());
        }
        let slots = [slot::CT_MARK, slot::CT_LABEL];
        slots.into_iter().for_each(|slot| self.fields.now.written.set(slot, 0u8));
        self.run(actions)?;
        let [mark, label] = slots.map(|slot| {
            let mask = self.fields.now.written.get(slot);
            Masked { value: self.fields.now.key.get(slot) & mask, mask }
        });
        Ok((Masked { value: mark.value as u32, mask: mark.mask as u32 }, label))
    }

    /// The recirculation id under which a copy carries on in `table`.
    fn fork(&mut self, table: u8, request: &Request) -> u32 {
        // No rule's cookie is in it, so that all rules that lead there share the later megaflows.
        self.frames
            .push((Origin { table, ..Origin::NO_RULE }, Box::new([Action::GotoTable(table)])));
        let mut continuation = self.suspend(Between::Conntrack);
        // The action set stays with the packet itself.
        (continuation.action_set, continuation.first_rule) = (Vec::new(), None);
        continuation.metadata.key.set(slot::ACTSET_OUTPUT, PortNo::UNSET.0);
        let id = self.recirculation_id(continuation);
        self.note(Kind::Detail, |names| {
            let table = names.table(table);
            format!("A clone of the packet is forked to recirculate. The forked pipeline will be resumed at table {table}.")
        });
        if let Some(pass) = self.follow(id, String::new()) {
            pass.is_tracked = true;
            imagine(request, &mut pass.key);
        }
        id
    }
}

/// Makes the key of a trace what it would be for the first packet of a connection.
fn imagine(request: &Request, key: &mut Key) {
    let is_ipv4 = key.get(slot::ETH_TYPE) == eth_type::IPV4.into();
    let addresses = match is_ipv4 {
        true => [(slot::CT_NW_SRC, slot::NW_SRC), (slot::CT_NW_DST, slot::NW_DST)],
        false => [(slot::CT_IPV6_SRC, slot::IPV6_SRC), (slot::CT_IPV6_DST, slot::IPV6_DST)],
    };
    let ports = [(slot::CT_TP_SRC, slot::TP_SRC), (slot::CT_TP_DST, slot::TP_DST)];
    for (original, own) in
        addresses.into_iter().chain(ports).chain([(slot::CT_NW_PROTO, slot::NW_PROTO)])
    {
        key.set(original, key.get(own));
    }
    key.set(slot::CT_ZONE, request.zone);
    key.set(slot::CT_MARK, request.mark.value);
    key.set(slot::CT_LABEL, request.label.value);
    key.use_block(Block::Conntrack);
    if let Some(nat) = &request.nat
        && let (Some(side), Some((address, _))) = (nat.side, nat.addresses)
        && address.is_ipv4() == is_ipv4
        && !address.is_unspecified()
    {
        let end = usize::from(side == NatSide::Destination);
        key.set(addresses[end].1, conntrack::Address::from(address));
        nat.ports.into_iter().for_each(|(port, _)| key.set(ports[end].1, port));
    }
}
