//! Which proxy leads to the API server, by kubectl's rules. kube's own differ: it sends loopback to
//! the proxy, lets `NO_PROXY` override the kubeconfig, and does not exempt a name's subdomains.

use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use http::Uri;
use ipnet::IpNet;

/// The upper-case name wins, and an empty value is none.
fn variable(name: &str) -> Option<String> {
    let names = [name.to_owned(), name.to_ascii_lowercase()];
    (names.into_iter()).find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()))
}

/// `configured` is the kubeconfig's `proxy-url`.
pub(super) fn to(server: &Uri, configured: Option<String>) -> anyhow::Result<Option<Uri>> {
    let (name, default_port) = match server.scheme_str() {
        Some("http") => ("HTTP_PROXY", 80),
        _ => ("HTTPS_PROXY", 443),
    };
    let is_exempt = is_exempt(
        server.host().unwrap_or_default(),
        server.port_u16().unwrap_or(default_port),
        &variable("NO_PROXY").unwrap_or_default(),
    );
    let configured = configured.filter(|url| !url.is_empty());
    let Some(mut url) = configured.or(variable(name).filter(|_| !is_exempt)) else {
        return Ok(None);
    };
    if !url.contains("://") {
        url.insert_str(0, "http://");
    }
    // The URL is left out of the error, since it may have a password.
    url.parse()
        .map(Some)
        .context("the proxy's URL is not valid")
}

fn is_exempt(host: &str, port: u16, no_proxy: &str) -> bool {
    let address = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let (host, no_proxy) = (host.to_ascii_lowercase(), no_proxy.to_ascii_lowercase());
    let own = address(&host);
    let covers = |entry: &str| {
        if let Ok(network) = entry.parse::<IpNet>() {
            return own.is_some_and(|own| network.contains(&own));
        }
        let name = entry.strip_suffix(&format!(":{port}")).unwrap_or(entry);
        match (own, name.strip_prefix('*').unwrap_or(name)) {
            _ if entry == "*" => true,
            (Some(_), _) => own == address(entry) || own == address(name),
            (None, "") => false,
            (None, suffix) if suffix.starts_with('.') => host.ends_with(suffix),
            (None, _) => host == name || host.ends_with(&format!(".{name}")),
        }
    };
    host == "localhost"
        || own.is_some_and(|own| own.is_loopback())
        || no_proxy.split(',').map(str::trim).any(covers)
}

/// kube reads no kubeconfig while `NO_PROXY` has an entry that kubectl would skip, such as the empty
/// one of `NO_PROXY=$NO_PROXY,host`. A process cannot safely change its own environment, so this one
/// starts again without such entries.
pub(crate) fn drop_unreadable_exemptions() {
    let Some(given) = variable("HTTPS_PROXY").and(variable("NO_PROXY")) else {
        return;
    };
    let is_readable = |entry: &&str| {
        let entry = entry.trim();
        entry.parse::<IpNet>().is_ok()
            || entry.parse::<IpAddr>().is_ok()
            || entry.parse::<Uri>().is_ok_and(|uri| uri.host().is_some())
    };
    let mut entries: Vec<&str> = given.split(',').collect();
    match entries.iter().any(|entry| entry.trim() == "*") {
        true => entries = vec!["*"],
        false => entries.retain(is_readable),
    }
    let (readable, mut arguments) = (entries.join(","), std::env::args_os());
    if readable != given
        && let (Ok(program), Some(name)) = (std::env::current_exe(), arguments.next())
    {
        let variables = ["NO_PROXY", "no_proxy"].map(|name| (name, &readable));
        // If that fails, kube's error names the variable.
        drop(
            Command::new(program)
                .arg0(name)
                .args(arguments)
                .envs(variables)
                .exec(),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exemptions_follow_kubectls_rules() {
        for (host, no_proxy, expected) in [
            ("localhost", "", true),
            ("127.0.0.2", "", true),
            ("[::1]", "", true),
            ("api.example.com", "", false),
            ("api.example.com", ",, *", true),
            ("api.example.com", "other, Example.com", true),
            ("api.example.com", "ample.com", false),
            ("api.example.com", "*.example.com:6443", true),
            ("api.example.com", "example.com:443", false),
            ("example.com", ".example.com", false),
            ("10.1.2.3", "10.0.0.0/8", true),
            ("10.1.2.3", "10.1.2.3:6443", true),
            ("10.1.2.3", "2.3,10.1.2.3:443", false),
            ("[fd00::1]", "fd00::/8", true),
            ("[fd00::1]", "[fd00::1]:6443", true),
            ("[fd00::1]", "fd00:0::1", true),
        ] {
            assert_eq!(
                is_exempt(host, 6443, no_proxy),
                expected,
                "{host} {no_proxy}"
            );
        }
    }
}
