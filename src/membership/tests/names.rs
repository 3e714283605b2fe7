use super::*;

/// Endpoints as `namespace/pod address`, `hostname address` or `address`, and members as `name address`.
fn names(endpoints: &[&str], members: &[&str]) -> String {
    let endpoint = |text: &&str| {
        let (target, address) = text.split_once(' ').unwrap_or(("", text));
        let host = address.rsplit_once(':').unwrap().0.trim_matches(['[', ']']);
        let (namespace, name) = target.split_once('/').unzip();
        Endpoint {
            name: name
                .unwrap_or(if target.is_empty() { host } else { target })
                .into(),
            namespace: namespace.map(Into::into),
            host: host.into(),
            address: Some(address.into()),
            ..Endpoint::default()
        }
    };
    let member = |text: &&str| {
        let (name, address) = text.split_once(' ').unwrap();
        Member {
            address: Some(address.into()),
            ..Member::new(name, "")
        }
    };
    let members: Vec<Member> = members.iter().map(member).collect();
    let named = name_members(
        endpoints.iter().map(endpoint).collect(),
        false,
        &members,
        &Default::default(),
        "own",
    );
    Vec::from_iter(named.into_iter().map(|it| it.name)).join(" ")
}

#[test]
fn namesakes_are_two_members_and_neither_is_ever_renamed() {
    let both = ["far/db h1:1", "own/db h2:1"];
    assert_eq!(names(&both, &[]), "far/db db");
    assert_eq!(names(&both[..1], &[]), "db");
    assert_eq!(names(&both, &["db h1:1"]), "db own/db");
    assert_eq!(names(&both, &["db old:1", "own/db h2:1"]), "db own/db");
    assert_eq!(names(&both[1..], &["own/db h2:1"]), "own/db");
}

#[test]
fn one_host_on_two_ports_is_two_members_but_a_pod_or_a_new_port_is_one() {
    assert_eq!(names(&["h:1", "h:2"], &["h h:2"]), "h:1 h");
    assert_eq!(names(&["[::2]:1", "[::2]:2"], &[]), "::2 [::2]:2");
    assert_eq!(
        names(&["db h:1", "db [::2]:1", "db h:2"], &[]),
        "db db db:2"
    );
    assert_eq!(names(&["own/db h:1", "own/db h:2"], &[]), "db db");
    assert_eq!(names(&["h:2"], &["h h:1"]), "h");
}
