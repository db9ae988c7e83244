//! Published Rust crates behind a command line, for the Python tests to talk to.

mod dht;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match arguments[..] {
        ["dht-network", size] => dht::network(size.parse().expect("a count")),
        ["dht-put", router, seed, salt, value] => dht::put(router, seed, salt, value),
        ["dht-get", router, key, salt] => dht::get(router, key, salt),
        _ => panic!("unknown command: {arguments:?}"),
    }
}
