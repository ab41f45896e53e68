use std::path::Path;
use std::process::Command;

use serde_json::json;
use system_tests::{Console, Namespace, Run, have, program};

#[test]
fn the_demos_fault_can_be_found_and_mended() {
    let Some(lab) = Namespace::new() else { return };
    if !have(&["iperf3", "curl"]) {
        return;
    }
    lab.run("ip link set lo up");
    let dir = tempfile::tempdir().unwrap();
    let mut demo = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/demo"));
    demo.arg("--web").arg(program("appctl").parent().unwrap());
    lab.enter(|| {
        let console = Console::run(&mut demo, &dir.path().join("output"));
        console.await_part("/api/links", r#""to":"198.18.0.2","up":true"#);
        console.await_part("/api/links", r#""to":"compute2","up":true"#);
        console.await_part("/api/bridges", r#""lacp":"negotiated""#);
        console.await_part("/api/connections?port=6379", "ESTABLISHED");
        console.await_part("/api/drops?name=tap-app", "tp_dst=5432");
        let rule = "table=20,tcp,tp_dst=5432,actions=ct(commit),goto_table:30";
        let body = json!({"bridge": "br-int", "rule": rule}).to_string();
        console.curl("/api/flows").args(["--fail", "--json", &body]).succeed();
        console.await_part("/api/connections?port=5432", "ESTABLISHED");
    });
}
