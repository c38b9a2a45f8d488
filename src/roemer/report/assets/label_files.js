// Labels as the text of a CSV file, like labels.csv.
function labelsToCsv(records) {
  const cell = (value) => {
    if (typeof value !== "string") return value;
    const text = /^\s*[=+\-@']/.test(value) ? `'${value}` : value; // a spreadsheet would run it
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const rows = [...records]
    .sort((a, b) => (a.labelled_utc > b.labelled_utc) - (a.labelled_utc < b.labelled_utc))
    .map((record) => [...labelFields.map((name) => cell(record[name])), data.labelVersion]);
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

function labelOfRow(names, row) {
  if (row.length !== names.length) throw new Error(`${row.length} cells under ${names.length} columns`);
  const cells = Object.fromEntries(names.map((name, place) => [name.toLowerCase(), row[place]]));
  cells.apparent_period_s ||= cells.period_s;
  cells.reviewer ??= "";
  cells.scope = cells.scope?.toLowerCase() || "row";
  if (!["row", "source"].includes(cells.scope)) throw new Error(`the scope "${cells.scope}" is not row or source`);
  // As in read_labels, a reviewer's own columns go into the note.
  const isOwn = (name, place) => name && row[place] && !data.labelColumns.includes(name.toLowerCase());
  const extras = names.map((name, place) => isOwn(name, place) && `${name}: ${row[place]}`);
  cells.note = [cells.note, ...extras].filter(Boolean).join("; ");
  const missing = data.labelColumns.find((name) => cells[name] === undefined);
  if (missing) throw new Error(`no column is named ${missing}`);
  if (!(Number(cells.format_version) <= data.labelVersion)) {
    throw new Error(`format version ${cells.format_version} needs a newer roemer`);
  }
  const record = Object.fromEntries(labelFields.map((name) => [name, cells[name]]));
  for (const name of ["period_s", "apparent_period_s", "dm"]) {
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
function labelsOfCsv(text) {
  const [names, ...rows] = parseCsv(text);
  if (!names?.some((name) => name.toLowerCase() === "labelled_utc")) throw new Error("these are not roemer's labels");
  return rows.map((row, place) => {
    try {
      return labelOfRow(names, row);
    } catch (error) {
      throw new Error(`row ${place + 2}: ${error.message}`);
    }
  });
}
