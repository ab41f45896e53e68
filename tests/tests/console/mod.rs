//! `appctl web`: its API, its guards, and its page in a browser.

mod api;
mod demo;
mod guards;
mod page;

use system_tests::Switch;

/// A name that would be markup, end an attribute, and turn the text after it round.
const ODD_NAME: &str = "<img src=x id=injected>\"'\u{202e}";

const RULES: &str = "\
table=0,priority=9,arp,actions=NORMAL
table=0,priority=8,ip,actions=ct(table=1)
table=1,cookie=0xa1,priority=9,udp,tp_dst=53,actions=meter:1,ct(commit),NORMAL
table=1,cookie=0xa2,priority=9,udp,tp_dst=69,actions=group:7
table=1,cookie=0xbad,priority=1,ip,nw_dst=198.18.0.2,actions=drop";

/// A switch with one of everything. The hosts 198.18.0.1 and .2 are behind `p1` and `p2`, where UDP
/// passes to port 53 and is dropped to port 23. `lost` has failed, and `both` has no LACP partner.
fn furnished() -> Switch {
    let switch = Switch::dummy(2);
    switch.vsctl(
        "set-controller br0 unix:nobody -- set Interface p1 external_ids:iface-id=guest-one \
         -- add-port br0 lost -- set Interface lost type=bogus \
         -- add-port br0 far -- set Interface far type=vxlan options:remote_ip=198.18.9.9 \
            options:key=77 ofport_request=8 \
         -- add-br br1 -- set Bridge br1 datapath_type=dummy \
         -- add-port br0 out tag=5 -- set Interface out type=patch options:peer=in \
         -- add-port br1 in -- set Interface in type=patch options:peer=out \
         -- add-bond br1 both m1 m2 lacp=active -- set Interface m1 type=dummy bfd:enable=true \
         -- set Interface m2 type=dummy \
         -- set Port p2 qos=@qos -- --id=@qos create QoS type=linux-htb queues:1=@queue \
         -- --id=@queue create Queue other_config:max-rate=1000000",
    );
    switch.ofctl("-O OpenFlow13 add-meter br0 meter=1,pktps,band=type=drop,rate=5000");
    switch.ofctl("-O OpenFlow13 add-group br0 group_id=7,type=all,bucket=output:8");
    std::fs::write(switch.path("rules"), RULES).unwrap();
    switch.ofctl("-O OpenFlow13 add-flows br0 rules");
    for n in [1, 2] {
        switch.appctl(&format!(
            "netdev-dummy/receive p{n} 'eth(src=50:54:00:00:00:0{n},dst=ff:ff:ff:ff:ff:ff),\
             eth_type(0x0806),arp(sip=198.18.0.{n},tip=198.18.0.9,op=1,sha=50:54:00:00:00:0{n},\
             tha=00:00:00:00:00:00)'"
        ));
    }
    [53, 53, 53, 23].into_iter().for_each(|port| send(&switch, port));
    switch
}

/// One UDP packet from the first host to this port of the second.
fn send(switch: &Switch, port: u16) {
    switch.appctl(&format!(
        "netdev-dummy/receive p1 'eth(src=50:54:00:00:00:01,dst=50:54:00:00:00:02),eth_type(0x0800),\
         ipv4(src=198.18.0.1,dst=198.18.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src=999,dst={port})'"
    ));
}

/// Adds a Geneve tunnel with the key 9 to `br1`, in VLAN 5, and a bridge for its underlay.
fn add_geneve(switch: &Switch) {
    switch.vsctl(
        "add-port br1 geneve tag=5 -- set Interface geneve type=geneve options:remote_ip=198.18.8.2 \
         options:key=9 -- add-br br2 -- set Bridge br2 datapath_type=dummy \
         other_config:hwaddr=50:54:00:00:08:01 -- add-port br2 up -- set Interface up type=dummy",
    );
    switch.appctl("netdev-dummy/ip4addr br2 198.18.8.1/24");
}

/// One UDP packet for port 7, in that tunnel.
fn send_in_geneve(switch: &Switch) {
    let inner = switch.ofctl("compose-packet --bare udp,dl_src=50:54:00:00:00:08,udp_dst=7");
    let outer = switch.ofctl(&format!(
        "compose-packet --bare udp,dl_dst=50:54:00:00:08:01,nw_src=198.18.8.2,nw_dst=198.18.8.1,\
         udp_dst=6081 0000655800000900{inner}"
    ));
    switch.appctl(&format!("netdev-dummy/receive up {outer}"));
}
