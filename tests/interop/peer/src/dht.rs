//! The `mainline` crate, always on loopback and never with its default routers.
#![allow(deprecated)] // Its blocking calls suit a one-shot command.

use mainline::{Dht, MutableItem, SigningKey, Testnet};
use std::net::Ipv4Addr;

fn client(router: &str) -> Dht {
    let dht = Dht::builder()
        .bootstrap(&[router])
        .bind_address(Ipv4Addr::LOCALHOST)
        .port(0)
        .build()
        .expect("a socket");
    assert!(dht.bootstrapped(), "the router did not answer");
    dht
}

fn key_bytes(text: &str) -> [u8; 32] {
    hex::decode(text).expect("hex").try_into().expect("32 bytes")
}

/// Prints one router, and serves until stdin ends.
pub fn network(size: usize) {
    let network = Testnet::builder(size).build().expect("sockets");
    println!("{}", network.bootstrap[0]);
    std::io::stdin().lines().for_each(drop);
}

pub fn put(router: &str, seed: &str, salt: &str, value: &str) {
    let signer = SigningKey::from_bytes(&key_bytes(seed));
    let item = MutableItem::new(signer, value.as_bytes(), 1, Some(salt.as_bytes()));
    client(router).put_mutable(item, None).expect("an acknowledgement");
}

/// Prints the value that each node returns.
pub fn get(router: &str, key: &str, salt: &str) {
    for item in client(router).get_mutable(&key_bytes(key), Some(salt.as_bytes()), None) {
        println!("{}", String::from_utf8_lossy(item.value()));
    }
}
