//! Starting a browser takes seconds, so each test here is a tour of several views.

use std::fs;

use system_tests::{Browser, Console, Switch, wait_for};

use super::{ODD_NAME, add_geneve, furnished, send, send_in_geneve};

const VIEWS: [&str; 9] = [
    "overview",
    "topology",
    "rules",
    "groups",
    "meters",
    "connections",
    "follow",
    "capture",
    "search",
];
/// WebDriver's codes for keys.
const ESCAPE: &str = "\u{e00c}";
const DOWN: &str = "\u{e015}";

/// Every view draws something, and is no wider than the window.
fn visit_every_view(browser: &Browser) {
    for view in VIEWS {
        // A view's own route is not enough to tell it from the last one.
        browser.run("document.querySelector('main').replaceChildren()");
        browser.go(&format!("{view}?again"));
        wait_for(view, || !browser.text("main:not([aria-busy])").is_empty());
        let excess = browser.run("return document.documentElement.scrollWidth - innerWidth");
        assert!(excess.as_i64().unwrap() <= 0, "{view} is {excess} pixels too wide");
    }
}

#[test]
fn an_operator_finds_and_mends_a_fault() {
    let switch = furnished();
    let console = Console::start(&switch, "--allow-changes");
    let Some(browser) = Browser::open(&console) else { return };
    browser.await_text(
        ".problems",
        &["both has no LACP partner", "Turn LACP on", "BFD on m1", "unix:nobody"],
    );
    assert!(!browser.run("return location.href").to_string().contains(&console.token));
    wait_for("a chart", || {
        browser.run("return document.querySelectorAll('.plot .line').length") != 0
    });

    send(&switch, 23);
    browser.click("Open p1");
    browser.await_text(
        ".map",
        &["br0", "br1", "198.18.0.2", "198.18.9.9", "no LACP partner", "unix:nobody"],
    );
    browser.await_text(".details", &["guest-one", "cookie=0xbad", "udp_dst=23"]);
    assert!(!browser.text(".details").contains("QUEUES"), "p1 has no QoS");
    browser.run("document.querySelector('.dropped .button').click()");
    browser.await_text(".outcome", &["is dropped", "table 1 of br0", "nw_dst=198.18.0.2"]);
    browser.await_text(".way", &["ct(table=1)", "connection tracker", "cookie 0xbad"]);

    browser.click("table 1 of br0");
    browser.await_text(".pager", &["3 rules"]);
    browser.fill("rule", "table=1,udp,tp_dts=23,actions=NORMAL\n");
    browser.await_text(".error", &["ofctl: ", "tp_dts"]);
    browser.fill("rule", "table=1,udp,tp_dst=23,actions=NORMAL\n");
    browser.await_text(".pager", &["4 rules"]);
    browser.fill("filter", "cookie=0xbad/-1\n");
    browser.await_text(".pager", &["1 rule"]);
    browser.click("Delete");
    assert!(browser.confirm().contains("nw_dst=198.18.0.2 actions=drop"));
    browser.await_text("main", &["No rule is that specific"]);
    assert!(!switch.ofctl("dump-flows br0").contains("0xbad"));

    browser.go("follow");
    browser.fill("from", "p1");
    browser.fill("to", "198.18.0.2");
    browser.run("document.querySelector('[name=protocol]').value = 'udp'");
    browser.fill("dport", "23\n");
    browser.await_text(".outcome", &["The packet leaves by p2."]);
    send(&switch, 53);
    browser.go("connections");
    browser.await_text("table", &["198.18.0.1:999", "198.18.0.2:53"]);
    browser.click("Follow");
    browser.await_text(".way", &["udp_src=999", "cookie 0xa1"]);

    // This one came out of a tunnel, and its access port had tagged it before `ct`.
    switch.ofctl("add-flow br0 table=1,cookie=0x7,udp,tp_dst=7,actions=drop");
    add_geneve(&switch);
    send_in_geneve(&switch);
    browser.go("follow");
    browser.await_text(".dropped li:first-child", &["udp_dst=7"]);
    browser.run("document.querySelector('.dropped .button').click()");
    browser.await_text(".way", &["In on genev_sys_6081", "Bridge br1", "Bridge br0", "cookie 0x7"]);
    browser.go("follow?port=p1&flow=arp&reason=meter");
    browser.await_text(".remark", &["which this trace does not come to"]);

    browser.go("capture?target=p1");
    browser.fill("filter", "udp port 23\n");
    wait_for("a captured packet", || {
        [53, 23].into_iter().for_each(|port| send(&switch, port));
        browser.text(".packets").contains("999 > 23")
    });
    browser.click("Stop");
    browser.await_text(".packet", &["udp.dstport", "ip.src"]);
    browser.await_text(".toolbar", &["Stopped"]);
    browser.click("Save pcapng");
    let file = browser.download("turnout.pcapng");
    wait_for("the download", || fs::metadata(&file).is_ok_and(|it| it.len() > 0));
    let lines = switch.ofctl(&format!("dissect {}", file.display()));
    assert_eq!(
        lines.matches("999 > 23").count(),
        browser.text(".packets").matches("999 > 23").count()
    );
    assert!(!lines.contains("> 53"), "{lines}");

    browser.resize(360, 800);
    visit_every_view(&browser);
}

#[test]
fn the_page_serves_an_empty_switch_odd_names_a_keyboard_and_a_restart() {
    let mut switch = Switch::stopped();
    switch.start("--enable-dummy");
    let console = Console::start(&switch, "");
    let Some(browser) = Browser::open(&console) else { return };
    browser.await_text("main", &["Nothing is broken", "There is no bridge yet", "In 0"]);
    visit_every_view(&browser);

    switch.vsctl("add-br br0 -- set Bridge br0 datapath_type=dummy");
    let settings =
        ["--", "set", "Interface", ODD_NAME, "type=dummy", "external_ids:iface-id=odd-one"];
    switch.command("vsctl add-port br0").arg(ODD_NAME).args(settings).status().unwrap();
    console.await_part("/api/ports", "odd-one");
    browser.run("document.activeElement.blur()");
    browser.press("/");
    browser.press("odd-o");
    let shown = "<img src=x id=injected>\"'\\u{202e}";
    browser.await_text(".hits", &[shown]);
    browser.press(DOWN);
    browser.press("\n");
    browser.await_text(".details:focus", &[shown, "odd-one"]);
    browser.press(ESCAPE);
    browser.await_text(".node:focus", &[shown]);
    assert_eq!(browser.run("return document.querySelectorAll('#injected').length"), 0);

    browser.go("rules");
    browser.await_text("table", &["NORMAL"]);
    assert!(!browser.text("main").contains("Delete"), "the console is read-only");
    let background = || browser.run("return getComputedStyle(document.body).backgroundColor");
    let light = background();
    browser.run("document.querySelector('#theme').click()");
    assert_ne!(background(), light);

    browser.go("overview");
    switch.kill();
    browser.await_text("#banner", &["The daemon does not answer"]);
    switch.start("--enable-dummy");
    browser.await_text("#banner", &["The daemon has restarted"]);
    browser.await_text("main", &["was killed or crashed", &format!("pid {}", switch.pid())]);

    browser.visit(&format!("{}/#token=stale", console.origin));
    browser.await_text("main", &["needs its token"]);
    browser.visit(&format!("{}/#token={}", console.origin, console.token));
    browser.await_text("main", &["1 bridge"]);
    drop(console);
    browser.await_text("#banner", &["The console does not answer"]);
}

#[test]
fn a_large_switch_stays_readable() {
    let switch = Switch::dummy(0);
    let port =
        |n| format!("-- add-port br0 t{n} tag={} -- set Interface t{n} type=dummy ", 1 + n % 3);
    switch.vsctl(&(String::from_iter((1..=1000).map(port)) + "-- set Interface t500 type=bogus"));
    let rule = |n: u32| format!("table={},cookie={n},tcp,tp_dst={n},actions=drop\n", n % 40);
    fs::write(switch.path("rules"), String::from_iter((1..=10_000).map(rule))).unwrap();
    switch.ofctl("--bundle add-flows br0 rules");
    let console = Console::start(&switch, "");
    let Some(browser) = Browser::open(&console) else { return };
    let count = |selector: &str| {
        browser.run(&format!("return document.querySelectorAll('{selector}').length"))
    };

    browser.go("topology");
    browser.await_text(".map", &["t500", "failed", "333 ports", "VLAN 2"]);
    assert!(count(".node").as_u64().unwrap() < 10);
    assert!(count(".tiles a").as_u64().unwrap() >= 999);
    assert!(browser.run("return document.body.scrollHeight").as_u64().unwrap() < 1200);
    browser.click("VLAN 1");
    browser.await_text(".details", &["1–50 of 333 ports"]);
    browser.fill("only", "t777\n");
    browser.await_text(".map", &["t777"]);

    browser.go("rules?sort=table");
    browser.await_text(".pager", &["1–50 of 10,000 rules"]);
    browser.await_text(".pipeline", &["250 rules"]);
    assert_eq!((count("tbody tr"), count("a.table")), (50.into(), 40.into()));
    browser.click("Next");
    browser.await_text(".pager", &["51–100"]);
}

#[test]
fn following_tells_tenants_apart_and_says_when_the_destination_is_not_reached() {
    let switch = Switch::dummy(5);
    switch.ofctl("add-flow br0 actions=normal");
    // Two tenants have the same addresses. The last port is a trunk.
    for (port, vlan, host) in [(1, 10, 1), (2, 10, 2), (3, 20, 1), (4, 20, 2)] {
        let mac = format!("50:54:00:00:00:0{port}");
        switch.vsctl(&format!("set Port p{port} tag={vlan}"));
        switch.appctl(&format!(
            "netdev-dummy/receive p{port} 'eth(src={mac},dst=ff:ff:ff:ff:ff:ff),eth_type(0x0806),\
             arp(sip=10.0.0.{host},tip=10.0.0.9,op=1,sha={mac},tha=00:00:00:00:00:00)'"
        ));
    }
    let console = Console::start(&switch, "");
    let Some(browser) = Browser::open(&console) else { return };
    for (query, place, expected) in [
        ("from=p3&to=10.0.0.2&dport=", ".outcome.good", "The packet leaves by p4."),
        ("from=p1&to=p4", ".outcome.failure", "p4 is in VLAN 20"),
        ("from=10.0.0.1&to=10.0.0.2", ".remark", "Several hosts fit"),
        ("from=p1&to=absent%2010.0.0.2", ".result", "There is no port named absent."),
    ] {
        browser.go(&format!("follow?{query}"));
        browser.await_text(".result", &[expected]);
        assert!(browser.text(place).contains(expected), "{query}");
    }
}
