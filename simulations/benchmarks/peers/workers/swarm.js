// hyperswarm on a DHT of its own kind, on loopback. It runs until its input ends.
const { createHash } = require("crypto");
const DHT = require("hyperdht");
const createTestnet = require("hyperdht/testnet");
const Hyperswarm = require("hyperswarm");

const say = (event, fields) => console.log(JSON.stringify({ event, ...fields }));
const [mode, subject, port] = process.argv.slice(2);
process.stdin.on("end", () => process.exit()).resume();

async function discover() {
  const bootstrap = [{ host: "127.0.0.1", port: Number(port) }];
  const swarm = new Hyperswarm({ dht: new DHT({ bootstrap, host: "127.0.0.1", ephemeral: true }) });
  swarm.on("connection", (connection) => {
    connection.on("error", () => {});
    say("neighbor_up");
  });
  const discovery = swarm.join(createHash("sha256").update(subject).digest());
  // Two that announce at the same time miss each other, and by itself it looks again only after
  // ten minutes. So it is told to look again at once.
  await discovery.flushed();
  if (!swarm.peers.size) await discovery.refresh();
}

if (mode === "network") {
  createTestnet(Number(subject)).then((testnet) => {
    say("listening", { ports: testnet.nodes.map((node) => node.address().port) });
  });
} else {
  process.stdin.once("data", discover);
  say("listening");
}
