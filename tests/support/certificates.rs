//! Certificates from openssl, in a folder that any user may read.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::process::run;
use super::tools::program;

pub struct Certificates(TempDir);

impl Certificates {
    /// Authorities `ca` and `other-ca`; `server` and `client` from the first, and `stranger` from the second.
    pub fn new() -> Self {
        let certificates = Self(TempDir::new().expect("a folder"));
        certificates.share("");
        for name in ["ca", "other-ca"] {
            certificates.create(name, &[]);
        }
        for (name, authority) in [("server", "ca"), ("client", "ca"), ("stranger", "other-ca")] {
            certificates.issue(name, authority, "IP:127.0.0.1,DNS:m0.cache.test");
        }
        certificates
    }

    /// Writes `NAME.crt` and `NAME.key`, in place of any that are there.
    pub fn issue(&self, name: &str, authority: &str, names: &str) {
        let options = format!(
            "-CA {authority}.crt -CAkey {authority}.key -addext subjectAltName={names} -addext basicConstraints=CA:FALSE"
        );
        self.create(name, &options.split(' ').collect::<Vec<_>>());
    }

    fn create(&self, name: &str, options: &[&str]) {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
        );
        run(program("openssl")
            .current_dir(&self.0)
            .args(request.split(' '))
            .args(options));
        self.share(&format!("{name}.key"));
    }

    fn share(&self, file: &str) {
        std::fs::set_permissions(self.0.path().join(file), PermissionsExt::from_mode(0o755))
            .expect("it is ours");
    }

    /// Puts the folder in place of each `@`.
    pub fn fill(&self, text: &str) -> String {
        text.replace('@', &format!("{}/", self.0.path().display()))
    }

    pub fn flags(&self, text: &str) -> Vec<String> {
        self.fill(text).split_whitespace().map(Into::into).collect()
    }
}
