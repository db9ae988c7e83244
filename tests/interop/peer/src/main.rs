//! Published Rust crates behind a command line, for the Python tests to talk to.

mod dht;
mod fixtures;
mod load;
mod member;
mod swarm;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let runtime = || tokio::runtime::Runtime::new().expect("a runtime");
    match arguments[..] {
        ["dht-network", size] => dht::network(size.parse().expect("a count")),
        ["dht-put", router, seed, salt, value] => dht::put(router, seed, salt, value),
        ["dht-get", router, key, salt] => dht::get(router, key, salt),
        ["fixtures"] => fixtures::print(),
        ["open-record", value] => fixtures::open_record(value),
        ["relay", address] => runtime().block_on(member::relay(address)),
        ["member", topic, relay, ref flags @ ..] => runtime().block_on(member::join(topic, relay, flags)),
        ["gossip"] => runtime().block_on(load::obey()),
        ["swarm", host] => runtime().block_on(swarm::obey(host)),
        _ => panic!("unknown command: {arguments:?}"),
    }
}
