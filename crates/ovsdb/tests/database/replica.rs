//! The daemon's client.

use ovsdb::{Changes, Client, Remote};
use serde_json::json;
use transport::{Target, Tls};

use crate::{Peer, start, start_in};

fn summary(changes: &Changes) -> Vec<String> {
    let sign = |change: &ovsdb::Change| {
        if change.old.is_none() {
            '+'
        } else if change.new.is_none() {
            '-'
        } else {
            '~'
        }
    };
    changes.iter().map(|change| format!("{}{}", sign(change), change.row().table().name)).collect()
}

#[tokio::test]
async fn hears_of_just_the_rows_and_elements_that_changed() {
    let (server, folder) = start();
    let mut peer = Peer::new(&folder);
    peer.add_bridge("br0");
    (0..200).for_each(|n| peer.add_port(&format!("p{n}")));
    let mut client = Client::new(Remote::Own(server.handle()));
    assert_eq!(client.changed().await.table("Port").count(), 200);

    peer.add_port("new");
    let changes = client.changed().await;
    assert_eq!(summary(&changes), ["~Bridge", "+Interface", "+Port"]);
    let (replica, bridge) = (client.replica(), changes.iter().next().unwrap());
    let port = replica.parents(replica.named("Interface", "new").unwrap(), "Port").next().unwrap();
    assert_eq!((bridge.added("ports"), bridge.removed("ports")), (vec![port.uuid()], vec![]));
    assert_eq!(replica.children(bridge.row(), "ports").count(), 201);
}

#[tokio::test]
async fn rides_out_a_restart_and_restores_its_status() {
    let (server, folder) = start();
    Peer::new(&folder).add_bridge("br0");
    let target = Target::parse("unix:db.sock", 0, folder.path()).unwrap();
    let mut client = Client::new(Remote::External {
        name: "test".into(),
        target,
        tls: Tls::default(),
        listeners: Default::default(),
    });
    let bridge = client.changed().await.table("Bridge").next().unwrap().uuid();
    client.write("Bridge", bridge, "datapath_id", "1234");
    client.flush().await;

    drop(server);
    let _server = start_in(folder.path()).unwrap();
    let mut peer = Peer::new(&folder);
    assert_eq!(peer.column("Bridge", "datapath_id"), [json!(["set", []])]);
    peer.add_bridge("br1");
    assert_eq!(summary(&client.changed().await), ["+Bridge", "~Open_vSwitch"]);
    client.flush().await;
    assert_eq!(peer.column("Bridge", "datapath_id")[1], "1234");
}

#[tokio::test]
async fn is_empty_while_another_holds_the_lock() {
    let (server, folder) = start();
    let mut rival = Peer::new(&folder);
    rival.call("lock", json!(["ovs_vswitchd"]));
    let mut client = Client::new(Remote::Own(server.handle()));
    assert!(client.changed().await.is_empty());
    rival.call("unlock", json!(["ovs_vswitchd"]));
    assert_eq!(summary(&client.changed().await), ["+Open_vSwitch"]);
    rival.call("steal", json!(["ovs_vswitchd"]));
    assert_eq!(summary(&client.changed().await), ["-Open_vSwitch"]);
}
