// The survey's data. A candidate is its index in the columns, which is its rank less one.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const column = Object.fromEntries(
  Object.entries(data.columns).map(([name, values]) => [
    name,
    values.codes ? values.codes.map((code) => values.texts[code]) : values,
  ]),
);
const total = column.dm.length;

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

function grouped(keyOf) {
  const groups = new Map();
  for (let index = 0; index < total; index++) {
    const key = keyOf(index);
    if (groups.has(key)) groups.get(key).push(index);
    else if (key) groups.set(key, [index]);
  }
  return groups;
}

const badge = (text, tone, kind = "") => toned(element("span", `badge ${kind}`, text), tone);
const fixed = (value, digits) => (value === null ? "" : value.toFixed(digits));
const whole = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const isJudged = (index) => column.verdict[index] === "rfi" || column.verdict[index] === "harmonic";
const beamKey = (pointing, beam) => `${pointing}\n${beam}`;
const byBeam = grouped((index) => beamKey(column.pointing[index], column.beam[index]));
const bySource = grouped((index) => column.source[index]);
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
