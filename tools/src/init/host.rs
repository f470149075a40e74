//! A machine, as `gfs init` is told of it.

use std::net::Ipv6Addr;

use gfs_settings::parse_address;
use gfs_wire::security::Identity;

/// A server's HTTP port is this much above its own.
const HTTP_OFFSET: u16 = 80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// An IPv6 address has no brackets here.
    pub name: String,
    pub port: u16,
    pub rack: String,
}

impl Host {
    pub fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let (address, rack) = text.trim().split_once('/').unwrap_or((text.trim(), ""));
        let (name, port) = match address.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') && address.parse::<Ipv6Addr>().is_err() => {
                (name, port.parse().ok())
            }
            _ => (address, Some(default_port)),
        };
        let port = port.filter(|port| (1..=u16::MAX - HTTP_OFFSET).contains(port));
        let name = name.trim_start_matches('[').trim_end_matches(']').into();
        let host = port.map(|port| Self { name, port, rack: rack.into() });
        let is_usable = |it: &Self| {
            parse_address(&it.address()).is_ok()
                && !gfs_wire::is_wildcard(&it.address())
                && !it.name.starts_with('.')
                && Identity::check_name(&it.label()).is_ok()
        };
        host.filter(is_usable)
            .ok_or_else(|| "expected a host such as node1, 10.0.0.1:7700 or [fd00::1]".into())
    }

    /// Fit for the name of a folder and of a credential.
    pub fn label(&self) -> String {
        self.name.replace(':', "-")
    }

    fn at(&self, port: u16) -> String {
        let Self { name, .. } = self;
        if name.contains(':') { format!("[{name}]:{port}") } else { format!("{name}:{port}") }
    }

    pub fn address(&self) -> String {
        self.at(self.port)
    }

    pub fn http_port(&self) -> u16 {
        self.port + HTTP_OFFSET
    }

    pub fn http_address(&self) -> String {
        self.at(self.http_port())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_may_have_a_port_and_a_rack() {
        for (text, address, rack) in [
            ("node1", "node1:7", ""),
            (" 10.0.0.1:9/row 2", "10.0.0.1:9", "row 2"),
            ("fd00::1/a", "[fd00::1]:7", "a"),
            ("[fd00::1]", "[fd00::1]:7", ""),
            ("[fd00::1]:9", "[fd00::1]:9", ""),
        ] {
            let host = Host::parse(text, 7).unwrap();
            assert_eq!((&*host.address(), &*host.rack), (address, rack));
        }
        for bad in ["", "..", "a b", "node1:0", "node1:x", "0.0.0.0", "*", "/a", "a:65535"] {
            assert!(Host::parse(bad, 7).is_err(), "{bad}");
        }
    }
}
