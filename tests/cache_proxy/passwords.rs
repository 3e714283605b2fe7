//! Servers that ask for a password.

use tempfile::NamedTempFile;

use crate::client::Client;
use crate::client::Protocol::{Memcached, Redis};
use crate::failures::wait_for_write;
use crate::fleet::Fleet;
use crate::support::free_port;
use crate::support::process::{Process, hashring, try_run};
use crate::support::tools::program;

fn password_file(contents: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().expect("a temporary file");
    std::fs::write(&file, contents).expect("the password is written");
    let flag = format!("--redis-password-file={}", file.path().display());
    (file, flag)
}

fn sidecar_command(fleet: &Fleet) -> std::process::Command {
    let mut command = hashring();
    command.args([
        "sidecar",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
        "--redis-listen=127.0.0.1:0",
    ]);
    command
        .arg("--ring-file")
        .arg(fleet.ring.path())
        .env_remove("HASHRING_REDIS_PASSWORD");
    command
}

#[test]
fn a_corrected_password_file_takes_effect_and_no_password_is_logged() {
    let (file, flag) = password_file("outdated-secret\n");
    let fleet = Fleet::start(Redis, 1, 1, &[&flag]);
    fleet.servers[0]
        .client()
        .ask("config set requirepass 'current secret'");
    let mut client = fleet.client();
    assert_eq!(
        client.set("a", "1"),
        Redis.error("member m0 did not accept the sidecar's credentials")
    );

    std::fs::write(&file, "current secret\n").expect("the password is written");
    wait_for_write(Redis, &mut client, "a", "1");
    assert_eq!(client.ask("auth 'current secret'"), "+OK\r\n");
    assert!(client.ask("auth outdated-secret").starts_with("-WRONGPASS"));
    let log = fleet.sidecar.log();
    assert!(
        log.contains("the password is missing or wrong") && !log.contains("secret"),
        "{log}"
    );
}

#[test]
fn a_password_file_may_be_saved_as_windows_does() {
    let text = "\u{feff}sécret\r\n";
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [Vec::from(text), utf16] {
        let (file, flag) = password_file("");
        std::fs::write(&file, bytes).expect("the password is written");
        let fleet = Fleet::start(Redis, 1, 1, &[&flag]);
        assert_eq!(fleet.client().ask("auth sécret"), "+OK\r\n");
    }
}

#[test]
fn a_users_password_can_come_from_the_environment() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let mut admin = fleet.servers[0].client();
    admin.ask("acl setuser app on >secret ~* +@all");
    admin.ask("acl setuser default off");
    let sidecar = Process::spawn(
        sidecar_command(&fleet)
            .arg("--redis-username=app")
            .env("HASHRING_REDIS_PASSWORD", "secret"),
    );
    let mut client = Client::connect(Redis, &sidecar.address("redis"));
    client.ask("hello 3");
    wait_for_write(Redis, &mut client, "a", "1");
}

#[test]
fn clients_can_be_made_to_give_the_password() {
    let (_file, flag) = password_file("secret");
    let fleet = Fleet::start(Redis, 1, 1, &[&flag, "--redis-require-auth"]);
    fleet.servers[0]
        .client()
        .ask("config set requirepass secret");
    let mut client = fleet.client();
    for login in [
        "auth secret",
        "auth default secret",
        "hello 2 auth default secret",
    ] {
        assert!(client.ask("auth wrong").starts_with("-WRONGPASS"));
        assert!(client.ask("auth stranger secret").starts_with("-WRONGPASS"));
        for command in ["get a", "hello 3", "multi", "script load x"] {
            assert!(client.ask(command).starts_with("-NOAUTH"), "{command}");
        }
        assert!(!client.ask(login).starts_with('-'));
        assert_eq!(client.set("a", "1"), "+OK\r\n");
        client.ask("reset");
    }
    assert!(
        client
            .call("*1\r\n$20000\r\n")
            .starts_with("-ERR Protocol error")
    );
}

#[test]
fn a_missing_password_stops_the_sidecar_with_the_remedy() {
    let fleet = Fleet::start(Redis, 1, 1, &[]);
    let (_file, empty) = password_file("\n");
    for (flag, remedy) in [
        (
            "--redis-require-auth",
            "pass --redis-password-file or set HASHRING_REDIS_PASSWORD",
        ),
        (
            "--redis-password-file=missing",
            "cannot read --redis-password-file missing",
        ),
        (&empty, "must hold a password of 1 to 4096 bytes"),
    ] {
        let error = try_run(sidecar_command(&fleet).arg(flag), b"").expect_err(flag);
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn memcached_is_given_its_password_and_clients_can_be_made_to_give_it() {
    let ((users, _), (file, flag), port) = (
        password_file("app:current\n"),
        password_file("outdated"),
        free_port(),
    );
    let mut memcached = program("memcached");
    let _server = Process::serving(
        memcached
            .args(["-l127.0.0.1", &format!("-p{port}"), "-uroot", "-Y"])
            .arg(users.path()),
        port,
    );
    let address = format!("127.0.0.1:{port}");
    let refused = Memcached.error("member m0 did not accept the sidecar's credentials");
    assert_eq!(
        Fleet::before(Memcached, &address, &[])
            .client()
            .set("a", "1"),
        refused
    );

    let flags = [
        flag.replace("redis", "memcached"),
        "--memcached-username=app".into(),
        "--memcached-require-auth".into(),
    ];
    let fleet = Fleet::before(Memcached, &address, &flags);
    let (mut client, mut direct) = (fleet.client(), Client::connect(Memcached, &address));
    for request in [
        Memcached.get("a"),
        Memcached.set("auth", "app wrong"),
        Memcached.set("auth", "other outdated"),
    ] {
        assert_eq!(client.call(&request), direct.call(&request));
    }
    assert_eq!(client.set("auth", "app outdated"), "STORED\r\n");
    assert_eq!(client.set("a", "1"), refused);
    std::fs::write(&file, "current").expect("the password is written");
    wait_for_write(Memcached, &mut client, "a", "1");

    // A server that wants no password does not keep it.
    let open = Fleet::start(Memcached, 1, 1, &[&flags[0], &flags[1]]);
    assert_eq!(open.client().set("a", "1"), "STORED\r\n");
    assert_eq!(open.client().get("hashring:auth"), "END\r\n");
}
