// Labels are a log that only grows, as in labels.csv. A candidate shows each reviewer's newest record.
// Each action is one item of the browser's storage, so two tabs cannot overwrite each other.
const labelFields = data.labelColumns.filter((name) => name !== "format_version");
const labels = (() => {
  const FIRST_FIELDS = ["pointing", "beam", "period_s", "apparent_period_s", "dm", "label", "note", "labelled_utc"];
  const [firstPrefix, prefix] = [1, 2].map((version) => `roemer ${version} ${data.key} `);
  const NAME_KEY = "roemer reviewer";
  const NOBODY = new Map();
  const records = new Map();
  const items = new Map(); // of the browser's storage: the records, and whether a file has them
  const opinions = new Array(total).fill(NOBODY);
  const given = new Array(total).fill([]); // the distinct labels of each, the most hopeful first
  const labelled = new Set();
  // Two who never typed a name must not pass for one.
  let reviewer = `reviewer-${Math.random().toString(36).slice(2, 6)}`;
  let isNamed = false;
  let isStored = true;

  const keyOf = (record) => labelFields.map((name) => record[name]).join("\0");
  const own = (index) => opinions[index]?.get(reviewer.toLowerCase());
  const signalOf = (index) => ({
    pointing: column.pointing[index],
    beam: column.beam[index],
    period_s: column.period_s[index],
    apparent_period_s: apparentPeriod(index),
    dm: column.dm[index],
  });

  // As `matching.py` does it.
  function nearest(record) {
    const { period_share, dm, dm_share, dm_per_s } = data.tolerance;
    const reach = Math.max(dm, dm_share * record.dm, dm_per_s * record.period_s);
    let best = -1;
    let least = Infinity;
    for (const index of rowsOfBeam(record.pointing, record.beam)) {
      const share = apparentPeriod(index) / record.apparent_period_s - 1;
      const distance = (share / period_share) ** 2 + ((column.dm[index] - record.dm) / reach) ** 2;
      if (distance < least) [best, least] = [index, distance];
    }
    return least <= 1 ? best : -1;
  }

  function add(record) {
    const key = keyOf(record);
    if (records.has(key)) return false;
    records.set(key, record);
    record.index = nearest(record);
    if (record.index >= 0) apply(record);
    return true;
  }

  function apply(record) {
    const name = record.reviewer.toLowerCase();
    for (const index of record.scope === "source" ? sourceRows(record.index) : [record.index]) {
      const isUnseen = index < record.index && data.dismissive.includes(record.label);
      if (isUnseen || opinions[index].get(name)?.labelled_utc > record.labelled_utc) continue;
      if (opinions[index] === NOBODY) opinions[index] = new Map();
      const all = [...opinions[index].set(name, record).values()];
      given[index] = data.labelNames.filter((label) => all.some((each) => each.label === label));
      labelled[given[index].length ? "add" : "delete"](index);
    }
  }

  // A field that all the records share is written once: the browser holds only a few megabytes.
  function store(id, item) {
    items.set(id, item);
    const fields = labelFields.map((name) => {
      const values = item.records.map((record) => record[name]);
      return [name, values.every((value) => value === values[0]) ? values[0] : values];
    });
    const packed = { isSaved: item.isSaved, length: item.records.length, fields: Object.fromEntries(fields) };
    keep(id, id.startsWith(firstPrefix) ? "saved" : JSON.stringify(packed));
  }

  function keep(id, text) {
    try {
      localStorage.setItem(id, text);
    } catch {
      lostStorage();
    }
  }

  function lostStorage() {
    isStored = false;
    alarm("This browser cannot keep labels, or not so many. Save them before you close the page.");
  }

  const newId = () => `${prefix}${Date.now()} ${Math.random().toString(36).slice(2)}`;
  const recordsOf = (length, fields) =>
    Array.from({ length }, (_, place) => {
      const record = {};
      for (const name of labelFields) record[name] = Array.isArray(fields[name]) ? fields[name][place] : fields[name];
      return record;
    });

  // In version 1 each record was the name of an item.
  function parse(id, text) {
    if (id.startsWith(prefix)) {
      const { isSaved, length, fields } = JSON.parse(text);
      return { isSaved, records: recordsOf(length, fields) };
    }
    if (!id.startsWith(firstPrefix)) return null;
    const values = JSON.parse(id.slice(firstPrefix.length));
    const record = Object.fromEntries(FIRST_FIELDS.map((name, place) => [name, values[place]]));
    return { isSaved: text !== "unsaved", records: [{ ...record, reviewer: "", scope: "row" }] };
  }

  function restore(id, text) {
    const item = id && text !== null && parse(id, text);
    if (!item) return;
    items.set(id, item);
    item.records = item.records.map((record) => (add(record), records.get(keyOf(record))));
  }

  function set(changes) {
    const fresh = changes.map(({ index, scope, label, note }) => {
      // Later than the records that it replaces, even if those came from a clock that ran ahead.
      const times = sourceRows(index).map((each) => Date.parse(own(each)?.labelled_utc) + 1 || 0);
      const time = times.reduce((a, b) => Math.max(a, b));
      return { ...signalOf(index), label, note, time, reviewer, scope };
    });
    const labelled_utc = new Date(fresh.reduce((last, each) => Math.max(last, each.time), Date.now())).toISOString();
    store(newId(), { isSaved: false, records: fresh.map((record) => Object.assign(record, { labelled_utc })).filter(add) });
  }

  function load(incoming) {
    const before = [...labelled].map((index) => [index, new Map(opinions[index])]);
    const added = incoming.filter(add);
    if (added.length) store(newId(), { isSaved: true, records: added });
    const isReplaced = ([index, old]) => [...old].some(([name, { label }]) => label && opinions[index].get(name).label !== label);
    return {
      added: added.length,
      changed: before.filter(isReplaced).length,
      strays: added.filter((record) => record.label && record.index < 0).length,
    };
  }

  // What was labelled before a name was first typed, and is in no file yet, takes that name.
  function rename(name) {
    for (const [id, item] of isNamed ? [] : unsaved()) {
      if (item.records[0]?.reviewer !== reviewer) continue;
      for (const record of item.records) record.reviewer = name;
      store(id, item);
    }
    [reviewer, isNamed] = [name, true];
    keep(NAME_KEY, JSON.stringify({ reviewer, isNamed }));
    const all = [...records.values()];
    for (const each of [records, labelled]) each.clear();
    opinions.fill(NOBODY);
    given.fill([]);
    all.forEach(add);
  }

  const unsaved = () => [...items].filter(([, item]) => !item.isSaved);

  const kept = Object.fromEntries(labelFields.map((name) => [name, unpacked(data.labels[name])]));
  recordsOf(kept.label.length, kept).forEach(add);
  try {
    ({ reviewer, isNamed } = JSON.parse(localStorage.getItem(NAME_KEY)) ?? { reviewer, isNamed });
    keep(NAME_KEY, JSON.stringify({ reviewer, isNamed }));
    // What the survey's labels.csv has taken in, the browser need keep no longer.
    const stored = Object.keys(localStorage).sort().map((id) => [id, localStorage.getItem(id)]);
    const taken = stored.filter((entry) => parse(...entry)?.records.every((record) => records.has(keyOf(record))));
    for (const [id] of taken) localStorage.removeItem(id);
    for (const [id] of stored) restore(id, localStorage.getItem(id));
  } catch {
    lostStorage();
  }

  return {
    ...{ set, load, restore, rename, nearest, signalOf, own, labelled },
    reviewer: () => reviewer,
    records: () => records.values(),
    opinions: (index) => opinions[index],
    all: (index) => given[index],
    said: (index) => ({ label: own(index)?.label ?? "", note: own(index)?.note ?? "" }),
    unsaved: () => unsaved().reduce((count, [, item]) => count + item.records.length, 0),
    isAtRisk: () => !isStored && unsaved().length > 0,
    markSaved: () => unsaved().forEach(([id, item]) => store(id, { ...item, isSaved: true })),
  };
})();
