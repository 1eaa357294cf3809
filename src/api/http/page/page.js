// Whatever comes from the cluster goes into the page as text, never as markup.

// The messages of inspection.proto, as the gateway gives them: 64-bit numbers are strings, bytes
// are in base64, and a field that is zero is missing.
/**
 * @typedef {{ version: string, size?: string, quota?: string, backup_interval_seconds?: string,
 *   backup_age_seconds?: string, disk_used?: string, disk_free?: string }} Vitals
 * @typedef {{ id: string, name?: string, learner?: boolean, connected?: boolean, vitals?: Vitals,
 *   lag?: string, alarms?: string[] }} Member
 * @typedef {{ header: { cluster_id: string, member_id: string, revision: string, raft_term: string },
 *   leader?: string, members: Member[], problems?: { what: string, advice: string }[] }} Overview
 * @typedef {{ per_second?: number, median_seconds?: number, p99_seconds?: number }} Traffic
 * @typedef {{ time: string, reads: Traffic, writes: Traffic }} Sample
 * @typedef {{ samples?: Sample[], prefixes?: { prefix?: string, keys: string, bytes: string }[],
 *   slow_watchers?: { client?: string, key: string, range_end?: string, revisions_behind: string }[],
 *   leases?: { id: string, ttl_seconds: string, keys?: string }[],
 *   workers?: { name?: string, address: string, state: string }[],
 *   watcher_count?: string, lease_count?: string, worker_count?: string }} Activity
 */

const REFRESH_MILLIS = 2000;
const TIMEOUT_MILLIS = 10_000;
const NEEDS_LOGIN = /user name is empty|invalid auth token|revision of auth store is old/;

/** Only in memory, so that it goes with the tab. */
let token = "";

/** @type {(path: string, request?: object) => Promise<any>} */
async function call(path, request = {}) {
  const response = await fetch(`v3/${path}`, {
    method: "POST",
    headers: token ? { authorization: token } : {},
    body: JSON.stringify(request),
    signal: AbortSignal.timeout(TIMEOUT_MILLIS),
  });
  const body = await response.text();
  if (!response.ok) throw new Error(body.startsWith("{") ? JSON.parse(body).message : body);
  return JSON.parse(body);
}

async function refresh() {
  /** @type {{ overview?: Overview, activity?: Activity }} */
  const found = {};
  let trouble = "";
  try {
    found.overview = await call("chainfire/inspection/overview");
    found.activity = await call("chainfire/inspection/activity");
  } catch (error) {
    trouble = messageOf(error);
  }
  const isDenied = trouble.endsWith("permission denied");
  const needsLogin = NEEDS_LOGIN.test(trouble);
  byId("login").hidden = !needsLogin && !isDenied;
  if (!needsLogin) complain(isDenied ? "Only root may see more than this." : trouble);

  // Hide the figures, because they may be out of date.
  byId("overview").hidden = byId("summary").hidden = !found.overview;
  for (const section of document.querySelectorAll(".activity")) section.toggleAttribute("hidden", !found.activity);
  if (found.overview) showOverview(found.overview);
  if (found.activity) showActivity(found.activity);
}

/** @type {(event: SubmitEvent) => Promise<void>} */
async function logIn(event) {
  event.preventDefault();
  const form = /** @type {HTMLFormElement} */ (event.target);
  const fields = new FormData(form);
  form.reset();
  try {
    token = (await call("auth/authenticate", { name: fields.get("user"), password: fields.get("password") })).token;
    await refresh();
  } catch (error) {
    complain(messageOf(error));
  }
}

/** @type {(overview: Overview) => void} */
function showOverview({ header, leader, members, problems = [] }) {
  const own = members.find((member) => member.id === header.member_id)?.name;
  byId("summary").textContent =
    `Cluster ${hex(header.cluster_id)} · revision ${count(header.revision)} · term ${header.raft_term} · seen from ${own}`;
  const rows = members.map(({ id, name = "", learner, connected, vitals, lag, alarms = [] }) => {
    const role = !connected ? "down" : learner ? "learner" : id === leader ? "leader" : "follower";
    if (!vitals) return [name, hex(id), role, "", "", "", alarms.join(), "", ""];
    const size = bytes(vitals.size) + (vitals.quota ? ` of ${bytes(vitals.quota)}` : "");
    const free = vitals.disk_free ? `, ${bytes(vitals.disk_free)} free` : "";
    const disk = vitals.disk_used ? bytes(vitals.disk_used) + free : "";
    return [name, hex(id), role, count(lag), size, disk, alarms.join() || "none", lastBackup(vitals), vitals.version];
  });
  fill("members", ["Name", "Id", "Role", "Lag", "Size", "Disk", "Alarms", "Last backup", "Version"], rows);
  const items = problems.map(({ what, advice }) => make("li", "", make("b", "", `${what}. `), `${advice}.`));
  byId("problems").replaceChildren(...(items.length ? items : [make("li", "good", "All is well.")]));
}

/** @type {(vitals: Vitals) => string} */
function lastBackup({ backup_age_seconds: age, backup_interval_seconds: interval }) {
  if (age !== undefined) return `${duration(Number(age))} ago`;
  return interval ? "none yet" : "not scheduled";
}

/** @type {(activity: Activity) => void} */
function showActivity({ samples = [], prefixes = [], slow_watchers = [], leases = [], workers = [], ...totals }) {
  chart("rates", samples, { per_second: "" }, (rate) => `${count(Math.round(rate))}/s`);
  chart("latencies", samples, { median_seconds: "median", p99_seconds: "p99" }, duration);
  fill("prefixes", ["Prefix", "Keys", "Size"],
    prefixes.map((it) => [it.prefix ? key(it.prefix) : "(all others)", count(it.keys), bytes(it.bytes)]));
  fill("watchers", ["Client", "Keys", "Revisions behind"], slow_watchers.map((it) => [
    it.client ?? "(this member)", key(it.key) + (it.range_end ? ` to ${key(it.range_end)}` : ""), count(it.revisions_behind),
  ]), "None is behind.");
  fill("leases", ["Id", "TTL", "Keys"], leases.map((it) => [hex(it.id), duration(Number(it.ttl_seconds)), count(it.keys)]));
  fill("workers", ["Name", "Address", "State"], workers.map((it) => [it.name ?? "", it.address, it.state]));
  byId("watcher-count").textContent = `${count(totals.watcher_count)} on this member`;
  byId("lease-count").textContent = `${count(totals.lease_count)} in all`;
  byId("worker-count").textContent = `${count(totals.worker_count)} in all`;
}

/**
 * Draws each of `figures`, for reads and for writes. Any after the first is dashed.
 * @type {(id: string, samples: Sample[], figures: Partial<Record<keyof Traffic, string>>,
 *   format: (value: number) => string) => void}
 */
function chart(id, samples, figures, format) {
  const [left, right, top, bottom] = [62, 556, 8, 130];
  const fields = /** @type {(keyof Traffic)[]} */ (Object.keys(figures));
  const series = /** @type {const} */ (["reads", "writes"]).flatMap((kind) =>
    fields.map((field, nth) => ({ kind, field, nth, values: samples.map((sample) => sample[kind][field] ?? 0) })));
  const highest = Math.max(...series.flatMap((it) => it.values), 0) || 1;
  const times = samples.map((sample) => Number(sample.time));
  const [first = 0, last = 0] = [times[0], times.at(-1)];
  /** @type {(value: number) => number} */
  const height = (value) => bottom - ((bottom - top) * value) / highest;

  const grid = [0, highest / 2, highest].flatMap((value) => [
    draw("line", { x1: left, x2: right, y1: height(value), y2: height(value) }),
    draw("text", { x: left - 6, y: height(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const lines = series.map(({ kind, nth, values }) => {
    const points = values.map((value, at) => [left + ((right - left) * (times[at] - first)) / (last - first || 1), height(value)]);
    return draw("polyline", { class: nth ? `${kind} tail` : kind, points: points.join(" ") });
  });
  const span = [
    draw("text", { x: left, y: bottom + 16 }, `${duration(last - first)} ago`),
    draw("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"),
  ];
  byId(id).replaceChildren(...grid, ...lines, ...span);
  byId(`${id}-legend`).replaceChildren(...series.map(({ kind, field, nth, values }) =>
    make("span", kind, `${nth ? "" : kind} ${figures[field]} ${format(values.at(-1) ?? 0)}`)));
}

/** @type {(id: string, titles: string[], rows: string[][], ifEmpty?: string) => void} */
function fill(id, titles, rows, ifEmpty = "There are none.") {
  const lines = [titles, ...rows].map((cells, nth) => make("tr", "", ...cells.map((cell) => make(nth ? "td" : "th", "", cell))));
  byId(id).replaceChildren(...(rows.length ? lines : [make("caption", "", ifEmpty)]));
}

/** @type {(tag: string, className: string, ...content: (Node | string)[]) => HTMLElement} */
function make(tag, className, ...content) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...content);
  return element;
}

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function draw(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(text);
  return element;
}

/** @type {(id: string) => HTMLElement} */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @type {(text: string) => void} */
function complain(text) {
  Object.assign(byId("error"), { textContent: text, hidden: !text });
}

/** @type {(error: unknown) => string} */
function messageOf(error) {
  return error instanceof Error && error.name === "Error" ? error.message : "This member does not answer.";
}

/** Control characters come out as escapes. @type {(base64: string) => string} */
function key(base64) {
  const text = new TextDecoder().decode(Uint8Array.from(atob(base64), (byte) => byte.charCodeAt(0)));
  const escaped = text.replace(/\p{C}/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
  return escaped.length > 120 ? `${escaped.slice(0, 120)}…` : escaped;
}

/** @type {(id: string) => string} */
function hex(id) {
  return BigInt(id).toString(16);
}

/** @type {(number?: string | number) => string} */
function count(number = 0) {
  return Number(number).toLocaleString("en");
}

/** @type {(number?: string) => string} */
function bytes(number = "0") {
  return scaled(Number(number), [[2 ** 30, "GiB"], [2 ** 20, "MiB"], [2 ** 10, "KiB"], [1, "B"]]);
}

/** @type {(seconds: number) => string} */
function duration(seconds) {
  return scaled(seconds, [[86_400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"], [1e-6, "µs"]]);
}

/** In the first unit that it reaches. @type {(value: number, units: [number, string][]) => string} */
function scaled(value, units) {
  const [size, unit] = units.find(([size]) => value >= size) ?? units[3];
  return `${Number((value / size).toPrecision(3))} ${unit}`;
}

byId("login").addEventListener("submit", logIn);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MILLIS));
}
