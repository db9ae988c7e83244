//! Records and frames as the crates make them, for tests that have no Rust at hand.

use distributed_topic_tracker::{
    encryption_keypair, EncryptedRecord, GossipRecordContent, Record, RecordPublisher,
    RotationHandle, TopicId,
};
use iroh::{EndpointId, SecretKey};
use iroh_gossip::proto::topic::{Command, Config, InEvent, OutEvent, State};
use iroh_gossip::proto::{PeerData, Scope};
use mainline::SigningKey;
use rand::{rngs::StdRng, SeedableRng};
use serde_json::json;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const MINUTE: u64 = 29_500_000;

fn topic_and_sealing_key() -> (TopicId, SigningKey) {
    let topic = TopicId::new("my-topic");
    let key = SigningKey::from_bytes(&[1; 32]);
    let secret = RecordPublisher::builder(topic.clone(), key, "my-secret").build().initial_secret_hash();
    let sealing = encryption_keypair(&topic, &RotationHandle::default(), secret, MINUTE);
    (topic, sealing)
}

#[tokio::main]
pub async fn open_record(value: &str) {
    let (topic, sealing) = topic_and_sealing_key();
    let sealed = EncryptedRecord::from_bytes(hex::decode(value).expect("hex")).expect("a value");
    let record = sealed.decrypt(&sealing).expect("it opens");
    record.verify(&topic.hash(), MINUTE).expect("it verifies");
    let content: GossipRecordContent = record.content().expect("its content");
    let (peers, hashes) = (content.active_peers, content.last_message_hashes);
    let publisher = hex::encode(record.pub_key());
    println!("{}", json!([publisher, peers.map(hex::encode), hashes.map(hex::encode)]));
}

/// Runs a small swarm of the crate's state machines, and keeps one frame of each shape.
fn frames() -> BTreeMap<String, String> {
    let ids: Vec<EndpointId> = (1..=12).map(|n| SecretKey::from_bytes(&[n; 32]).public()).collect();
    let mut states: BTreeMap<_, _> = (ids.iter().zip(0..))
        .map(|(id, n)| {
            let data = Some(PeerData::new(vec![n as u8; 3]));
            (*id, State::with_rng(*id, data, Config::default(), StdRng::seed_from_u64(n)))
        })
        .collect();
    let mut script: Vec<(u64, usize, InEvent<EndpointId>)> = Vec::new();
    for n in 0..ids.len() {
        script.push((100 * n as u64, n, InEvent::Command(Command::Join(ids[..n.min(1)].to_vec()))));
    }
    for n in 0..40 {
        let scope = if n == 0 { Scope::Neighbors } else { Scope::Swarm };
        let broadcast = Command::Broadcast(format!("hello {n}").into(), scope);
        script.push((2000 + 3 * n, n as usize % ids.len(), InEvent::Command(broadcast)));
    }
    script.push((70_000, 5, InEvent::Command(Command::Quit)));

    let mut queue: BTreeMap<_, _> = (script.into_iter().zip(0..))
        .map(|((at, n, event), order)| ((at, order), (ids[n], event)))
        .collect();
    let (start, mut order, mut kept) = (Instant::now(), 1000u64, BTreeMap::new());
    while let Some(((at @ ..=71_000, _), (id, event))) = queue.pop_first() {
        let state = states.get_mut(&id).expect("a member");
        for output in state.handle(event, (start + Duration::from_millis(at)).into()) {
            order += 1;
            match output {
                OutEvent::SendMessage(to, message) => {
                    let body = postcard::to_stdvec(&message).expect("it encodes");
                    let shape = (body[0], body[1], body.len());
                    kept.entry(shape).or_insert((format!("{message:?}"), hex::encode(body)));
                    queue.insert((at + 20, order), (to, InEvent::RecvMessage(id, message)));
                }
                OutEvent::ScheduleTimer(delay, timer) => {
                    let due = at + delay.as_millis() as u64;
                    queue.insert((due, order), (id, InEvent::TimerExpired(timer)));
                }
                _ => {}
            }
        }
    }
    kept.into_values().map(|(text, body)| (body, text.chars().take(60).collect())).collect()
}

#[tokio::main]
pub async fn print() {
    let (topic, sealing) = topic_and_sealing_key();
    let mut content = GossipRecordContent { active_peers: [[0; 32]; 5], last_message_hashes: [[0; 32]; 5] };
    (content.active_peers[0], content.last_message_hashes[0]) = ([2; 32], [3; 32]);
    let record = Record::sign(topic.hash(), MINUTE, content, &SigningKey::from_bytes(&[1; 32]));
    let value = record.expect("a record").encrypt(&sealing).to_bytes().expect("its bytes");
    println!("{:#}", json!({"record": hex::encode(value), "frames": frames()}));
}
