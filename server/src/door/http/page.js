// The status page. All that the server sends goes into the page as text nodes, never as markup.
"use strict";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 5000;
const KEPT_SAMPLES = 120;
const SVG = "http://www.w3.org/2000/svg";
const PLOT = { width: 260, height: 104, left: 50, top: 8, bottom: 88, right: 254 };
const COLOURS = { memory: "blue", forwarded: "amber", failed: "red" };
const MODES = { owned: "green", followed: "blue", loading: "amber", uncached: "faint" };

const samples = [];
const drawn = new Map();
let previous = null;

const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}
const html = (tag, kind, ...children) => fill(document.createElement(tag), { class: kind }, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);
const badge = (text, colour) => html("span", `badge ${colour}`, text);
const note = (text) => html("p", "faint", text);

const count = (n) => Math.round(n).toLocaleString("en");
const short = (n) => n.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const percent = (share) => `${+(100 * share).toFixed(1)}%`;
const time = (ms) => (ms >= 1000 ? `${+(ms / 1000).toPrecision(2)} s` : `${+ms.toPrecision(2)} ms`);

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toPrecision(3)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// Leaves a part alone while its data stays the same, so that its text can be selected.
function show(id, data, draw) {
  const json = JSON.stringify(data);
  if (drawn.get(id) !== json) {
    drawn.set(id, json);
    byId(id).replaceChildren(...draw(data));
  }
}

// A heading that starts with ">" is that of a column of numbers.
function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return note(whenEmpty);
  const cell = (tag) => (content, at) => html(tag, headings[at].startsWith(">") ? "number" : "", content);
  const head = html("tr", "", ...headings.map((text) => text.replace(">", "")).map(cell("th")));
  const body = rows.map((row) => html("tr", "", ...row.map(cell("td"))));
  return html("div", "scroll", html("table", "", html("thead", "", head), html("tbody", "", ...body)));
}

// Points and the mark have an x from 0 to 1. A y of null leaves a gap.
function plot({ title, figures, lines, spell, ends, top, mark }) {
  top ??= Math.max(1e-9, ...lines.flatMap((line) => line.points.map(([, y]) => y ?? 0)));
  top = top > 1e-9 ? top : 1;
  const x = (share) => PLOT.left + share * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - (value / top) * (PLOT.bottom - PLOT.top);
  const parts = [0, top / 2, top].flatMap((value) => [
    svg("line", { x1: x(0), x2: x(1), y1: y(value), y2: y(value) }),
    svg("text", { x: x(0) - 5, y: y(value) + 3, "text-anchor": "end" }, spell(value)),
  ]);
  parts.push(svg("text", { x: x(0), y: PLOT.height - 3 }, ends[0]));
  parts.push(svg("text", { x: x(1), y: PLOT.height - 3, "text-anchor": "end" }, ends[1]));
  for (const { colour, points } of [...lines].reverse()) {
    const runs = points.map(([at, value]) => (value === null ? "|" : `${x(at)},${y(value)}`)).join(" ");
    parts.push(...runs.split("|").map((run) => svg("polyline", { class: colour, points: run })));
  }
  if (mark !== undefined) {
    parts.push(svg("line", { class: "mark", x1: x(mark), x2: x(mark), y1: y(0), y2: y(top) }));
  }
  const picture = svg("svg", { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, role: "img", "aria-label": title }, ...parts);
  const labels = figures.map(([text, colour]) => html("span", colour, text));
  return html("div", "card", html("h3", "", title), html("p", "figures", ...labels), picture);
}

// In milliseconds, from cumulative counts, or null if there were no requests.
function quantile(bounds, counts, share) {
  const wanted = share * counts.at(-1);
  if (wanted === 0) return null;
  const at = counts.findIndex((seen) => seen >= wanted);
  const [low, before] = at > 0 ? [bounds[at - 1], counts[at - 1]] : [0, 0];
  return 1000 * (low + (((bounds[at] ?? low) - low) * (wanted - before)) / (counts[at] - before));
}

function addSample(engine) {
  const now = performance.now();
  const sample = { lag: engine.lag_ms, used: engine.used_bytes };
  if (previous?.engine.epoch === engine.epoch) {
    const bounds = engine.latencies.memory.map(([seconds]) => seconds);
    const all = bounds.map(() => 0);
    for (const [route, buckets] of Object.entries(engine.latencies)) {
      const added = buckets.map(([, seen], at) => seen - previous.engine.latencies[route][at][1]);
      added.forEach((seen, at) => (all[at] += seen));
      sample[route] = (1000 * added.at(-1)) / (now - previous.now);
    }
    [sample.p50, sample.p99] = [0.5, 0.99].map((share) => quantile(bounds, all, share));
  }
  samples.push(sample);
  samples.splice(0, samples.length - KEPT_SAMPLES);
  previous = { engine, now };
}

function trend(title, series, spell, more = []) {
  const span = Math.max(samples.length - 1, 10);
  const line = ([, key, colour]) => ({
    colour,
    points: samples.map((sample, at) => [1 - (samples.length - 1 - at) / span, sample[key] ?? null]),
  });
  const figure = ([name, key, colour]) => {
    const value = samples.at(-1)?.[key] ?? null;
    return [`${name} ${value === null ? "–" : spell(value)}`, colour];
  };
  const figures = [...series.map(figure), ...more.map((text) => [text, "faint"])];
  return plot({ title, figures, lines: series.map(line), spell, ends: [`${span} s ago`, "now"] });
}

function showTraffic(engine, residentBytes) {
  const routes = Object.entries(COLOURS).map(([route, colour]) => [route, route, colour]);
  const limit = engine.limit_bytes === null ? "no limit" : `limit ${size(engine.limit_bytes)}`;
  const resident = residentBytes === null ? [] : [`process ${size(residentBytes)}`];
  byId("plots").replaceChildren(
    trend("Requests a second", routes, short),
    trend("Latency", [["median", "p50", "blue"], ["99th percentile", "p99", "amber"]], time),
    trend("Flush lag", [["lag", "lag", "blue"]], time, [`backlog ${size(engine.backlog_bytes)}`]),
    trend("Memory", [["used", "used", "blue"]], size, [limit, ...resident]),
  );
}

function drawStatements([statements, total]) {
  const row = ({ name, sql, reason }) => {
    const route = reason === null ? "memory" : "forwarded";
    return [name, badge(route, COLOURS[route]), html("code", "", sql), reason ?? ""];
  };
  const listing = table(["name", "route", "SQL", "reason"], statements.map(row), "None is registered.");
  const hidden = total - statements.length;
  return hidden > 0 ? [listing, note(`${count(hidden)} more are not shown. See hmhybrid list.`)] : [listing];
}

function drawTables(tables) {
  const headings = ["table", "mode", ">rows", ">in memory", ">rows take", ">indexes take", "reason"];
  const row = (t) => [
    t.name, badge(t.mode, MODES[t.mode]), count(t.rows), count(t.rows_in_memory),
    size(t.row_bytes), size(t.index_bytes), t.reason,
  ];
  return [table(headings, tables.map(row), "No statement names a table.")];
}

function drawIndexes(indexes) {
  const row = ([name, index]) => [name, html("code", "", index.name), index.unique ? "unique" : ""];
  return [table(["table", "key and clauses", ""], indexes.map(row), "There are none.")];
}

function drawCurve(t) {
  const reach = Math.max(t.curve.at(-1)[0], t.rows_in_memory, 1);
  const points = [...t.curve, [reach, t.curve.at(-1)[1]]].map(([rows, ratio]) => [rows / reach, ratio]);
  const hits = Math.max(0, 1 - t.misses / Math.max(t.references, 1));
  return plot({
    title: t.name,
    figures: [[`hits ${percent(hits)}`, "blue"], [`share ${size(t.share_bytes)}`, "faint"]],
    lines: [{ colour: "blue", points }],
    spell: percent,
    top: 1,
    ends: ["0", `${short(reach)} rows`],
    mark: t.rows_in_memory / reach,
  });
}

function drawBuffer([limit, tables]) {
  if (limit === null) return [note("Memory has no limit, so every row stays in it.")];
  if (tables.length === 0) return [note("No row has been asked for yet.")];
  const legend = "Misses under LRU, by rows in memory. The dashed line is where each table is now.";
  return [note(legend), html("div", "cards", ...tables.map(drawCurve))];
}

function drawArchive(archive) {
  if (archive === null) return [note("It opens once the tables are loaded.")];
  const summary =
    `Staged fragments: ${count(archive.fragments)}, in ${size(archive.used_bytes)} of ${size(archive.cache_bytes)}. ` +
    `Being fetched: ${count(archive.fetching)}. Fetches so far: ${count(archive.fetches)}. ` +
    `Platter switches: ${count(archive.switches)}.`;
  const headings = ["query", "state", ">subqueries waiting", ">ready", ">running"];
  const row = (q) => [`${q.id}`, q.paused ? "paused" : "active", count(q.waiting), count(q.ready), count(q.running)];
  return [note(summary), table(headings, archive.queries.map(row), "No query is under way.")];
}

function alertsOf(engine) {
  const alerts = engine?.flush_error ? [`The latest flush failed: ${engine.flush_error}`] : [];
  const refused = engine?.refused;
  if (refused?.transactions > 0) {
    alerts.push(
      `PostgreSQL refuses acknowledged transactions (${count(refused.transactions)}) on ` +
        `${refused.tables.join(", ")}: ${refused.cause}. See hmhybrid refused list.`,
    );
  }
  return alerts;
}

function showState(state, colour) {
  byId("state").textContent = state;
  byId("state").className = `badge ${colour}`;
  document.title = `hmhybrid: ${state}`;
}

function render({ engine, archive, ...server }) {
  showState(server.state, server.ready ? "green" : "amber");
  const about = [`group ${server.group}`, `version ${server.version}`];
  if (engine) about.push(`epoch ${engine.epoch}`, `durability ${engine.durability}`);
  if (server.leader) about.push(`the leader is ${server.leader}`);
  byId("about").textContent = about.join(" · ");
  show("alerts", alertsOf(engine), (alerts) => alerts.map((text) => html("p", "alert", text)));
  byId("leading").hidden = !engine;
  byId("leading").className = "";
  if (!engine) return;
  addSample(engine);
  showTraffic(engine, server.resident_bytes);
  show("statements", [engine.statements, engine.statement_count], drawStatements);
  show("tables", engine.tables, drawTables);
  show("indexes", engine.tables.flatMap((t) => t.indexes.map((index) => [t.name, index])), drawIndexes);
  show("buffer", [engine.limit_bytes, engine.tables.filter((t) => t.curve.length > 0)], drawBuffer);
  show("archive", archive, drawArchive);
}

async function poll() {
  let snapshot = null;
  try {
    // A URL that holds a user and a password cannot be fetched from.
    const url = new URL("status.json", location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    snapshot = await response.json();
  } catch (error) {
    showState(`no answer: ${error.message}`, "red");
    byId("leading").className = "stale";
  }
  setTimeout(poll, INTERVAL_MS);
  if (snapshot) render(snapshot);
}

poll();
