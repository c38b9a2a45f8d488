// Labels are a log that only grows, as in labels.csv. A candidate shows its newest record.
// Each record is one item of the browser's storage, so two tabs cannot overwrite each other.
const labels = (() => {
  const fields = data.labelColumns.filter((name) => name !== "format_version");
  const numeric = ["period_s", "apparent_period_s", "dm"];
  const prefix = `roemer ${data.labelVersion} ${data.key} `;
  const records = new Map();
  const unsaved = new Set();
  const newest = new Map();
  let isStored = true;

  const keyOf = (record) => JSON.stringify(fields.map((name) => record[name]));

  // As `matching.py` does it.
  function nearest(record) {
    const { period_share, dm, dm_share, dm_per_s } = data.tolerance;
    const reach = Math.max(dm, dm_share * record.dm, dm_per_s * record.period_s);
    let best = -1;
    let least = Infinity;
    for (const index of byBeam.get(beamKey(record.pointing, record.beam)) ?? []) {
      const share = column.apparent_period_s[index] / record.apparent_period_s - 1;
      const distance = Math.hypot(share / period_share, (column.dm[index] - record.dm) / reach);
      if (distance < least) [best, least] = [index, distance];
    }
    return least <= 1 ? best : -1;
  }

  function add(record) {
    const key = keyOf(record);
    if (records.has(key)) return false;
    records.set(key, record);
    const index = nearest(record);
    const isNewest = !(newest.get(index)?.labelled_utc > record.labelled_utc);
    if (index >= 0 && isNewest) newest.set(index, record);
    return true;
  }

  function store(key, state) {
    if (state === "unsaved") unsaved.add(key);
    else unsaved.delete(key);
    try {
      localStorage.setItem(prefix + key, state);
    } catch {
      lostStorage();
    }
  }

  function lostStorage() {
    isStored = false;
    alarm("This browser cannot keep labels. Save them before you close the page.");
  }

  function restore(item, state) {
    if (!item?.startsWith(prefix) || state === null) return;
    const key = item.slice(prefix.length);
    const values = JSON.parse(key);
    add(Object.fromEntries(fields.map((name, place) => [name, values[place]])));
    if (state === "unsaved") unsaved.add(key);
    else unsaved.delete(key);
  }

  function set(index, label, note) {
    // Later than the record that it replaces, even if that came from a clock that ran ahead.
    const after = newest.has(index) ? Date.parse(newest.get(index).labelled_utc) + 1 : 0;
    const record = { label, note, labelled_utc: new Date(Math.max(Date.now(), after)).toISOString() };
    for (const name of ["pointing", "beam", ...numeric]) record[name] = column[name][index];
    add(record);
    store(keyOf(record), "unsaved");
  }

  function toCsv() {
    const cell = (value) => {
      if (typeof value !== "string") return value;
      const text = /^\s*[=+\-@']/.test(value) ? `'${value}` : value; // a spreadsheet would run it
      return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    const rows = [...records.values()]
      .sort((a, b) => Date.parse(a.labelled_utc) - Date.parse(b.labelled_utc))
      .map((record) => [...fields.map((name) => cell(record[name])), data.labelVersion]);
    return [data.labelColumns, ...rows].map((row) => `${row.join(",")}\n`).join("");
  }

  function parseCsv(text) {
    const mark = text.match(/^.*labelled_utc.*$/im)?.[0].match(/[,;\t]/)?.[0] ?? ",";
    const pattern = new RegExp(`(?: *"((?:[^"]|"")*)" *|([^"${mark}\\n]*))(${mark}|\\n)`, "y");
    const body = `${text.replace(/\r\n?/g, "\n")}\n`;
    const rows = [[]];
    while (pattern.lastIndex < body.length) {
      const found = pattern.exec(body);
      if (!found) throw new Error(`row ${rows.length} has a stray quotation mark`);
      rows.at(-1).push((found[1]?.replaceAll('""', '"') ?? found[2]).trim().replace(/^'/, ""));
      if (found[3] === "\n") rows.push([]);
    }
    return rows.filter((row) => row.some(Boolean));
  }

  function fromRow(names, row) {
    if (row.length !== names.length) throw new Error(`${row.length} cells under ${names.length} columns`);
    const cells = Object.fromEntries(names.map((name, place) => [name.toLowerCase(), row[place]]));
    cells.apparent_period_s ||= cells.period_s;
    // As in read_labels, a reviewer's own columns go into the note.
    const isOwn = (name, place) => name && row[place] && !data.labelColumns.includes(name.toLowerCase());
    const extras = names.map((name, place) => isOwn(name, place) && `${name}: ${row[place]}`);
    cells.note = [cells.note, ...extras].filter(Boolean).join("; ");
    const missing = data.labelColumns.find((name) => cells[name] === undefined);
    if (missing) throw new Error(`no column is named ${missing}`);
    if (!(Number(cells.format_version) <= data.labelVersion)) {
      throw new Error(`format version ${cells.format_version} needs a newer roemer`);
    }
    const record = Object.fromEntries(fields.map((name) => [name, cells[name]]));
    for (const name of numeric) {
      const value = (record[name] = Number(cells[name].replace(",", ".") || NaN));
      if (!(Number.isFinite(value) && (value > 0 || (name === "dm" && value === 0)))) {
        throw new Error(`${name} cannot be "${cells[name]}"`);
      }
    }
    record.label = cells.label.trim().toLowerCase();
    if (record.label && !data.labelNames.includes(record.label)) {
      throw new Error(`the label "${record.label}" is not one of ${data.labelNames.join(", ")}`);
    }
    const [, day, time, zone] = cells.labelled_utc.match(/^(\d{4}-\d\d-\d\d)[T ]([\d:.]+)(.*)$/) ?? [];
    const date = new Date(`${day}T${time}${zone || "Z"}`);
    if (!day || isNaN(date)) throw new Error("labelled_utc is not a time such as 2026-01-31T12:00:00Z");
    record.labelled_utc = date.toISOString();
    return record;
  }

  // All of the file, or none of it.
  function load(text) {
    const [names, ...rows] = parseCsv(text);
    if (!names?.some((name) => name.toLowerCase() === "labelled_utc")) throw new Error("these are not roemer's labels");
    const incoming = rows.map((row, place) => {
      try {
        return fromRow(names, row);
      } catch (error) {
        throw new Error(`row ${place + 2}: ${error.message}`);
      }
    });
    const before = [...newest].filter(([, record]) => record.label);
    const added = incoming.filter(add);
    for (const record of added) store(keyOf(record), "saved");
    return {
      added: added.length,
      changed: before.filter(([index, old]) => newest.get(index).label !== old.label).length,
      strays: added.filter((record) => record.label && nearest(record) < 0).length,
    };
  }

  data.labels.forEach(add);
  try {
    // What the survey's labels.csv has taken in, the browser need keep no longer.
    const kept = new Set(records.keys());
    for (const item of Object.keys(localStorage)) {
      if (item.startsWith(prefix) && kept.has(item.slice(prefix.length))) localStorage.removeItem(item);
      else restore(item, localStorage.getItem(item));
    }
  } catch {
    lostStorage();
  }

  return {
    set,
    load,
    toCsv,
    restore,
    record: (index) => newest.get(index),
    of: (index) => newest.get(index)?.label ?? "",
    noteOf: (index) => newest.get(index)?.note ?? "",
    labelled: () => [...newest.keys()].filter((index) => newest.get(index).label),
    unsaved: () => unsaved.size,
    isAtRisk: () => !isStored && unsaved.size > 0,
    markSaved: () => [...unsaved].forEach((key) => store(key, "saved")),
  };
})();
