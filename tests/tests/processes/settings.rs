//! `gfs init`, config files, `gfs doctor`, and what the program says about itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use gfs_cluster::Port;
use gfs_tests::cluster::{Setup, eventually};
use serde_json::Value;

use crate::setup;

fn edit(setup: &Setup, file: &str, change: impl FnOnce(String) -> String) {
    fs::write(setup.local(file), change(fs::read_to_string(setup.local(file)).unwrap())).unwrap();
}

#[test]
fn the_files_of_init_start_a_cluster_by_name_and_by_ipv6_with_every_default_spelled_out() {
    let (setup, ports) = (setup(), [(); 2].map(|()| Port::free().unwrap()));
    let ipv6 = if std::net::TcpListener::bind("[::1]:0").is_ok() { "[::1]" } else { "127.0.0.1" };
    let (master, chunkserver) =
        (format!("localhost:{}", ports[0].number), format!("{ipv6}:{}", ports[1].number));
    let init = || {
        setup.gfs(&format!(
            "init c --chunk-size 1MiB --masters {master} --chunkservers {chunkserver}/a"
        ))
    };
    let made = init().arg("--disks").arg(setup.local("disk")).json();
    init().fails(1, &["not empty"]);
    let host = ipv6.trim_matches(['[', ']']).replace(':', "-");
    let files =
        ["c/hosts/localhost/master.toml".to_owned(), format!("c/hosts/{host}/chunkserver.toml")];
    for file in files.iter().map(String::as_str).chain(["c/client.toml"]) {
        let uncomment = |line: &str| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned()
                + "\n"
        };
        edit(&setup, file, |text| {
            text.replace("/var/lib/gfs/", "")
                .replace("/var/log/gfs/", "")
                .lines()
                .map(uncomment)
                .collect()
        });
    }
    setup.gfs("format master --first --config").arg(&files[0]).ok();
    setup.gfs("format disk disk --config").arg(&files[1]).ok();
    let mut servers = [("master", &files[0], &master), ("chunkserver", &files[1], &chunkserver)]
        .map(|(kind, file, listen)| {
            setup
                .gfs(kind)
                .arg("--config")
                .arg(file)
                .arg("--http=127.0.0.1:0")
                .env("GFS_LISTEN", listen)
                .env("GFS_LOG_FORMAT", "json")
                .spawn()
        });
    servers.iter_mut().for_each(|server| drop(server.wait_for_line("listening")));
    let gfs = |words| setup.gfs(words).env("GFS_CONFIG", "c/client.toml");
    gfs("setrep 1 /").ok();
    let status = gfs("status --wait").json();
    assert_eq!(
        (&status["cluster"], &status["chunk_size"]),
        (&made["cluster"], &Value::from(1 << 20))
    );
    assert_eq!(
        (&status["chunkservers"][0]["addr"], &status["chunkservers"][0]["rack"]),
        (&chunkserver.into(), &"a".into())
    );
    gfs("put - /f").input([7; 100_000]).ok();
    assert_eq!(gfs("cat /f").ok(), [7; 100_000]);
    assert!(setup.local("c/hosts/localhost/master/label").exists());

    let events: Vec<Value> =
        servers[0].stderr().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|it| it["event"] == "server_registered"
        && it["rack"] == "a"
        && it["level"] == "INFO"));
    let findings = gfs("doctor").json()["findings"].take();
    let verdict = |check: &str| {
        findings.as_array().unwrap().iter().find(|it| it["check"] == check).unwrap()["verdict"]
            .clone()
    };
    assert_eq!(["credential", "master", "chunkserver"].map(verdict), ["ok"; 3]);
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let cluster = setup().chunkservers(1).start();
    let port = Port::free().unwrap();
    cluster.gfs("format disk d").ok();
    let text = format!(
        "\u{feff}disks = ['d']\r\nrack = 'file'\r\nshards = 1\r\nlisten = '{}'\r\nmasters = '{}'\r\n",
        port.address(),
        cluster.master_address()
    );
    fs::write(
        cluster.local("s.toml"),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    for (words, variable, expected) in
        [("", "", "file"), ("", "variable", "variable"), ("--rack flag", "variable", "flag")]
    {
        let mut server = cluster
            .gfs(&format!("chunkserver --config s.toml {words}"))
            .env("GFS_RACK", variable)
            .spawn();
        server.wait_for_line("listening");
        eventually(expected, || {
            cluster.status().unwrap().servers.into_iter().find(|it| it.rack == expected)
        });
    }
}

#[test]
fn a_bad_setting_is_named_with_its_place_and_starts_nothing() {
    let setup = setup();
    for (text, phrases) in [
        (&b"dir = 'm'\n\ndeadafter = '1s'"[..], &["m.toml: line 3", "`dead_after`"][..]),
        (b"dir = 'm'\ntrash = 3", &["line 2", "`trash`", "3days"]),
        (b"dir = 'm'\nlisten = '::1:7700'", &["line 2", "[::1]:7700"]),
        (b"dir = 'm'\ninsecure = 'maybe'", &["line 2", "true or false"]),
        (b"dir = 'm'\nlog_format = 'xml'", &["line 2", "text or json"]),
        (b"dir = ['m', 'n']", &["line 1", "one value"]),
        (b"# caf\xe9\ndir = 'm'", &["line 1", "UTF-8"]),
    ] {
        fs::write(setup.local("m.toml"), text).unwrap();
        setup.gfs("master --config m.toml").fails(1, phrases);
    }
    setup.gfs("master --dir m").env("GFS_DEAD_AFTER", "soon").fails(1, &["GFS_DEAD_AFTER", "30s"]);
    setup.gfs("ls").env("GFS_DEADLINE", "soon").fails(1, &["GFS_DEADLINE", "30s"]);
    setup.gfs("doctor").env("GFS_CONNECT_TIMEOUT", "soon").fails(1, &["GFS_CONNECT_TIMEOUT"]);
    assert!(!setup.local("m").exists());
}

#[test]
fn a_client_and_a_chunkserver_each_ignore_the_other_s_memory() {
    let (cluster, port) = (setup().chunkservers(1).start(), Port::free().unwrap());
    cluster.gfs("ls /").env("GFS_MEMORY", "much").ok();
    cluster.gfs("ls /").env("GFS_CLIENT_MEMORY", "much").fails(1, &["GFS_CLIENT_MEMORY"]);
    cluster.gfs("format disk d").ok();
    let server = || cluster.gfs("chunkserver --disk d --shards 1 --listen").arg(port.address());
    server().env("GFS_MEMORY", "much").fails(1, &["GFS_MEMORY"]);
    server().env("GFS_CLIENT_MEMORY", "much").spawn().wait_for_line("listening");
}

#[test]
fn the_doctor_gives_a_fix_for_each_finding() {
    let (setup, nowhere) = (setup(), Port::free().unwrap());
    setup.gfs("init c --chunkservers a,b,c --masters").arg(nowhere.address()).ok();
    fs::set_permissions(setup.local("c/admin.pem"), fs::Permissions::from_mode(0o644)).unwrap();
    let doctor = setup
        .gfs("doctor --config c/client.toml --disk /proc/none --disk . --json")
        .env("GFS_IO", "epoll");
    let report = doctor.finish().expect(1).json();
    let findings = report["findings"].as_array().unwrap();
    assert!(findings.iter().all(|it| (it["verdict"] == "ok") == it["fix"].is_null()));
    for (check, verdict, fix) in [
        ("io_uring", "warning", "GFS_IO"),
        ("folder", "problem", "mount its disk"),
        ("credential", "problem", "chmod 600"),
        ("master", "warning", "firewall"),
    ] {
        let finding = findings.iter().find(|it| it["check"] == check).unwrap();
        assert!(
            finding["verdict"] == verdict && finding["fix"].as_str().unwrap().contains(fix),
            "{finding}"
        );
    }
    assert!(
        ["kernel", "descriptors", "locked memory", "free space", "sync", "O_DIRECT"]
            .iter()
            .all(|check| findings.iter().any(|it| it["check"] == *check))
    );
}

#[test]
fn the_program_writes_its_own_completions_man_pages_and_schema() {
    let setup = setup();
    assert!(setup.gfs("completions bash").text().contains("--request-log-size"));
    setup.gfs("manual man").ok();
    assert!(
        fs::read_to_string(setup.local("man/gfs-admin-issue.1")).unwrap().contains(r"valid\-for")
    );
    setup.gfs("schema s").ok();
    assert!(
        setup
            .gfs("schema")
            .text()
            .contains(&fs::read_to_string(setup.local("s/master.capnp")).unwrap())
    );
}
