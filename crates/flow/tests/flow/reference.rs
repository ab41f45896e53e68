//! Keeps `docs/fields.md` equal to the field table. Run with `UPDATE_DOCS=1` to rewrite it.

use flow::{Field, Prerequisite};

const INTRODUCTION: &str = "\
# Fields

Rules match these fields, and `set_field`, `load` and `move` write them. A field can be used only if
the match implies its prerequisite. `ofctl` takes the OXM and NXM names in bit ranges too, as in
`NXM_NX_REG0[0..15]`. A field without such a name is only another way to write a match, or exists
only in traces.

This page is generated from the field table: `UPDATE_DOCS=1 cargo test -p flow` rewrites it.

| Field | Meaning | Bits | Mask | Write | Prerequisite | OXM and NXM names |
| --- | --- | --- | --- | --- | --- | --- |
";

fn prerequisite(prerequisite: Prerequisite) -> &'static str {
    match prerequisite {
        Prerequisite::None => "",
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

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/fields.md");
    let page = INTRODUCTION.to_owned() + &Field::ALL.iter().map(row).collect::<String>();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page, "stale: run with UPDATE_DOCS=1");
}
