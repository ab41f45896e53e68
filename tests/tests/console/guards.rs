use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use system_tests::{Console, PATIENCE, Run, Switch, wait_for};

/// Sends the start of a request as it is.
fn connect(console: &Console, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(console.origin.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn status_of(stream: &mut TcpStream) -> String {
    let mut line = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line[line.len() - 3..]).into_owned()
}

#[test]
fn only_the_token_from_its_own_host_and_origin_is_answered() {
    let switch = Switch::dummy(1);
    let console = Console::start(&switch, "--allow-changes --allow-host switch.example");
    assert!(console.origin.starts_with("http://127.0.0.1:"));
    for (path, methods) in console.get("/openapi.json")["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let mut curl = console.anonymous_curl(path);
            assert_eq!(Console::answer(curl.args(["--request", &method.to_uppercase()])).0, 401);
        }
    }
    let other = Console::start(&switch, "");
    for token in ["", &other.token, &console.token[1..]] {
        let mut curl = console.anonymous_curl("/api/status");
        let header = format!("Authorization: Bearer {token}");
        assert_eq!(Console::answer(curl.args(["--header", &header])).0, 401);
    }
    for (path, header, status) in [
        ("/api/status", "Host: localhost:1", 200),
        ("/api/status", "Host: switch.example", 200),
        ("/api/status", &format!("Origin: {}", console.origin), 200),
        ("/api/status", "Host: other.example", 403),
        ("/", "Host: other.example", 403),
        ("/api/status", "Origin: http://other.example", 403),
        ("/api/status", &format!("Origin: {}", other.origin), 403),
        ("/api/status", "Origin: null", 403),
        ("/api/status", "Sec-Fetch-Site: same-site", 403),
        ("/", "Sec-Fetch-Site: cross-site", 200),
    ] {
        let answer = Console::answer(console.curl(path).args(["--header", header, "--include"]));
        assert_eq!(answer.0, status, "{path} with {header}");
        assert!(answer.1.contains("content-security-policy: default-src 'none';"), "{}", answer.1);
    }
}

#[test]
fn bad_requests_get_errors_in_json() {
    let switch = Switch::dummy(1);
    let console = Console::start(&switch, "--allow-changes");
    for (path, status, part) in [
        ("/api/flows", 400, "bridge"),
        ("/api/flows?bridge=none", 400, "none: no such bridge"),
        ("/api/flows?bridge=br0&filter=tp_dts=1", 400, "tp_dts"),
        ("/api/flows?bridge=br0&table=256", 400, "table"),
        ("/api/flows?bridge=br0&limit=5001", 400, "at most 5000"),
        ("/api/flows?bridge=br0&colour=red", 400, "colour"),
        ("/api/trace?port=none&flow=ip", 400, "none: no such port"),
        ("/api/trace?port=p1&flow=ip&ct_state=new", 400, "invalid connection state"),
        ("/api/capture?target=p1&count=0", 400, "count"),
        ("/api/nothing", 404, "openapi.json"),
        ("/%2e%2e/Cargo.toml", 404, "openapi.json"),
    ] {
        let (found, body) = Console::answer(&mut console.curl(path));
        assert!(
            found == status && body.starts_with("{\"error\":") && body.contains(part),
            "{path}: {body}"
        );
    }
    let post = |body: &str| Console::answer(console.curl("/api/flows").args(["--json", body])).0;
    assert_eq!((post("{"), post("{}"), post(&" ".repeat(65_537))), (400, 400, 413));
    assert!(switch.command("appctl inspect/rules {").fail().contains("bad query"));

    let taken = format!("appctl web --listen {}", console.origin.trim_start_matches("http://"));
    assert!(switch.command(&taken).fail().contains("cannot listen on 127.0.0.1:"));
    assert!(switch.command("appctl web --listen here").fail().contains("IP:PORT"));
    assert!(
        Switch::stopped().command("appctl web --listen 0").fail().contains("cannot read pidfile")
    );
}

#[test]
fn clients_have_limits() {
    let switch = Switch::dummy(1);
    let console = Console::start(&switch, "");
    let head =
        format!("HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {}\r\n", console.token);
    let open = || {
        let mut stream = connect(&console, &format!("GET /api/events {head}\r\n"));
        (status_of(&mut stream), stream)
    };
    let mut streams = Vec::from_iter((0..32).map(|_| open()));
    assert!(streams.iter().all(|(status, _)| status == "200"));
    assert_eq!(open().0, "429");
    streams.pop();
    wait_for("a stream's place to be free", || open().0 == "200");

    let long = format!("GET / {head}Padding: {}", "x".repeat(32 << 10));
    assert_eq!(status_of(&mut connect(&console, &long[..32 << 10])), "431");
    // These fill every place, and lose it after ten seconds.
    let mut slow = Vec::from_iter((0..33).map(|_| connect(&console, "GET / HT")));
    assert_eq!(console.get("/api/status")["ports"], 2);
    assert!(slow[0].read_to_end(&mut Vec::new()).is_ok());
}

#[test]
fn the_program_has_every_file_of_the_page() {
    let switch = Switch::dummy(0);
    let console = Console::start(&switch, "");
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates/console/web");
    let mut paths = vec![root.clone()];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let url = format!("/{}", path.strip_prefix(&root).unwrap().display());
        let served = Console::answer(&mut console.anonymous_curl(&url));
        assert!(served == (200, fs::read_to_string(&path).unwrap()), "{url}");
    }
}
