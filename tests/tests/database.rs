//! The database in the running daemon, and together with OVS's own programs.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use nix::mount::{MsFlags, mount, umount};
use nix::sched::{CloneFlags, unshare};
use system_tests::{Run, Switch, await_socket, have, skip, wait_for};

pub const STOCK_SCHEMA: &str = "/usr/share/openvswitch/vswitch.ovsschema";

/// OVS's `ovsdb-server` on a switch's `conf.db` and `db.sock`. Dropping it kills it.
pub struct StockServer(Child);

impl StockServer {
    pub fn start(switch: &Switch) -> Self {
        if !switch.path("conf.db").exists() {
            switch.command(&format!("ovsdb-tool create conf.db {STOCK_SCHEMA}")).succeed();
        }
        let line = "ovsdb-server conf.db --remote=punix:db.sock --pidfile -vconsole:off";
        let server = Self(switch.command(line).spawn().unwrap());
        await_socket(&switch.path("db.sock"));
        // It opens its control socket after the database's.
        await_socket(&switch.path(&format!("ovsdb-server.{}.ctl", server.0.id())));
        server
    }
}

impl Drop for StockServer {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Every column that clients write, as OVS's vsctl prints it.
fn configuration(switch: &Switch) -> Vec<String> {
    let listings = [
        "_uuid,name,ports,mirrors,flood_vlans,fail_mode,external_ids list Bridge",
        "_uuid,name,interfaces,tag,trunks list Port",
        "_uuid,name,type list Interface",
        "_uuid,name,select_src_port list Mirror",
    ];
    let output = listings
        .map(|listing| switch.command(&format!("ovs-vsctl -f csv --columns={listing}")).succeed());
    let mut lines: Vec<_> = output.concat().lines().map(str::to_owned).collect();
    lines.sort();
    lines
}

/// Leaves insertions, differences in sets and maps, and deletions in the file.
fn reconfigure(switch: &Switch, vsctl: &str, bridge: &str) {
    for line in [
        "add-br B -- set Bridge B datapath_type=dummy fail_mode=secure flood_vlans=1-5",
        "set Bridge B external_ids:a=1 external_ids:b=2 external_ids:c=\"é\\n\"",
        "add-bond B B-bond B-1 B-2 trunks=1,2 -- set Interface B-1 type=dummy -- set Interface B-2 type=dummy",
        "add-port B B-3 tag=3 -- set Interface B-3 type=dummy",
        "-- --id=@p get Port B-3 -- --id=@m create Mirror name=m select_src_port=@p -- add Bridge B mirrors @m",
        "set Bridge B flood_vlans=4-7 external_ids={a=1,b=3,d=4} fail_mode=standalone",
        "del-port B-3",
    ] {
        let line = line.replace("Bridge", "bridge").replace('B', bridge);
        switch.command(&format!("{vsctl} --no-wait {line}")).succeed();
    }
}

#[test]
fn a_database_goes_from_ovs_to_turnout_and_back() {
    if !have(&["ovsdb-server", "ovsdb-tool", "ovs-vsctl"]) {
        return;
    }
    let mut switch = Switch::stopped();
    let stock = StockServer::start(&switch);
    reconfigure(&switch, "ovs-vsctl", "old");
    let mut expected = configuration(&switch);
    drop(stock);

    for (bridge, compact) in [("new", false), ("newer", true)] {
        switch.start("--enable-dummy");
        assert_eq!(configuration(&switch), expected);
        reconfigure(&switch, "vsctl", bridge);
        if compact {
            switch.appctl("ovsdb-server/compact");
        }
        expected = configuration(&switch);
        assert!(switch.command("ovsdb-tool compact conf.db").fail().contains("lock"));
        switch.exit("");
        // The second time, OVS serves the file in the newer schema.
        if !compact {
            switch.command(&format!("ovsdb-tool convert conf.db {STOCK_SCHEMA}")).succeed();
        }
        let _stock = StockServer::start(&switch);
        assert_eq!(configuration(&switch), expected);
    }
}

#[test]
fn stock_ovsdb_client_can_dump_back_up_restore_and_wait() {
    if !have(&["ovsdb-client"]) {
        return;
    }
    let switch = Switch::dummy(1);
    let client = |line: &str| switch.command(&format!("ovsdb-client --timeout=60 {line}"));
    assert_eq!(client("list-dbs").succeed(), "Open_vSwitch\n_Server\n");
    assert!(client("dump Open_vSwitch Port name").succeed().ends_with("br0\np1\n"));
    client("wait Open_vSwitch connected").succeed();
    fs::write(switch.path("saved"), client("backup").succeed()).unwrap();
    switch.vsctl("del-br br0");
    client("restore").stdin(fs::File::open(switch.path("saved")).unwrap()).succeed();
    assert_eq!(switch.vsctl("list-ports br0"), "p1\n");
}

#[test]
fn acknowledged_transactions_survive_sigkill() {
    let mut switch = Switch::dummy(0);
    let acknowledged = AtomicUsize::new(0);
    for round in 1..=3 {
        let writes: Vec<_> = (acknowledged.load(Ordering::SeqCst) + 1..200)
            .map(|serial| {
                switch.command(&format!(
                    "vsctl --no-wait set Bridge br0 external_ids:serial={serial}"
                ))
            })
            .collect();
        thread::scope(|scope| {
            scope.spawn(|| {
                let succeeded = writes
                    .into_iter()
                    .map_while(|mut write| write.outcome().code.filter(|&code| code == 0));
                succeeded.for_each(|_| _ = acknowledged.fetch_add(1, Ordering::SeqCst));
            });
            wait_for("some writes", || acknowledged.load(Ordering::SeqCst) >= 5 * round);
            switch.kill();
        });
        switch.start("--enable-dummy");
        let stored: usize = switch.get("Bridge br0 external_ids:serial").parse().unwrap();
        assert!(stored >= acknowledged.load(Ordering::SeqCst));
    }
}

#[test]
fn a_torn_file_opens_and_a_damaged_or_clustered_one_does_not() {
    let mut switch = Switch::dummy(1);
    switch.exit("");
    let intact = fs::read(switch.path("conf.db")).unwrap();
    let damaged = String::from_utf8(intact.clone()).unwrap().replacen("\"br0\"", "\"br9\"", 1);
    for (contents, cause) in
        [(damaged.as_str(), "the record at offset "), ("OVSDB CLUSTER 2 0\n{}", "clustered")]
    {
        fs::write(switch.path("conf.db"), contents).unwrap();
        let error = switch.command("vswitchd --enable-dummy --detach").fail();
        assert!(error.starts_with("vswitchd: ") && error.contains(cause), "{error}");
        assert_eq!(fs::read_to_string(switch.path("conf.db")).unwrap(), contents);
    }
    fs::write(switch.path("conf.db"), [&intact[..], b"OVSDB JSON 90 0123"].concat()).unwrap();
    switch.start("--enable-dummy");
    assert_eq!(switch.vsctl("list-ports br0"), "p1\n");
    assert!(switch.log().contains(&format!("incomplete last record, at offset {}", intact.len())));
}

#[test]
fn on_a_full_disk_a_transaction_fails_and_leaves_no_trace() {
    // The mount belongs to this thread and its children alone.
    let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
    if let Err(error) = unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(None::<&str>, "/", None::<&str>, private, None::<&str>))
    {
        return skip(&format!("no mount namespace: {error}"));
    }
    let mut switch = Switch::stopped();
    let disk = switch.path("disk");
    fs::create_dir(&disk).unwrap();
    mount(Some("tmpfs"), &disk, Some("tmpfs"), MsFlags::empty(), Some("size=128k")).unwrap();
    std::os::unix::fs::symlink("disk/conf.db", switch.path("conf.db")).unwrap();
    switch.start("--enable-dummy");
    switch.vsctl("set Open_vSwitch . external_ids:a=before");

    fs::write(disk.join("filler"), [0; 128 << 10]).unwrap_err();
    let write = format!("vsctl set Open_vSwitch . external_ids:a={}", "x".repeat(10_000));
    assert!(switch.command(&write).fail().contains("No space left on device"));
    assert!(
        switch.command("appctl ovsdb-server/compact").fail().contains("No space left on device")
    );
    fs::remove_file(disk.join("filler")).unwrap();
    switch.vsctl("set Open_vSwitch . external_ids:b=after");

    switch.kill();
    switch.start("--enable-dummy");
    assert_eq!(switch.get("Open_vSwitch . external_ids"), "{a=before, b=after}");
    switch.kill();
    umount(&disk).unwrap();
}

#[test]
fn bad_json_ends_only_its_own_connection() {
    let switch = Switch::dummy(0);
    let connect = || UnixStream::connect(switch.path("db.sock")).unwrap();
    let mut bystander = connect();
    for (input, reason) in [
        (b"hello".to_vec(), "not a JSON object"),
        (b"{\"method\":}".to_vec(), "expected value"),
        (b"{\"id\":1}".to_vec(), "no JSON-RPC request"),
        ([&b"{\"params\":"[..], &[b'['; 5000]].concat(), "nested deeper"),
        ([&b"{\"method\":\""[..], &vec![b'x'; 65 << 20]].concat(), "longer than"),
    ] {
        let mut stream = connect();
        // Both may fail, as the server hangs up early.
        _ = stream.write_all(&input);
        assert_eq!(stream.read(&mut [0]).unwrap_or(0), 0);
        assert!(switch.log().contains(reason), "{reason}");
    }
    bystander.write_all(br#"{"method":"echo","params":[],"id":1}"#).unwrap();
    assert!(bystander.read(&mut [0; 100]).unwrap() > 0);
}

#[test]
fn a_client_that_does_not_read_is_not_read_from() {
    let switch = Switch::dummy(0);
    let mut flooder = UnixStream::connect(switch.path("db.sock")).unwrap();
    flooder.set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let request = format!(r#"{{"method":"echo","params":["{}"],"id":1}}"#, "x".repeat(10_000));
    let accepted = (0..1000).take_while(|_| flooder.write_all(request.as_bytes()).is_ok()).count();
    assert!(accepted < 200, "the server took {accepted} requests that it could not answer");
    switch.vsctl("add-port br0 p1 -- set Interface p1 type=dummy");
}

#[test]
fn the_daemon_follows_an_external_server_old_or_new() {
    if !have(&["ovsdb-server", "ovsdb-tool"]) {
        return;
    }
    let mut switch = Switch::stopped();
    let stock = StockServer::start(&switch);
    switch.vsctl("--no-wait add-br br0 -- set Bridge br0 datapath_type=dummy");
    switch.start("--enable-dummy unix:db.sock");
    switch.vsctl("add-port br0 p1 -- set Interface p1 type=dummy");
    let datapath_id = switch.get("Bridge br0 datapath_id");

    drop(stock);
    assert!(switch.ofctl("show br0").contains("(p1)"));
    let _stock = StockServer::start(&switch);
    switch.appctl("-t ovsdb-server ovsdb-server/disable-monitor-cond");
    switch.vsctl("del-port p1");
    assert!(!switch.ofctl("show br0").contains("(p1)"));
    assert_eq!(switch.get("Bridge br0 datapath_id"), datapath_id);
}
