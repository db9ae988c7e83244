//! Plain iroh-gossip under the commands of `simulations/benchmarks/shaped_swarm_member.py`.

use futures_lite::StreamExt;
use iroh::address_lookup::memory::MemoryLookup;
use iroh::{endpoint::presets, protocol::Router, Endpoint, EndpointAddr, EndpointId, RelayMode};
use iroh_gossip::{api::Event, net::Gossip, TopicId};
use serde_json::json;
use std::time::{SystemTime, UNIX_EPOCH};
use tokio::io::{stdin, AsyncBufReadExt, BufReader};

fn now_ns() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("a time").as_nanos() as u64
}

pub async fn obey(host: &str) {
    let known = MemoryLookup::new();
    let builder = Endpoint::builder(presets::Minimal).relay_mode(RelayMode::Disabled);
    let builder = builder.address_lookup(known.clone()).bind_addr(format!("{host}:0"));
    let endpoint = builder.expect("an address").bind().await.expect("an endpoint");
    let gossip = Gossip::builder().spawn(endpoint.clone());
    let _router = Router::builder(endpoint.clone()).accept(iroh_gossip::ALPN, gossip.clone()).spawn();
    let topic = gossip.subscribe(TopicId::from_bytes([1; 32]), vec![]).await.expect("a topic");
    let (sender, mut receiver) = topic.split();
    let address = endpoint.bound_sockets().into_iter().find(|s| s.is_ipv4()).expect("an address");
    println!("{}", json!({"event": "listening", "contact": format!("{}@{address}", endpoint.id())}));

    let (mut lines, mut received) = (BufReader::new(stdin()).lines(), Vec::new());
    loop {
        let line = tokio::select! {
            line = lines.next_line() => line.expect("a line"),
            event = receiver.next() => {
                match event.expect("an event").expect("no error") {
                    Event::Received(message) => {
                        let word = |at: usize| {
                            u64::from_be_bytes(message.content[at..at + 8].try_into().unwrap())
                        };
                        received.push([word(0), now_ns() - word(8)]);
                    }
                    Event::Lagged => panic!("the reader fell behind"),
                    _ => {}
                }
                continue;
            }
        };
        let Some(line) = line else { return };
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["join", contact] => {
                let (id, address) = contact.split_once('@').expect("ID@HOST:PORT");
                let id: EndpointId = id.parse().expect("an id");
                let address = address.parse().expect("an address");
                known.add_endpoint_info(EndpointAddr::new(id).with_ip_addr(address));
                sender.join_peers(vec![id]).await.expect("a join");
                receiver.joined().await.expect("a neighbour");
                println!("{}", json!({"event": "joined"}));
            }
            ["send", number, size] => {
                let number: u64 = number.parse().expect("a number");
                let mut payload = [number.to_be_bytes(), now_ns().to_be_bytes()].concat();
                payload.resize(size.parse().expect("a size"), 0);
                sender.broadcast(payload.into()).await.expect("a broadcast");
            }
            ["report"] => {
                let (received, neighbors) = (std::mem::take(&mut received), receiver.neighbors().count());
                println!("{}", json!({"event": "report", "received": received, "neighbors": neighbors}));
            }
            _ => panic!("unknown command: {line}"),
        }
    }
}
