//! The options that limit TLS, which the daemon and its clients share.

use transport::TlsPolicy;

#[derive(Default, clap::Args)]
#[command(next_help_heading = "TLS versions and ciphers")]
pub struct TlsPolicyOptions {
    /// The versions to allow, such as TLSv1.3 or TLSv1.2+
    #[arg(long, value_name = "PROTOCOLS")]
    pub ssl_protocols: Option<String>,
    /// The ciphers to allow in TLS 1.2, as a list in OpenSSL's format
    #[arg(long, value_name = "CIPHERS")]
    pub ssl_ciphers: Option<String>,
    /// The cipher suites to allow in TLS 1.3
    #[arg(long, value_name = "SUITES")]
    pub ssl_ciphersuites: Option<String>,
    /// The name to ask servers for (SNI), instead of the target's host
    #[arg(long, value_name = "NAME")]
    pub ssl_server_name: Option<String>,
}

impl TlsPolicyOptions {
    /// Applies them to every TLS connection of the process. Call it once, before the first.
    pub fn enforce(&self) -> Result<(), String> {
        type Setter = fn(&mut TlsPolicy, &str) -> Result<(), String>;
        let options: [(_, _, Setter); 4] = [
            ("protocols", &self.ssl_protocols, TlsPolicy::set_protocols),
            ("ciphers", &self.ssl_ciphers, TlsPolicy::set_ciphers),
            ("ciphersuites", &self.ssl_ciphersuites, TlsPolicy::set_suites),
            ("server-name", &self.ssl_server_name, TlsPolicy::set_server_name),
        ];
        if options.iter().all(|(_, value, _)| value.is_none()) {
            return Ok(());
        }
        let mut policy = TlsPolicy::default();
        for (name, value, set) in options {
            let Some(value) = value else { continue };
            set(&mut policy, value).map_err(|why| format!("--ssl-{name}: {why}"))?;
        }
        policy.enforce();
        Ok(())
    }
}
