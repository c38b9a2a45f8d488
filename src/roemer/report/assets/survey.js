// The survey as a whole: its progress, each beam's quality, and the known pulsars that it missed.
function sheet(table, rows, columns, { onRow, more } = {}) {
  const PAGE = 500;
  let [limit, order] = [PAGE, {}];

  function sortBy(by) {
    order = { by, sign: order.by === by ? -order.sign : by.isNumber ? -1 : 1 };
    const compare = by.isNumber ? (a, b) => (a ?? -1) - (b ?? -1) : naturally;
    rows.sort((a, b) => order.sign * compare(by.key(a), by.key(b)));
    draw();
  }

  function draw() {
    const head = columns.map((each) =>
      Object.assign(element("th", each.isNumber && "number", each.title), { onclick: () => sortBy(each) }),
    );
    const body = rows.slice(0, more ? limit : undefined).map((row) => {
      const cells = columns.map((each) => element("td", each.isNumber && "number", (each.cell ?? each.key)(row) ?? ""));
      return Object.assign(element("tr", onRow && "link", ...cells), { onclick: () => onRow?.(row) });
    });
    table.replaceChildren(element("tr", "", ...head), ...body);
    if (more) more.hidden = limit >= rows.length;
  }

  if (more) more.onclick = () => ((limit += PAGE), draw());
  draw();
}

function drawProgress() {
  const counts = ["done", "failed", "running", "pending"]
    .map((state) => [state, data.beams.filter((beam) => beam.state === state).length])
    .filter(([, count]) => count);
  for (const [state, count] of counts) {
    const part = toned(element("span"), state);
    Object.assign(part.style, { flex: count, background: "var(--tone)", minWidth: "2px" });
    byId("progress-bar").append(part);
  }
  const states = counts.map(([state, count]) => `${whole(count)} ${state}`).join(", ");
  byId("progress-text").textContent = `${counted(data.beams.length, "beam")}${states && ": "}${states}`;
}

function maskPicture(beam) {
  if (!beam.mask) return "";
  const alt = `The mask, which takes ${fixed(100 * beam.flagged, 1)}% of the beam. ` +
    `The level (green) changes by ${beam.level_span}σ of a channel, and the gain (orange) by a factor of ${beam.gain_span}`;
  return Object.assign(element("img", "mask"), { src: `data:image/png;base64,${beam.mask}`, alt, title: alt });
}

function drawBeams(onBeam) {
  const rows = data.beams.map((beam) => {
    const own = rowsOfBeam(beam.pointing, beam.beam);
    const unjudged = own.filter((index) => !isJudged(index));
    const best = unjudged.reduce((snr, index) => Math.max(snr, column.snr_fold[index]), 0) || null;
    return { ...beam, best, candidates: unjudged.length, judged: own.length - unjudged.length };
  });
  rows.sort((a, b) => (b.state === "failed") - (a.state === "failed"));
  const number = (title, key, cell) => ({ title, key, cell, isNumber: true });
  const columns = [
    { title: "Pointing", key: (row) => row.pointing },
    { title: "Beam", key: (row) => row.beam },
    { title: "State", key: (row) => row.state, cell: (row) => badge(row.state, row.state) },
    number("Candidates", (row) => row.candidates),
    number("Judged", (row) => row.judged),
    number("Best S/N", (row) => row.best, (row) => fixed(row.best, 1)),
    number("Masked", (row) => row.flagged, (row) => (row.mask ? `${fixed(100 * row.flagged, 1)}%` : "")),
    number("S/N kept", (row) => row.snr_kept, (row) => (row.mask ? `${fixed(100 * row.snr_kept, 0)}%` : "")),
    { ...number("Mask", (row) => row.flagged, maskPicture), title: "Mask: time →, channel ↓" },
    { title: "Remarks", key: (row) => [row.reason, row.log, ...row.warnings].filter(Boolean).join("\n") },
  ];
  const fractions = rows.filter((row) => row.mask).map((row) => row.flagged).sort((a, b) => a - b);
  const quality = fractions.length
    ? `The masks take ${fixed(100 * fractions[fractions.length >> 1], 1)}% of the median beam, and ` +
      `${fixed(100 * fractions.at(-1), 1)}% of the worst. Red is masked or missing, and blue is weighted down for its noise. ` +
      `Channels are in the file's order. Below them are the fitted level (green) and gain (orange). `
    : "";
  byId("beams-text").textContent = `${quality}Click a beam for its candidates, or a heading to sort.`;
  sheet(byId("beams-table"), rows, columns, { onRow: onBeam, more: byId("more-beams") });
}

function drawMissed(onBeam) {
  const text = (title, name) => ({ title, key: (row) => row[name] ?? "" });
  const number = (title, name, digits, scale = 1) => {
    const key = (row) => (row[name] && isFinite(row[name]) ? row[name] * scale : null);
    return { title, key, cell: (row) => fixed(key(row), digits), isNumber: true };
  };
  const columns = [
    text("Pulsar", "name"),
    text("Pointing", "pointing"),
    text("Beam", "beam"),
    number("Offset (′)", "offset_arcmin", 1),
    number("P (ms)", "period_s", 3, 1e3),
    number("DM", "dm", 1),
    number("S1400 (mJy)", "s1400_mjy", 2),
    ...(data.missed.some((row) => row.snr_fold) ? [number("S/N with its .par", "snr_fold", 1)] : []),
  ];
  byId("missed-text").textContent = data.missed.length
    ? "These known pulsars lie in a beam, and were not found in it. Click one for that beam's candidates."
    : "Every known pulsar that lies in a beam was found.";
  if (data.missed.length) sheet(byId("missed-table"), data.missed, columns, { onRow: onBeam });
}
