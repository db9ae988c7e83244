// The hub puts this file into dashboard.html. Everything from the hub goes in as text, never as markup.
"use strict";

const POLL_MS = 2000, ANSWER_MS = 10000, CHART_SECONDS = 600;
const RECENT_MESSAGES = 50, MAX_MESSAGES = 300, MAX_CHARACTERS = 2000, MAX_ROWS = 500;
const STATES = {
  searching: ["wait", "Looking for members"],
  nobody_here: ["wait", "Waiting for others"],
  dht_unreachable: ["bad", "Cannot reach the DHT"],
  wrong_secret: ["bad", "The others have a different secret"],
  peers_unreachable: ["bad", "Cannot reach the other members"],
  not_trusted: ["bad", "Kept out by trust settings"],
  clock_skew: ["bad", "The clocks disagree"],
};
const PATHS = { direct: "Direct", punched: "Through NAT", relayed: "By relay" };

const byId = (id) => document.getElementById(id);
const short = (id) => (id ?? "?").slice(0, 8);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replace(/[^.]$/, "$&.");
const topicPath = (name, tail) => `topics/${encodeURIComponent(name)}/${tail}`;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

let token = sessionStorage.getItem("token");
let watching = null; // Aborting it ends the polls and the stream of the topic on show.
let view = null; // The latest answers about that topic.

function add(parent, tag, text = "", attributes = {}) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Leaves alone what has not changed, so that a selection survives and a screen reader stays quiet.
function redraw(id, draw) {
  const old = byId(id), fresh = old.cloneNode(false);
  draw(fresh);
  const children = [...fresh.children];
  children.forEach((child, n) => {
    if (!old.children[n]) old.append(child);
    else if (!old.children[n].isEqualNode(child)) old.children[n].replaceWith(child);
  });
  while (old.children.length > children.length) old.lastElementChild.remove();
}

function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function list(id, rows) {
  redraw(id, (box) => rows.forEach(([term, value]) => { add(box, "dt", term); add(box, "dd", value); }));
}

// The start of the id is always beside a name, since two names can look alike.
function addWho(parent, id, name) {
  add(parent, "bdi", name ?? "No name", { class: "who", style: `--hue: ${parseInt(short(id), 16) % 360 || 0}` });
  add(parent, "span", short(id), { class: "id", title: id ?? "" });
}

async function call(path, options = {}) {
  const headers = { Authorization: `Bearer ${token}`, ...options.headers };
  const response = await fetch(path, { signal: AbortSignal.timeout(ANSWER_MS), ...options, headers });
  if (!response.ok) throw Object.assign(new Error((await response.json()).error), { status: response.status });
  return response;
}

// A topic with no history, or with no list of members, answers 409.
async function get(path, otherwise) {
  try {
    return await (await call(path)).json();
  } catch (error) {
    if (error.status === 409) return otherwise;
    throw error;
  }
}

function setHealth(tone, headline, detail) {
  byId("health").className = `card wide ${tone}`;
  say("state", headline);
  say("detail", detail);
}

function showHealth({ topic, members, traffic }) {
  const missed = sum(traffic.missed), steps = Math.round(60 / traffic.step_seconds);
  const lastMinute = sum(traffic.received.slice(-steps)) + sum(traffic.sent.slice(-steps));
  const worries = [
    missed && `${counted(missed, "message")} never arrived in the last 10 minutes.`,
    topic.history?.errors && `The history has failed ${counted(topic.history.errors, "time")}; check the disk.`,
  ].filter(Boolean);
  if (topic.state !== "joined") {
    const waiting = topic.messages_queued ? [`${counted(topic.messages_queued, "message")} will go out once someone is reached.`] : [];
    setHealth(...(STATES[topic.state] ?? ["bad", "Not connected"]), [sentence(topic.detail), ...waiting, ...worries].join(" "));
  } else if (worries.length) {
    setHealth("wait", "Connected, with problems", worries.join(" "));
  } else {
    setHealth("good", "All is well", `This hub is in touch with ${counted(members.length, "other member")}, and has missed nothing${topic.messages_missed ? " lately" : ""}.`);
  }
  list("figures", [["Members", number(members.length)], ["Messages a minute", number(lastMinute)], ["Waiting", number(topic.messages_queued)], ["Missed", number(topic.messages_missed)]]);
}

function showChart({ traffic }) {
  const { step_seconds: step, received } = traffic, kinds = ["received", "sent", "missed"];
  const peak = Math.max(1, ...received.map((_, n) => sum(kinds.map((kind) => traffic[kind][n])) / step));
  const unit = 10 ** Math.floor(Math.log10(peak)), top = unit * [1, 2, 4, 6, 8, 10].find((each) => each * unit >= peak);
  const left = 14 + 7 * Math.max(3, number(top).length), right = byId("chart").clientWidth, base = 110, height = 102;
  const width = ((right - left) * step) / CHART_SECONDS;
  byId("chart").setAttribute("aria-label", `In the last 10 minutes: ${kinds.map((kind) => `${number(sum(traffic[kind]))} ${kind}`).join(", ")}`);
  redraw("chart", (svg) => {
    for (const share of [0, 0.5, 1]) {
      const y = base - share * height;
      add(svg, "line", "", { x1: left, x2: right, y1: y, y2: y });
      add(svg, "text", number(share * top), { x: left - 8, y: y + 4, "text-anchor": "end" });
    }
    for (const [text, x, anchor] of [["10 min ago", left, "start"], ["5 min ago", (left + right) / 2, "middle"], ["now", right, "end"]]) {
      add(svg, "text", text, { x, y: base + 17, "text-anchor": anchor });
    }
    received.forEach((_, n) => {
      let y = base;
      for (const kind of kinds.filter((each) => traffic[each][n])) {
        // One missed message among thousands must still show.
        const tall = Math.max((traffic[kind][n] / step / top) * height, kind === "missed" ? 4 : 1);
        const bar = add(svg, "rect", "", { class: kind, x: right - (received.length - n) * width, y: (y -= tall), width: width * 0.8, height: tall });
        add(bar, "title", `${number(traffic[kind][n])} ${kind} in ${step} s`);
      }
    });
  });
}

function showMembers({ members }) {
  const wanted = byId("filter").value.trim().toLowerCase();
  const words = ({ name, peer, metadata }) => [name, peer, ...Object.entries(metadata).map((pair) => pair.join(" "))].join(" ").toLowerCase();
  const found = members.filter((member) => words(member).includes(wanted));
  found.sort((a, b) => !a.path - !b.path || !a.name - !b.name || byName(a.name ?? a.peer, b.name ?? b.peer));
  say("count", wanted ? `${number(found.length)} of ${number(members.length)}` : number(members.length));
  redraw("members", (body) => {
    for (const { peer, name, metadata, path, rtt_ms } of found.slice(0, MAX_ROWS)) {
      const row = add(body, "tr");
      addWho(add(row, "td"), peer, name);
      const cell = add(row, "td");
      for (const [key, value] of Object.entries(metadata)) {
        const chip = add(cell, "span", "", { class: "chip" });
        add(chip, "bdi", key, { class: "soft" });
        chip.append(" ");
        add(chip, "bdi", value);
      }
      add(row, "td", path ? PATHS[path] : "Through others", { class: path ? `path ${path}` : "soft" });
      add(row, "td", rtt_ms === null ? "" : `${number(rtt_ms)} ms`);
    }
  });
  const more = found.length > MAX_ROWS ? `Filter to see the other ${number(found.length - MAX_ROWS)}.` : "";
  say("nobody", found.length ? more : members.length ? "No member matches." : "Members appear here as they join.");
  byId("nobody").hidden = !byId("nobody").textContent;
}

function showInternals({ status: { id, version, addrs, dht }, topic }) {
  list("node", [["Id", id], ["Addresses", addrs.join(", ")], ["Version", version]]);
  list("neighbors", topic.neighbors.map((each) => [short(each.peer), `${each.transport} ${each.path}, ${each.address}, ${each.eager ? "eager" : "lazy"}`]));
  list("swarm", [
    ["Messages", `${number(topic.messages_received)} received, ${number(topic.messages_sent)} sent, ${number(topic.messages_untrusted)} untrusted`],
    ["Envelopes", `${number(topic.envelopes_duplicate)} duplicate, ${number(topic.envelopes_rejected)} rejected`],
    ["Merge joins", topic.merge_joins],
    ["Caught up", topic.history ? counted(topic.history.caught_up, "message") : "no history"],
  ]);
  list("dht", [["Nodes known", dht.nodes], ["Queries", `${number(dht.queries_sent)} sent, ${number(dht.timeouts)} unanswered`], ["Seen as", dht.external_host ?? "not known yet"]]);
  list("slots", [
    ...topic.slots.map((slot) => [`Slot ${slot.index}`, [...slot.publishers.map(short), ...(slot.unreadable ? ["will not open"] : [])].join(", ") || (slot.read ? "empty" : "not read by us")]),
    ["Turns announced", topic.announcements],
  ]);
}

function messageRow(event) {
  const row = document.createElement("li");
  if (event.event !== "message") {
    const notices = {
      missed: () => `${counted(event.count, "message")} from ${view.members.find(({ peer }) => peer === event.author)?.name ?? short(event.author)} never arrived.`,
      lagged: () => `This page fell behind, and skipped ${counted(event.count, "event")}.`,
      gap: () => "This page reconnected, so some messages may be missing.",
    };
    add(row, "bdi", notices[event.event](), { class: "notice" });
    return row;
  }
  const when = event.timestamp ? new Date(event.timestamp * 1000) : new Date(), isToday = when.toDateString() === new Date().toDateString();
  const text = event.text ?? `Binary data, ${counted(atob(event.base64).length, "byte")}`;
  row.dataset.id = event.id;
  addWho(row, event.author, event.author === view.status.id ? "This hub" : event.name);
  add(row, "time", isToday ? when.toLocaleTimeString() : when.toLocaleString());
  if (event.direct) add(row, "span", "to this hub alone", { class: "chip" });
  add(row, "bdi", text.length > MAX_CHARACTERS ? `${text.slice(0, MAX_CHARACTERS)}…` : text, { class: "base64" in event ? "text soft" : "text" });
  return row;
}

function showMessages(events) {
  const box = byId("messages"), log = byId("log"), atEnd = box.scrollTop + box.clientHeight >= box.scrollHeight - 8;
  const shown = new Set([...log.children].map((row) => row.dataset.id));
  const news = events.filter(({ event, id }) => (event === "message" ? !shown.has(id) : ["missed", "lagged", "gap"].includes(event)));
  log.append(...news.slice(-MAX_MESSAGES).map(messageRow));
  while (log.children.length > MAX_MESSAGES) log.firstChild.remove();
  byId("quiet").hidden = log.children.length > 0;
  if (atEnd) box.scrollTop = box.scrollHeight;
}

async function recentMessages(name) {
  const found = [];
  for (let after = ""; ; ) {
    const { messages, next } = await get(topicPath(name, `messages?last=${RECENT_MESSAGES}${after}`), { messages: [] });
    found.push(...messages);
    if (!next || found.length >= RECENT_MESSAGES) return found;
    after = `&after=${next}`;
  }
}

// The stream opens before the history is read, so that no message falls between the two.
async function follow(name, signal) {
  for (const headers = {}; !signal.aborted; await pause(1000)) {
    let reader;
    try {
      reader = (await call(topicPath(name, "events"), { signal, headers })).body.pipeThrough(new TextDecoderStream()).getReader();
      const recent = headers["Last-Event-ID"] ? [] : await recentMessages(name);
      signal.throwIfAborted();
      showMessages(recent);
      byId("log").dataset.live = "yes";
      for (let rest = "", id, chunk; !(chunk = await reader.read()).done; ) {
        const lines = (rest + chunk.value).split("\n"), events = [];
        rest = lines.pop();
        for (const line of lines) {
          if (line.startsWith("id: ")) id = line.slice(4);
          else if (line.startsWith("data: ")) events.push(JSON.parse(line.slice(6)));
          else if (!line && id) headers["Last-Event-ID"] = id;
        }
        showMessages(events);
      }
    } catch {
      reader?.cancel().catch(() => {}); // The poll says what is wrong.
    }
  }
}

async function look() {
  const status = await get("status");
  const topic = status.topics.find(({ name }) => name === byId("topic").value) ?? status.topics[0];
  const [{ members }, traffic] = await Promise.all([get(topicPath(topic.name, "members"), { members: [] }), get(topicPath(topic.name, "traffic"))]);
  // A neighbour in an interop topic, or of release 0.1.0, may be on no list.
  const unlisted = topic.neighbors.filter(({ peer }) => !members.some((member) => member.peer === peer));
  return { status, topic, traffic, members: [...members, ...unlisted.map((each) => ({ ...each, name: null, metadata: {} }))] };
}

function show() {
  const { status, topic } = view;
  redraw("topic", (select) => status.topics.forEach(({ name }) => add(select, "option", name, { value: name })));
  byId("topic").value = topic.name;
  setSignedIn(true);
  say("problem", "");
  say("stored", topic.history ? `${number(topic.history.messages)} stored` : "History is off");
  for (const part of [showHealth, showChart, showMembers, showInternals]) part(view);
}

function setSignedIn(isIn) {
  for (const id of ["main", "topic", "logout"]) byId(id).hidden = !isIn;
  byId("login").hidden = isIn;
  byId("main").className = "";
}

function signOut(why) {
  watching?.abort();
  sessionStorage.removeItem("token");
  token = view = null;
  setSignedIn(false);
  say("problem", why);
}

async function watch() {
  watching?.abort();
  const { signal } = (watching = new AbortController());
  byId("log").replaceChildren();
  for (let isFollowing = false; !signal.aborted; await pause(POLL_MS)) {
    try {
      const latest = await look();
      if (signal.aborted) return;
      view = latest;
      show();
      if (!isFollowing) follow(view.topic.name, signal);
      isFollowing = true;
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) return signOut("This hub does not know that token. It may have been revoked.");
      if (error.status === 403) return signOut(sentence(error.message));
      const why = error.status ? sentence(error.message) : "It may have stopped, or the network may be down.";
      if (!view) say("problem", `The hub does not answer. ${why}`);
      setHealth("bad", "The hub does not answer", `${why} This page keeps trying.`);
      byId("main").className = "stale";
    }
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  byId("token").value = "";
  if (!/^[!-~]+$/.test(token)) return signOut("That is not a token.");
  sessionStorage.setItem("token", token);
  watch();
});
byId("send").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    await call(topicPath(view.topic.name, "messages"), { method: "POST", body: byId("text").value });
    byId("text").value = "";
    say("unsent", "");
  } catch (error) {
    say("unsent", error.status ? `Not sent: ${error.message}.` : "The hub did not answer, so this may not have been sent.");
  }
});
byId("logout").addEventListener("click", () => signOut(""));
byId("topic").addEventListener("change", watch);
byId("filter").addEventListener("input", () => showMembers(view));
addEventListener("resize", () => view && showChart(view));
if (token) watch();
else setSignedIn(false);
