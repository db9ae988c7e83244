//! An unmodified distributed-topic-tracker member, and a relay.
//!
//! The crate's DHT routers are fixed host names. Run a member only in a network namespace whose
//! hosts file sends them to a test DHT.

use distributed_topic_tracker::{
    AutoDiscoveryGossip, BootstrapConfig, Config, PublisherConfig, RecordPublisher, TopicId,
};
use futures_lite::{stream, StreamExt};
use iroh::address_lookup::{AddressLookup, EndpointInfo, Error, Item};
use iroh::{endpoint::presets, protocol::Router, Endpoint, EndpointId, RelayMode, RelayUrl};
use iroh_gossip::{api::Event, net::Gossip};
use iroh_relay::server::{RelayConfig, Server, ServerConfig};
use serde_json::json;
use tokio::io::{stdin, AsyncBufReadExt, BufReader};

/// Stands in for the public address lookup: everyone is at the one relay.
#[derive(Debug)]
struct AtOurRelay(RelayUrl);

impl AddressLookup for AtOurRelay {
    fn resolve(&self, id: EndpointId) -> Option<stream::Boxed<Result<Item, Error>>> {
        let info = EndpointInfo::new(id).with_relay_url(self.0.clone());
        Some(stream::once(Ok(Item::new(info, "test", None))).boxed())
    }
}

pub async fn relay(address: &str) {
    let mut config = ServerConfig::default();
    config.relay = Some(RelayConfig::new(address.parse::<std::net::SocketAddr>().expect("address")));
    let _server = Server::spawn(config).await.expect("a relay");
    println!("{}", json!({"event": "listening"}));
    while let Ok(Some(_)) = BufReader::new(stdin()).lines().next_line().await {}
}

/// Broadcasts each line of stdin, and prints events as `rendezvous join --json` does.
///
/// With `mute` it publishes no record. With `on-cue` it opens the topic at the first line.
pub async fn join(topic: &str, relay: &str, flags: &[&str]) {
    let relay: RelayUrl = relay.parse().expect("a URL");
    let seed: [u8; 32] = rand::random();
    let endpoint = Endpoint::builder(presets::Minimal)
        .secret_key(iroh::SecretKey::from_bytes(&seed))
        .relay_mode(RelayMode::Custom(relay.clone().into()))
        .address_lookup(AtOurRelay(relay))
        .bind()
        .await
        .expect("an endpoint");
    endpoint.online().await;
    let gossip = Gossip::builder().spawn(endpoint.clone());
    let _router = Router::builder(endpoint.clone()).accept(iroh_gossip::ALPN, gossip.clone()).spawn();
    let port = endpoint.bound_sockets().iter().find(|socket| socket.is_ipv4()).map(|s| s.port());
    println!("{}", json!({"event": "listening", "id": endpoint.id().to_string(), "port": port}));

    let mut lines = BufReader::new(stdin()).lines();
    if flags.contains(&"on-cue") {
        lines.next_line().await.expect("a cue");
    }

    let mut config = Config::builder();
    if flags.contains(&"mute") {
        config = config
            .publisher_config(PublisherConfig::Disabled)
            .bootstrap_config(BootstrapConfig::builder().publish_record_on_startup(false).build());
    }
    let secret = std::env::var("RENDEZVOUS_SECRET").expect("a secret").into_bytes();
    let key = mainline::SigningKey::from_bytes(&seed);
    let publisher = RecordPublisher::builder(TopicId::new(topic), key, secret).config(config.build());
    let topic = gossip.subscribe_and_join_with_auto_discovery_no_wait(publisher.build()).await;
    let topic = topic.expect("a topic");
    let (sender, mut receiver) = topic.split().await.expect("its halves");

    tokio::spawn(async move {
        loop {
            let line = match receiver.next().await {
                Ok(Event::NeighborUp(id)) => json!({"event": "neighbor_up", "peer": id.to_string()}),
                Ok(Event::NeighborDown(id)) => {
                    json!({"event": "neighbor_down", "peer": id.to_string()})
                }
                Ok(Event::Received(message)) => json!({
                    "event": "message",
                    "text": String::from_utf8_lossy(&message.content),
                    "from": message.delivered_from.to_string(),
                }),
                _ => return println!("{}", json!({"event": "lagged"})),
            };
            println!("{line}");
        }
    });
    while let Ok(Some(line)) = lines.next_line().await {
        sender.broadcast(line.into_bytes()).await.expect("a broadcast");
    }
}
