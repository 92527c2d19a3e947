//! Network addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

use crate::plugin::boundary::value::converted::converted;

#[derive(crate::Value)]
pub enum Ip {
    V4(Ipv4Addr),
    V6(Ipv6Addr),
}

#[derive(crate::Value)]
pub struct SocketV4 {
    ip: Ipv4Addr,
    port: u16,
}

#[derive(crate::Value)]
pub struct SocketV6 {
    ip: Ipv6Addr,
    port: u16,
    flowinfo: u32,
    scope_id: u32,
}

#[derive(crate::Value)]
pub enum Socket {
    V4(SocketAddrV4),
    V6(SocketAddrV6),
}

converted! {
    impl[] Ipv4Addr as "Ipv4Addr" => [u8; 4] {
        lend: |ip, scope| ip.octets().__lend(scope),
        lift: |octets| Ok(octets.into()),
    }
    impl[] Ipv6Addr as "Ipv6Addr" => [u8; 16] {
        lend: |ip, scope| ip.octets().__lend(scope),
        lift: |octets| Ok(octets.into()),
    }
    impl[] IpAddr as "IpAddr" => Ip {
        lend: |ip, scope| match *ip {
            Self::V4(ip) => Ip::V4(ip).__lend(scope),
            Self::V6(ip) => Ip::V6(ip).__lend(scope),
        },
        lift: |ip| Ok(match ip {
            Ip::V4(ip) => ip.into(),
            Ip::V6(ip) => ip.into(),
        }),
    }
    impl[] SocketAddrV4 as "SocketAddrV4" => SocketV4 {
        lend: |it, scope| SocketV4 { ip: *it.ip(), port: it.port() }.__lend(scope),
        lift: |it| Ok(Self::new(it.ip, it.port)),
    }
    impl[] SocketAddrV6 as "SocketAddrV6" => SocketV6 {
        lend: |it, scope| {
            let (flowinfo, scope_id) = (it.flowinfo(), it.scope_id());
            SocketV6 { ip: *it.ip(), port: it.port(), flowinfo, scope_id }.__lend(scope)
        },
        lift: |it| Ok(Self::new(it.ip, it.port, it.flowinfo, it.scope_id)),
    }
    impl[] SocketAddr as "SocketAddr" => Socket {
        lend: |address, scope| match *address {
            Self::V4(address) => Socket::V4(address).__lend(scope),
            Self::V6(address) => Socket::V6(address).__lend(scope),
        },
        lift: |address| Ok(match address {
            Socket::V4(address) => address.into(),
            Socket::V6(address) => address.into(),
        }),
    }
}
