//! The name, syntax and meaning of each action that is not [simple](super::SimpleAction).

use super::{Action, SimpleAction};

/// One spelling of an action, for messages, suggestions and the reference page.
#[derive(Debug)]
pub struct Spelling {
    pub name: &'static str,
    pub syntax: &'static str,
    pub summary: &'static str,
}

macro_rules! spellings {
    ($(#[doc = $summary:literal] $name:literal, $syntax:literal, $shape:pat $(if $guard:expr)?,)*) => {
        impl Spelling {
            pub const ALL: &[Self] =
                &[$(Self { name: $name, syntax: $syntax, summary: $summary.trim_ascii() }),*];
        }

        impl Action {
            /// The word that the action's text starts with.
            pub fn name(&self) -> &'static str {
                match self {
                    $($shape $(if $guard)? => $name,)*
                    _ => SimpleAction::of(self).map_or("unknown", |(simple, _)| simple.name),
                }
            }
        }
    };
}

spellings! {
    /// Sends the packet to a port, or to `normal`, `flood`, `all`, `in_port`, `table` or `controller`.
    "output", "output:PORT", Action::Output { .. },
    /// Sends the packet to the port whose number is in the field.
    "output", "output:BITS", Action::OutputField { .. },
    /// Sends only the first bytes, at least 14.
    "output", "output(port=PORT,max_len=N)", Action::OutputTruncated { .. },
    /// Sends the packet through a queue of a port.
    "enqueue", "enqueue:PORT:QUEUE", Action::Enqueue { .. },
    /// Sends a packet-in. With `pause`, the rest of the pipeline waits until a controller resumes it.
    "controller", "controller(reason=R,max_len=N,id=N,userdata=HEX,pause,meter_id=N)",
        Action::Controller(_),
    /// Stores the port that `bundle` would choose.
    "bundle_load", "bundle_load(FIELDS,BASIS,ALGORITHM,ofport,BITS,members:PORT,...)",
        Action::Bundle(bundle) if bundle.target.is_some(),
    /// Sends the packet to a live member, chosen by `active_backup` or `hrw`.
    "bundle", "bundle(FIELDS,BASIS,ALGORITHM,ofport,members:PORT,...)", Action::Bundle(_),
    /// Stores a link number, chosen by `modulo_n`, `hash_threshold`, `hrw` or `iter_hash`.
    "multipath", "multipath(FIELDS,BASIS,ALGORITHM,LINKS,ARGUMENT,BITS)", Action::Multipath(_),
    /// Writes a number to some bits of a field.
    "load", "load:N->BITS", Action::SetField(set) if set.is_load(),
    /// Writes a value, in the field's own syntax.
    "set_field", "set_field:VALUE[/MASK]->FIELD", Action::SetField(_) | Action::SetTlv(_),
    /// Copies bits.
    "move", "move:BITS->BITS", Action::Move { .. },
    /// Removes a `tun_metadata` option.
    "delete_field", "delete_field:FIELD", Action::DeleteField(_),
    /// Puts bits on the stack.
    "push", "push:BITS", Action::Push(_),
    /// Takes bits off the stack.
    "pop", "pop:BITS", Action::Pop(_),
    /// Decrements the IP time to live. When it runs out, the list ends and these controllers are told.
    "dec_ttl", "dec_ttl(ID,...)", Action::DecTtl { .. },
    /// Puts `ethernet`, `nsh(md_type=N,tlv(CLASS,TYPE,0xHEX))`, `mpls` or `mpls_mc` in front.
    "encap", "encap(HEADER)", Action::Encap(_),
    /// Removes the Ethernet, NSH or MPLS header in front.
    "decap", "decap(packet_type(ns=N,type=N))", Action::Decap(_),
    /// Stores whether the packet, without a VLAN tag, is longer than this.
    "check_pkt_larger", "check_pkt_larger(N)->BIT", Action::CheckLarger { .. },
    /// Searches a table and runs what it finds. With `ct`, by the connection's original direction.
    "resubmit", "resubmit(PORT,TABLE,ct)", Action::Resubmit { .. },
    /// Runs actions on a copy of the packet, its metadata, the stack and the action set.
    "clone", "clone(ACTIONS)", Action::Clone(_),
    /// Makes the rule one alternative for clause K, of N, of the rule that matches `conj_id=ID`.
    "conjunction", "conjunction(ID,K/N)", Action::Conjunction(_),
    /// Adds or refreshes a rule whose match and actions come from the packet.
    "learn", "learn(OPTIONS,BITS=SOURCE,load:SOURCE->BITS,output:BITS)", Action::Learn(_),
    /// Shortens the rule's timeouts once it meets a TCP FIN or RST.
    "fin_timeout", "fin_timeout(idle_timeout=N,hard_timeout=N)", Action::FinTimeout { .. },
    /// Sends the packet through the connection tracker.
    "ct", "ct(commit,force,table=TABLE,zone=N,nat(...),exec(ACTIONS),alg=ftp)", Action::Conntrack(_),
    /// Within `ct`, translates the source, or with `dst` the destination.
    "nat", "nat(src=ADDRESS-ADDRESS:PORT-PORT,persistent,hash,random)", Action::Nat(_),
    /// Sends a share of the packets, out of 65,535, to a set of IPFIX collectors.
    "sample", "sample(probability=N,collector_set_id=N,obs_domain_id=N,obs_point_id=N)",
        Action::Sample(_),
    /// Does nothing.
    "note", "note:HEX", Action::Note(_),
    /// Adds actions to the action set.
    "write_actions", "write_actions(ACTIONS)", Action::WriteActions(_),
    /// Writes the `metadata` field.
    "write_metadata", "write_metadata:N[/MASK]", Action::WriteMetadata { .. },
    /// Carries on in a later table.
    "goto_table", "goto_table:TABLE", Action::GotoTable(_),
}
