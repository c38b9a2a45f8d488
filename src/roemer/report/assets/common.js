// The survey's data. A candidate is its index in the columns, which is its rank less one.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const codes = {}; // of the texts in each column
const column = Object.fromEntries(Object.entries(data.columns).map(([name, each]) => [name, unpacked(each, name)]));
const total = column.dm.length;
const apparentPeriod = (index) => column.apparent_period_s[index] ?? column.period_s[index];

// The reverse of `_packed` in page.py.
function unpacked({ length, texts, usual, at, values }, name) {
  const all = at ? new Array(length).fill(usual) : values;
  at?.forEach((place, k) => (all[place] = values[k]));
  if (texts && name) codes[name] = all;
  return texts ? all.map((code) => texts[code]) : all;
}

// Text only ever enters the page as text nodes.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function toned(node, tone) {
  node.style.setProperty("--tone", `var(--${/^[a-z]+$/.test(tone) ? tone : "noise"})`);
  return node;
}

function append(groups, key, value) {
  if (groups.has(key)) groups.get(key).push(value);
  else groups.set(key, [value]);
}

function grouped(keys) {
  const groups = new Map();
  keys.forEach((key, index) => append(groups, key, index));
  return groups;
}

// Two digits. A count too small for a number to hold is stored as 0.
function falseAlarms(count) {
  if (count === null) return "";
  if (count < 1e-99) return "<1e-99";
  if (count >= 1e5 || count < 0.01) return count.toExponential(0).replace("+", "");
  return count >= 100 ? whole(Number(count.toPrecision(2))) : count.toPrecision(2);
}

const badge = (text, tone, kind = "") => toned(element("span", `badge ${kind}`, text), tone);
const fixed = (value, digits) => (value === null ? "" : value.toFixed(digits));
const whole = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const isJudged = (index) => column.verdict[index] === "rfi" || column.verdict[index] === "harmonic";
const beamKey = (pointing, beam) => `${pointing}\n${beam}`;
const byPointing = grouped(column.pointing);
const bySource = grouped(column.source);
bySource.delete("");
const sourceRows = (index) => bySource.get(column.source[index]) ?? [index];
const beamsRows = new Map();
function rowsOfBeam(pointing, beam) {
  if (!beamsRows.has(pointing)) {
    beamsRows.set(pointing, new Map());
    for (const index of byPointing.get(pointing) ?? []) append(beamsRows.get(pointing), column.beam[index], index);
  }
  return beamsRows.get(pointing).get(beam) ?? [];
}
const naturally = new Intl.Collator("en", { numeric: true }).compare;

let toastTimer;
function toast(text) {
  Object.assign(byId("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), 2500 + 40 * text.length);
}

function alarm(text) {
  Object.assign(byId("alarm"), { textContent: text, hidden: !text });
}
