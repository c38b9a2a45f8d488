// Around the chosen candidate: its S/N in each beam of the pointing, and the nearest known pulsars.
function asPosition(ra, dec) {
  const sexagesimal = (value, digits) => {
    const seconds = Number((Math.abs(value) * 3600).toFixed(digits));
    const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, (seconds % 60).toFixed(digits)];
    return parts.map((part) => (part < 10 ? `0${part}` : part)).join(":");
  };
  return `${sexagesimal(ra / 15, 1)} ${dec < 0 ? "−" : "+"}${sexagesimal(dec, 0)}`;
}

function beamMap(onChoose) {
  const SIZE = 220;
  const [NEAREST, FARTHEST_ARCMIN] = [6, 300];
  const [SAME_PERIOD, RADIANS] = [1e-3, Math.PI / 180];
  const pointings = new Map();
  for (const beam of data.beams) if (beam.aim) append(pointings, beam.pointing, beam);

  // Arcminutes east and north.
  function offset([ra0, dec0], [ra, dec]) {
    const [sin, cos] = [Math.sin, Math.cos].map((of) => (degrees) => of(degrees * RADIANS));
    const east = cos(dec) * sin(ra - ra0);
    const north = cos(dec0) * sin(dec) - sin(dec0) * cos(dec) * cos(ra - ra0);
    const across = Math.hypot(east, north);
    const arcmin = (60 / RADIANS) * Math.atan2(across, sin(dec0) * sin(dec) + cos(dec0) * cos(dec) * cos(ra - ra0));
    return across ? [(east / across) * arcmin, (north / across) * arcmin] : [0, arcmin];
  }

  function shape(tag, attributes, ...children) {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.append(...children);
    return node;
  }

  // Interference and faint rows have no source, so their period and DM must tell.
  function rowIn(beam, index) {
    const isAlike = (other) =>
      column.source[index]
        ? column.source[other] === column.source[index]
        : Math.abs(apparentPeriod(other) / apparentPeriod(index) - 1) < SAME_PERIOD &&
          Math.abs(column.dm[other] - column.dm[index]) < 5 + 0.1 * column.dm[index];
    return beam.beam === column.beam[index] ? index : rowsOfBeam(beam.pointing, beam.beam).find(isAlike);
  }

  function drawMap(index, own, centre, pulsars) {
    const width = own.aim[2];
    const beams = pointings.get(own.pointing).map((beam) => ({ beam, at: offset(own.aim, beam.aim), row: rowIn(beam, index) }));
    beams.sort((a, b) => b.beam.aim[2] - a.beam.aim[2]);
    // An incoherent beam would dwarf the tied ones, and a whole tiling the few that saw it.
    const framed = beams.filter(({ beam, at, row }) => beam.aim[2] < 2 * width && (row >= 0 || Math.hypot(...at) < 9 * width));
    const ends = [0, 1].map((axis) => [Math.min, Math.max].map((end) => end(...framed.map(({ at }) => at[axis]))));
    const span = Math.max(...ends.map(([low, high]) => high - low)) + 2.2 * width;
    const [east0, north0] = ends.map(([low, high]) => (low + high) / 2);
    const toPx = ([east, north]) => [SIZE * (0.5 - (east - east0) / span), SIZE * (0.5 - (north - north0) / span)];
    const snrOf = (row) => (row >= 0 ? column.snr_fold[row] : 0);
    const best = Math.max(1, ...beams.map(({ row }) => snrOf(row)));
    const discs = beams.map(({ beam, at, row }) => {
      const [[cx, cy], r, isWide] = [toPx(at), (SIZE * beam.aim[2]) / span / 2, beam.aim[2] >= 2 * width];
      const kind = `${row === index ? "on" : ""} ${row >= 0 ? "seen" : ""}`;
      const title = shape("title", {}, `Beam ${beam.beam}: ${row >= 0 ? `S/N ${fixed(snrOf(row), 1)}` : "not seen"}`);
      const disc = shape("circle", { cx, cy, r, class: kind, "fill-opacity": ((isWide ? 0.15 : 0.7) * snrOf(row)) / best }, title);
      return Object.assign(disc, { onclick: () => row >= 0 && onChoose(row) });
    });
    const text = (at, words, kind = "") => shape("text", { x: toPx(at)[0], y: toPx(at)[1], class: kind }, words);
    const numbered = framed.filter(({ beam, row }) => row >= 0 && beam.aim[2] > span / 16);
    const [cx, cy] = toPx(offset(own.aim, centre));
    const error = column.source_error_arcmin[index];
    byId("map").replaceChildren(
      ...discs,
      ...numbered.map(({ at, row }) => text(at, snrOf(row).toFixed(0))),
      ...pulsars.map((pulsar) => text(offset(own.aim, pulsar.place), "+", "pulsar")),
      ...(error ? [shape("circle", { cx, cy, r: Math.max((SIZE * error) / span, 1), class: "source" })] : []),
    );
    const seen = beams.filter(({ row }) => row >= 0).length;
    byId("map-text").textContent =
      `In ${whole(seen)} of ${counted(beams.length, "beam")}. ${+span.toPrecision(2)}′ across, north up and east left.` +
      `${error ? " Red holds the source." : ""}${pulsars.length ? " + is a known pulsar." : ""}`;
  }

  // Within a cluster, or a beam, distance tells nothing, and the period decides.
  function nearestPulsars(index, centre, width) {
    const near = data.pulsars
      .filter(([, , dec]) => 60 * Math.abs(dec - centre[1]) < FARTHEST_ARCMIN)
      .map(([name, ra, dec, ms, dm]) => ({ name, ms, dm, place: [ra, dec], arcmin: Math.hypot(...offset(centre, [ra, dec])) }));
    const ring = (pulsar) => Math.max(pulsar.arcmin, width, 3);
    const miss = (pulsar) => Math.abs(Math.log(pulsar.ms / 1e3 / column.period_s[index]));
    near.sort((a, b) => ring(a) - ring(b) || miss(a) - miss(b));
    return near.filter((pulsar) => pulsar.arcmin < FARTHEST_ARCMIN).slice(0, NEAREST);
  }

  function drawPulsars(index, pulsars) {
    const line = (tag, cells) => element("tr", "", ...cells.map((cell, place) => element(tag, place && "number", cell)));
    const ratio = (pulsar) => (pulsar.ms / 1e3 / column.period_s[index]).toPrecision(6);
    byId("nearest").replaceChildren(
      line("th", ["Nearest known", "Away", "P (ms)", "÷ this P", "DM"]),
      ...pulsars.map((each) => line("td", [each.name, `${each.arcmin.toFixed(1)}′`, each.ms.toFixed(3), ratio(each), fixed(each.dm, 1)])),
    );
  }

  function draw(index) {
    const own = pointings.get(column.pointing[index])?.find((beam) => beam.beam === column.beam[index]);
    byId("around").hidden = !own;
    if (!own) return;
    const centre = column.source_ra_deg[index] === null ? own.aim : [column.source_ra_deg[index], column.source_dec_deg[index]];
    const pulsars = nearestPulsars(index, centre, own.aim[2]);
    byId("nearest").hidden = !pulsars.length;
    drawMap(index, own, centre, pulsars);
    drawPulsars(index, pulsars);
  }

  return { draw };
}
