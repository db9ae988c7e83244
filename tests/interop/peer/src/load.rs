//! Plain iroh-gossip on loopback, under the commands of the benchmark's Python workers.

use futures_lite::StreamExt;
use iroh::address_lookup::memory::MemoryLookup;
use iroh::{endpoint::presets, protocol::Router, Endpoint, EndpointAddr, EndpointId, RelayMode};
use iroh_gossip::api::{Event, GossipReceiver, GossipSender};
use iroh_gossip::{net::Gossip, TopicId};
use serde_json::json;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use tokio::io::{stdin, AsyncBufReadExt, BufReader};
use tokio::time::{sleep, sleep_until, Instant};

fn now_ns() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("a time").as_nanos() as u64
}

fn number(word: &str) -> u64 {
    word.parse().expect("a number")
}

fn slowest(progress: &File) -> u64 {
    let mut counters = [0; 128];
    let length = progress.read_at(&mut counters, 0).expect("the counters");
    let each = counters[..length].chunks(8).map(|c| u64::from_ne_bytes(c.try_into().unwrap()));
    each.min().expect("a receiver")
}

async fn send(sender: &GossipSender, [count, size, per_second, window]: [u64; 4], path: &str) {
    let progress = File::open(path).expect("the counters");
    let (first_ns, started_at, mut allowed) = (now_ns(), Instant::now(), window);
    for number in 0..count {
        if per_second > 0 {
            sleep_until(started_at + Duration::from_secs(number) / per_second as u32).await;
        }
        while window > 0 && number >= allowed {
            allowed = slowest(&progress) + window;
            if number >= allowed {
                sleep(Duration::from_millis(1)).await;
            }
        }
        let mut payload = [now_ns().to_be_bytes(), number.to_be_bytes()].concat();
        payload.resize(size as usize, 0);
        sender.broadcast(payload.into()).await.expect("a broadcast");
    }
    println!("{}", json!({"event": "sent", "first_ns": first_ns}));
}

async fn receive(receiver: &mut GossipReceiver, count: u64, path: &str, slot: u64, is_timed: bool) {
    let progress = OpenOptions::new().write(true).open(path).expect("the counters");
    let (mut have, mut delays) = (0u64, Vec::new());
    let mut seen = vec![false; count as usize];
    println!("{}", json!({"event": "armed"}));
    while have < count {
        let event = receiver.next().await.expect("an event").expect("no error");
        assert!(!matches!(event, Event::Lagged), "it lost messages");
        if let Event::Received(message) = event {
            have += 1;
            let field = |at| u64::from_be_bytes(message.content[at..at + 8].try_into().unwrap());
            assert!(!std::mem::replace(&mut seen[field(8) as usize], true), "a message came twice");
            if is_timed {
                delays.push(now_ns() - field(0));
            }
            if have % 32 == 0 {
                progress.write_at(&have.to_ne_bytes(), 8 * slot).expect("a write");
            }
        }
    }
    println!("{}", json!({"event": "received", "last_ns": now_ns(), "delays_ns": delays}));
}

pub async fn obey() {
    let known = MemoryLookup::new();
    let builder = Endpoint::builder(presets::Minimal).relay_mode(RelayMode::Disabled);
    let builder = builder.address_lookup(known.clone()).bind_addr("127.0.0.1:0").expect("loopback");
    let endpoint = builder.bind().await.expect("an endpoint");
    let gossip = Gossip::builder().spawn(endpoint.clone());
    let _router = Router::builder(endpoint.clone()).accept(iroh_gossip::ALPN, gossip.clone()).spawn();
    let topic = gossip.subscribe(TopicId::from_bytes([1; 32]), vec![]).await.expect("a topic");
    let (sender, mut receiver) = topic.split();
    let address = endpoint.bound_sockets().into_iter().find(|s| s.is_ipv4()).expect("an address");
    println!("{}", json!({"event": "listening", "contact": format!("{}@{address}", endpoint.id())}));

    let mut lines = BufReader::new(stdin()).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["connect", .., contact] => {
                let (id, address) = contact.split_once('@').expect("ID@HOST:PORT");
                let id: EndpointId = id.parse().expect("an id");
                let address = address.parse().expect("an address");
                known.add_endpoint_info(EndpointAddr::new(id).with_ip_addr(address));
                sender.join_peers(vec![id]).await.expect("a join");
                receiver.joined().await.expect("a neighbour");
                println!("{}", json!({"event": "connected"}));
            }
            ["send", count, size, per_second, window, path] => {
                send(&sender, [count, size, per_second, window].map(number), path).await
            }
            ["receive", count, path, slot, is_timed] => {
                receive(&mut receiver, number(count), path, number(slot), is_timed == "1").await
            }
            _ => panic!("unknown command: {line}"),
        }
    }
}
