//! Keeps `docs/fields.md` and `docs/actions.md` equal to the declarations. Run with `UPDATE_DOCS=1`
//! to rewrite them.

use flow::action::Form;
use flow::{Field, Prerequisite};

const FIELDS: &str = "\
# Fields

Rules match these fields, and `set_field`, `load` and `move` write them. A field can be used only if
the match implies its prerequisite. `ofctl` takes the OXM and NXM names in bit ranges too, as in
`NXM_NX_REG0[0..15]`. A field without such a name is only another way to write a match, or exists
only in traces. `tun_metadata1` to `tun_metadata63` are like `tun_metadata0`.

This page is generated from the field table: `UPDATE_DOCS=1 cargo test -p flow` rewrites it.

| Field | Meaning | Bits | Mask | Write | Prerequisite | OXM and NXM names |
| --- | --- | --- | --- | --- | --- | --- |
";

const ACTIONS: &str = "\
# Actions

`BITS` is a [field](fields.md) or a run of its bits, as in `reg0[0..15]`, and `BIT` is a single one.
`FIELDS` says what is hashed: `eth_src`, `nw_src`, `nw_dst`, `symmetric_l3`, `symmetric_l4`,
`symmetric_l3l4` or `symmetric_l3l4+udp`. Options within parentheses may be left out.
[The pipeline](pipeline.md) gives the order of the action set, and [Limits](limits.md#one-packet) how deep actions nest.

This page is generated from the actions' declarations: `UPDATE_DOCS=1 cargo test -p flow` rewrites it.

| Action | Meaning |
| --- | --- |
";

fn prerequisite(prerequisite: Prerequisite) -> &'static str {
    match prerequisite {
        Prerequisite::None => "",
        Prerequisite::Ethernet => "an Ethernet frame",
        Prerequisite::Nsh => "`eth_type=0x894f`",
        Prerequisite::Pbb => "`eth_type=0x88e7`",
        Prerequisite::Connection => "a valid `ct_state`",
        Prerequisite::Vlan => "a VLAN tag",
        Prerequisite::Mpls => "`mpls` or `mplsm`",
        Prerequisite::Arp => "`arp` or `rarp`",
        Prerequisite::Ipv4 => "`ip`",
        Prerequisite::Ipv6 => "`ipv6`",
        Prerequisite::Ip => "`ip` or `ipv6`",
        Prerequisite::Tcp => "`tcp` or `tcp6`",
        Prerequisite::Udp => "`udp` or `udp6`",
        Prerequisite::Sctp => "`sctp` or `sctp6`",
        Prerequisite::Icmpv4 => "`icmp`",
        Prerequisite::Icmpv6 => "`icmp6`",
        Prerequisite::Nd => "`icmp6`, type 135 or 136",
        Prerequisite::NdSolicit => "`icmp6`, type 135",
        Prerequisite::NdAdvert => "`icmp6`, type 136",
    }
}

fn quoted(names: impl IntoIterator<Item = &'static str>) -> String {
    names.into_iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn row(field: &Field) -> String {
    let (info, yes) = (field.info(), |holds| if holds { "yes" } else { "" });
    format!(
        "| {} | {} | {} | {} | {} | {} | {} |\n",
        quoted([info.name].into_iter().chain(info.alias)),
        info.summary,
        info.bits,
        yes(info.maskable),
        yes(info.writable && !info.codes.is_empty()),
        prerequisite(info.prerequisite),
        quoted(info.codes.iter().map(|code| code.name)),
    )
}

fn check(name: &str, page: String) {
    let path = format!("{}/../../docs/{name}", env!("CARGO_MANIFEST_DIR"));
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page, "stale: run with UPDATE_DOCS=1");
}

#[test]
fn the_page_of_fields_is_current() {
    let fields = Field::ALL.iter().filter(|field| field.tlv_index().is_none_or(|index| index == 0));
    check("fields.md", FIELDS.to_owned() + &fields.map(row).collect::<String>());
}

#[test]
fn the_page_of_actions_is_current() {
    let row = |form: &&Form| format!("| `{}` | {} |\n", form.syntax, form.summary);
    let mut rows: Vec<_> = Form::ALL.iter().map(row).collect();
    rows.sort();
    rows.dedup();
    check("actions.md", ACTIONS.to_owned() + &rows.concat());
}
