//! What a secure cluster refuses, at the master and at both of a chunkserver's doors.

use std::fmt::Debug;
use std::os::unix::fs::MetadataExt;

use gfs_authority::{Authority, Wanted};
use gfs_client::blocking::Client;
use gfs_client::{Attributes, Config, ErrorKind};
use gfs_cluster::Port;
use gfs_schema::bulk::{Fetch, Operation};
use gfs_schema::cluster::RegisterCall;
use gfs_schema::master::{Location, NodeRef, StatCall, StatusCall};
use gfs_schema::peer::{ReadBackupCall, VoteCall};
use gfs_schema::{Result, Version};
use gfs_tests::cluster::{Cluster, PATIENCE, random_bytes, until};
use gfs_wire::MasterLink;
use gfs_wire::security::Role;
use serde_json::json;

use crate::intruder::{Caller, on_host, user};
use crate::{MIB, SMALL, setup};

const FILE: &str = "/alice/f";

/// Alice has a private file.
struct Scene {
    cluster: Cluster,
    config: Config,
    alice: Caller,
    bytes: Vec<u8>,
}

fn scene(master_args: &str) -> Scene {
    let cluster = setup().secure().master_args(master_args).start();
    let (config, bytes) = (user(&cluster, "alice", 1000), random_bytes(1, SMALL));
    let client = Client::connect(config.clone()).unwrap();
    client.put(FILE, &bytes).unwrap();
    client.set_attributes(FILE, Attributes::new().mode(0o600)).unwrap();
    Scene { alice: Caller::new(&config), cluster, config, bytes }
}

#[track_caller]
fn assert_refused<T: Debug>(outcomes: impl IntoIterator<Item = Result<T>>, phrase: &str) {
    for outcome in outcomes {
        let error = outcome.unwrap_err();
        assert!(error.message.contains(phrase), "expected {phrase:?}, and got: {error}");
    }
}

impl Scene {
    /// Alice's tokens, each of which has just worked for her, are of no use to `caller`.
    #[track_caller]
    fn assert_shut_out(&self, caller: &Caller, phrase: &str) {
        let to_read = self.alice.locate(FILE).unwrap();
        self.alice
            .read(&to_read)
            .into_iter()
            .for_each(|read| assert_eq!(read.unwrap(), self.bytes[..4]));
        assert_refused(caller.read(&to_read), phrase);
        assert_refused(caller.write(&self.alice.lease(FILE).unwrap()), phrase);
        self.cluster.assert_holds(FILE, &self.bytes);
    }
}

#[test]
fn a_caller_with_no_credential_or_another_cluster_s_is_refused_everywhere() {
    let scene = scene("");
    let (cluster, masters) = (&scene.cluster, scene.config.masters.clone());
    let other = Authority::create(&cluster.local("other")).unwrap();
    other.issue(Wanted::new(Role::Admin, "admin"), &cluster.local("other.pem")).unwrap();
    // One who trusts our authority gets as far as showing its own certificate.
    let foreign = std::fs::read_to_string(cluster.local("other.pem")).unwrap();
    let ours = std::fs::read_to_string(cluster.dir().join("ca.crt")).unwrap();
    std::fs::write(cluster.local("trusting.pem"), foreign.replace(&other.certificate, &ours))
        .unwrap();
    for (config, phrase) in [
        (Config::new(&masters), "demands a credential"),
        (Config::new(&masters).with_credential(cluster.local("other.pem")), "different clusters"),
        (
            Config::new(&masters).with_credential(cluster.local("trusting.pem")),
            "different clusters",
        ),
    ] {
        assert_refused([Caller::new(&config).ask(&StatusCall {})], phrase);
        scene.assert_shut_out(&Caller::new(&config), phrase);
        assert_eq!(Client::connect(config).unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    cluster.gfs("ls --deadline 1h --credential other.pem").fails(1, &["different clusters"]);
    cluster.gfs("ls --master").arg(cluster.address(1)).fails(1, &["the other kind"]);
}

#[test]
fn a_revoked_credential_is_refused_on_old_and_new_connections_and_after_a_restart() {
    let Scene { mut cluster, config, alice, bytes } = scene("");
    let (to_write, to_read) = (alice.lease(FILE).unwrap(), alice.locate(FILE).unwrap());
    let connected =
        Client::connect(config.with_deadline(std::time::Duration::from_secs(2))).unwrap();
    let mut open = connected.open(FILE).unwrap();
    assert_eq!(open.read_bytes_at(0, 4).unwrap().concat(), bytes[..4]);

    cluster.gfs("admin revoke alice").ok();
    assert_eq!(connected.stat("/").unwrap_err().kind(), ErrorKind::PermissionDenied);
    for place in 0..3 {
        let at = Location { replicas: to_read.replicas[place..].to_vec(), ..to_read.clone() };
        until("the chunkserver has heard", || alice.read(&at).iter().all(Result::is_err));
    }
    assert!(open.refresh().is_err());
    for _ in 0..2 {
        assert_refused([alice.ask(&StatusCall {})], "revoked");
        assert_refused(alice.read(&to_read).into_iter().chain(alice.write(&to_write)), "revoked");
        (0..4).for_each(|server| cluster.restart(server).unwrap());
        cluster.wait_until_ready().unwrap();
        cluster.wait_until_healthy();
    }
    cluster.assert_holds(FILE, &bytes);
    let listed = cluster.gfs("admin credentials").json();
    assert!(listed.as_array().unwrap().iter().all(|it| it["revoked"] == (it["name"] == "alice")));
    assert_eq!((&listed[0]["uid"], &listed[0]["groups"]), (&json!(null), &json!([])));
    cluster.gfs("admin revoke admin").fails(1, &["in use"]);
}

#[test]
fn a_revocation_ends_the_keys_that_a_chunkserver_s_credential_could_have_fetched() {
    let Scene { cluster, config, alice, bytes } = scene("");
    let (old, reader) =
        (alice.locate(FILE).unwrap(), Client::connect(config).unwrap().open(FILE).unwrap());
    cluster.config_for(Wanted::new(Role::Chunkserver, "stolen")).unwrap();
    cluster.gfs("admin revoke stolen").ok();
    until("the key is gone", || alice.read(&old).iter().all(Result::is_err));
    assert_refused(alice.read(&old), "has not heard from the token's master");
    assert_eq!(reader.read_bytes_at(0, 4).unwrap().concat(), bytes[..4]);
}

#[test]
fn another_user_gets_neither_a_token_for_a_private_file_nor_the_use_of_its_owner_s() {
    let scene = scene("");
    let config = user(&scene.cluster, "bob", 1001);
    let bob = Caller::new(&config);
    assert_refused([bob.locate(FILE), bob.lease(FILE)], "user 1001 may not");
    scene.assert_shut_out(&bob, "given to another credential");

    let leased = scene.alice.lease(FILE).unwrap();
    let tail =
        bob.ask(&StatCall { node: NodeRef::Path(FILE.into()) }).unwrap().info.open_tail.unwrap();
    assert_refused(bob.read(&tail).into_iter().chain(bob.write(&tail)), "another kind of access");
    let bare = Location { token: Default::default(), ..leased };
    assert_refused(bob.read(&bare).into_iter().chain(bob.write(&bare)), "no token");
    for at in 8..tail.token.len() {
        let mut token = tail.token.to_vec();
        token[at] ^= 1;
        assert_refused(bob.read(&Location { token: token.into(), ..tail.clone() }), "forged");
    }
    assert_eq!(
        Client::connect(config.with_user(1000, [1000])).unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
    scene
        .cluster
        .gfs("cat /alice/f --credential cluster/bob.pem")
        .fails(1, &[FILE, "permission denied"]);
}

#[test]
fn a_token_serves_one_chunk_and_one_kind_of_access() {
    let Scene { cluster, config, alice, bytes } = scene("");
    Client::connect(config).unwrap().put("/alice/g", &bytes).unwrap();
    let (to_write, to_read) = (alice.lease(FILE).unwrap(), alice.locate(FILE).unwrap());
    assert_refused(
        alice.write(&to_read).into_iter().chain(alice.read(&to_write)),
        "another kind of access",
    );
    let borrowing = |other: Location| Location { token: other.token, ..to_read.clone() };
    assert_refused(alice.read(&borrowing(alice.locate("/alice/g").unwrap())), "another chunk");
    assert_refused(alice.write(&borrowing(alice.lease("/alice/g").unwrap())), "another chunk");
    let mut lie = to_read.clone();
    lie.chunk.closed = true;
    assert_refused(alice.read(&lie), "another version");
    cluster.assert_holds(FILE, &bytes);

    alice.write(&alice.lease(FILE).unwrap()).into_iter().for_each(|written| drop(written.unwrap()));
    cluster.assert_holds(FILE, &[b"EVIL", &bytes[4..]].concat());
}

#[test]
fn an_expired_token_is_refused() {
    let Scene { cluster, alice, bytes, .. } = scene("--token-lifetime 2s --lease 10min");
    let (to_write, to_read) = (alice.lease(FILE).unwrap(), alice.locate(FILE).unwrap());
    let is_expired = |at| {
        alice.read(at).iter().all(|it| it.as_ref().is_err_and(|it| it.message.contains("expired")))
    };
    until("both tokens have expired", || is_expired(&to_read) && is_expired(&to_write));
    assert_refused(alice.write(&to_write), "expired");
    cluster.assert_holds(FILE, &bytes);
}

#[test]
fn a_client_cannot_pose_as_a_server_nor_a_server_as_a_client() {
    let Scene { cluster, alice, bytes, .. } = scene("");
    let (at, master) = (alice.locate(FILE).unwrap(), cluster.address(0));
    let with =
        |name: &str| Caller::new(&cluster.config().with_credential(cluster.dir().join(name)));
    let (admin, chunkserver) = (with("admin.pem"), with("chunkserver-1.pem"));
    let peer =
        |caller: &Caller| MasterLink::peer(master.clone(), PATIENCE, caller.security.clone());
    for caller in [&alice, &admin] {
        let register = RegisterCall { address: "127.0.0.1:9".into(), ..Default::default() };
        let link = || MasterLink::server(vec![master.clone()], PATIENCE, caller.security.clone());
        assert_refused(
            [on_host(async { link().call(&register).await })],
            "of the kind chunkserver",
        );
        let peeks = [
            Operation::Fetch(Fetch::default()),
            Operation::Describe,
            Operation::Apply(Default::default()),
        ];
        assert_refused(
            peeks.map(|operation| caller.by_bulk(&at, operation, "")),
            "of the kind chunkserver",
        );
    }
    for caller in [&alice, &admin, &chunkserver] {
        assert_refused(
            [on_host(async { peer(caller).call(&VoteCall::default()).await })],
            "of the kind master",
        );
        assert_refused(
            [caller.by_bulk(&at, Operation::Fence(Version::MAX), "")],
            "of the kind master",
        );
    }
    for caller in [&alice, &chunkserver, &with("master.pem")] {
        assert_refused(
            [on_host(async { peer(caller).call(&ReadBackupCall::default()).await })],
            "admin",
        );
    }
    assert_refused([chunkserver.locate(FILE)], "no client's");
    for order in ["admin clones --cluster 0", "admin backup b", "admin revoke admin", "trace"] {
        cluster.gfs(order).arg("--credential=cluster/alice.pem").fails(1, &["permission denied"]);
    }
    cluster
        .gfs("chunkserver --disk d --credential cluster/alice.pem --listen 127.0.0.1:0")
        .fails(1, &["a chunkserver's is needed"]);
    assert_eq!(cluster.status().unwrap().servers.len(), 3);
    cluster.assert_holds(FILE, &bytes);
}

#[test]
fn a_machine_acts_for_its_users_and_for_root_only_if_allowed() {
    let Scene { cluster, .. } = scene("");
    for words in ["machine plain", "machine trusted --allow-root", "monitor watcher"] {
        cluster.gfs(&format!("admin issue {words}")).ok();
    }
    let connect = |file: &str, id| {
        Client::connect(cluster.config().with_credential(cluster.local(file)).with_user(id, [id]))
    };
    for (file, id, may) in [
        ("plain.pem", 1000, true),
        ("plain.pem", 1001, false),
        ("plain.pem", 0, false),
        ("trusted.pem", 0, true),
    ] {
        let client = connect(file, id).unwrap();
        assert_eq!(client.open(FILE).is_ok(), may, "{file} as {id}");
        assert!(client.administer(gfs_client::cluster::Order::DropQuarantine).is_err());
    }
    assert!(connect("watcher.pem", 1000).is_err());
    cluster.gfs("status --credential watcher.pem").ok();
    cluster.gfs("ls --credential watcher.pem").fails(1, &["opens no file"]);
}

#[test]
fn three_secure_masters_fail_over_and_no_secret_is_exposed() {
    let mut cluster = setup().secure().masters(3).master_args("--log debug").start();
    let bytes = cluster.put_random("/f", 3 * MIB + 5);
    let link = cluster.gfs("status --page").text();
    cluster.gfs("admin backup saved").ok();
    let leader = cluster.leader().unwrap();
    cluster.kill(leader);
    cluster.put_random("/g", 2 * MIB);
    cluster.assert_holds("/f", &bytes);

    let mut secrets = vec![link.trim().rsplit('=').next().unwrap().to_owned()];
    let mut others = Vec::new();
    for (path, bytes) in gfs_tests::cluster::read_tree(cluster.dir()) {
        let text = String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned();
        if path.extension().is_some_and(|it| it == "pem") {
            assert_eq!(cluster.dir().join(&path).metadata().unwrap().mode() & 0o777, 0o600);
            secrets.push(text.lines().nth(3).unwrap().into());
        } else {
            others.push(text);
        }
    }
    assert_eq!(
        (secrets.len(), cluster.local("saved").metadata().unwrap().mode() & 0o777),
        (9, 0o600)
    );
    others.push(cluster.gfs("ls --config cluster/admin.pem").fails(1, &["line 1"]).stderr);
    assert!(secrets.iter().all(|secret| others.iter().all(|text| !text.contains(secret))));
}

#[test]
fn a_server_with_no_credential_stays_on_loopback_unless_told() {
    let (setup, port) = (setup(), Port::free().unwrap());
    setup.gfs("format master m").ok();
    for words in [
        "master --dir m --listen 0.0.0.0:0",
        "master --dir m --listen 127.0.0.1:0 --http *:0",
        "chunkserver --disk d --listen [::]:0",
    ] {
        setup.gfs(words).fails(1, &["--insecure", "gfs init"]);
    }
    let mut master =
        setup.gfs("master --dir m --insecure --listen").arg(format!("*:{}", port.number)).spawn();
    master.wait_for_line("listening");
    setup.gfs("ls --master").arg(port.address()).ok();
    setup.gfs("init c --masters a --chunkservers a,b,c").ok();
    setup
        .gfs("ls --config c/client.toml --master")
        .arg(port.address())
        .fails(1, &["does not speak TLS"]);
}
