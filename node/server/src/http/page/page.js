// Polls this node once a second. Whatever it says is put into the page as text, never as markup.

/** @typedef {{name: string, serving: boolean, partitions: number, targetPartitions: number}} Member */
/** @typedef {{peer: string, mode: string, interval: string | null}} Link */
/** @typedef {{epoch: number, partitions: number, underReplicated: number, unavailable: number, moving: number, members: Member[]}} View */
/** @typedef {{name: string, role: string, cluster: string, version: string, ready: boolean, state: string, keys: number, replicationFactor: number, durability: string, cache: {strategy: string}, view: View | null, links: Link[]}} Status */
/** @typedef {(name: string, ...labels: string[]) => number} Rate The growth per second of the series with these labels. */
/** @typedef {{title: string, of: (rate: Rate) => number, show: (value: number) => string, least: number}} Figure */

const POINTS = 60;
const HOT_KEYS = 5;

/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(1)}%`;
/** @param {number} count */
const whole = (count) => Math.round(count).toLocaleString("en");

/** @type {Figure[]} */
const FIGURES = [
  {
    title: "Cache hit rate",
    of: (rate) => rate("gmu_reads_total", "cache") / (rate("gmu_reads_total", "cache") + rate("gmu_reads_total", "remote")),
    show: percent,
    least: 1,
  },
  {
    title: "Abort rate",
    of: (rate) => rate("gmu_transactions_total", "aborted") / rate("gmu_transactions_total"),
    show: percent,
    least: 0.01,
  },
  {
    title: "Sent to other nodes",
    of: (rate) => rate("gmu_network_bytes_total", "sent"),
    show: (bytes) => (bytes < 1e6 ? `${(bytes / 1e3).toFixed(1)} kB/s` : `${(bytes / 1e6).toFixed(1)} MB/s`),
    least: 1000,
  },
  { title: "Commits per second", of: (rate) => rate("gmu_transactions_total", "committed"), show: whole, least: 10 },
];

/** @param {string} selector @param {ParentNode} within */
const find = (selector, within = document) => /** @type {HTMLElement} */ (within.querySelector(selector));

const plots = FIGURES.map((figure) => {
  const template = /** @type {HTMLTemplateElement} */ (find("#plot"));
  const section = find("#plots").appendChild(document.importNode(find("section", template.content), true));
  find("h2", section).textContent = figure.title;
  return { figure, section, values: Array(POINTS).fill(NaN) };
});

/** @param {Rate} rate */
function draw(rate) {
  for (const { figure, section, values } of plots) {
    const latest = figure.of(rate);
    values.shift();
    values.push(latest);
    const top = Math.max(figure.least, ...values.filter(Number.isFinite));
    const steps = values.map((value, place) => {
      const pen = Number.isFinite(values[place - 1]) ? "L" : "M";
      return Number.isFinite(value) ? `${pen}${(100 * place) / (POINTS - 1)} ${100 - (100 * value) / top}h0` : "";
    });
    find("output", section).textContent = Number.isFinite(latest) ? figure.show(latest) : "–";
    find(".top", section).textContent = figure.show(top);
    find("path", section).setAttribute("d", steps.join(""));
  }
}

/** @param {HTMLElement} element @param {string} text @param {boolean} isGood */
function judge(element, text, isGood) {
  element.textContent = text;
  element.className = isGood ? "good" : "bad";
}

/** @param {Member} member @param {Status} status @param {number} partitions */
function row(member, status, partitions) {
  const line = document.createElement("tr");
  const link = status.links.find((candidate) => candidate.peer === member.name);
  const meter = Object.assign(document.createElement("meter"), { max: partitions, value: member.partitions });
  const target = member.targetPartitions === member.partitions ? "" : ` → ${member.targetPartitions}`;
  line.insertCell().textContent = member.name + (member.name === status.name ? " (this node)" : "");
  judge(line.insertCell(), member.serving ? "serving" : "away", member.serving);
  line.insertCell().append(meter, `${member.partitions}${target}`);
  line.insertCell().textContent = link ? link.mode + (link.interval ? `, every ${link.interval.split(" ")[0]}` : "") : "–";
  return line;
}

/** @param {Status} status */
function describe(status) {
  const { view } = status;
  document.title = find("#name").textContent = `gmu ${status.name}`;
  judge(find("#state"), status.state, status.ready);
  find("#settings").textContent =
    `Cluster ${status.cluster} · ${status.role} node · ${whole(status.keys)} keys here · ${status.replicationFactor} copies · ` +
    `durability ${status.durability} · cache ${status.cache.strategy} · version ${status.version}`;
  find("#view").textContent = view
    ? `Epoch ${view.epoch}. Of ${view.partitions} partitions, ${view.underReplicated} lack a copy and ` +
      `${view.unavailable} are unavailable. ${view.moving} copies are being made.`
    : "This node knows no view yet.";
  find("#members").replaceChildren(...(view ? view.members.map((member) => row(member, status, view.partitions)) : []));
}

/** @param {string} path */
async function get(path) {
  // Built from its parts, since a browser refuses an address that holds a password.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(3000) });
  if (!response.ok) throw new Error(`it answered ${response.status}`);
  return response;
}

/** @type {{at: number, lines: string[]} | undefined} */
let earlier;

/** @param {string[]} lines @param {string} name @param {string[]} labels */
function sum(lines, name, labels) {
  const series = lines.filter((line) => line.startsWith(`${name}{`) && labels.every((label) => line.includes(`"${label}"`)));
  return series.reduce((total, line) => total + Number(line.split(" ").pop()), 0);
}

async function poll() {
  const before = earlier;
  try {
    describe(await (await get("v1/status")).json());
    const now = (earlier = { lines: (await (await get("metrics")).text()).split("\n"), at: performance.now() });
    draw((name, ...labels) => {
      const growth = before ? sum(now.lines, name, labels) - sum(before.lines, name, labels) : NaN;
      // A counter that fell belongs to a new process.
      return before && growth >= 0 ? (1000 * growth) / (now.at - before.at) : NaN;
    });
  } catch (cause) {
    judge(find("#state"), `no answer: ${cause instanceof Error ? cause.message : cause}`, false);
    draw(() => NaN);
  }
  setTimeout(poll, 1000);
}

poll();

/** Only an admin may see keys. For anyone else the section stays hidden. */
async function pollTop() {
  /** @type {Record<string, {database: number, key: string, perSecond: number}[]> | undefined} */
  const top = await get("v1/top").then((response) => response.json()).catch(() => undefined);
  const rows = ["read", "written", "contended"].flatMap((use) =>
    (top?.[use] ?? []).slice(0, HOT_KEYS).map(({ database, key, perSecond }) => {
      const line = document.createElement("tr");
      for (const text of [use, perSecond.toFixed(1), `${database}`, key]) line.insertCell().textContent = text;
      return line;
    }),
  );
  find("#hot").replaceChildren(...rows);
  find("#top").hidden = rows.length === 0;
  setTimeout(pollTop, 5000);
}

pollTop();
