// The chosen candidate: its plot, its numbers and its label.
function detailPanel(view, { onChoose, onLabel }) {
  const SUN_MASS_S = 4.925490947641267e-6;
  const MAX_SIBLINGS = 14;
  const plot = byId("plot");
  const plotPath = (index) => [...column.plot_folder[index].split("/"), column.plot_name[index]].filter(Boolean);
  const urlOf = (path) => `./${path.filter(Boolean).map(encodeURIComponent).join("/")}`;
  const plotUrl = (index) => urlOf(plotPath(index));
  const beams = new Map(data.beams.map((beam) => [beamKey(beam.pointing, beam.beam), beam]));

  const map = beamMap(onChoose);

  // Edge-on, beside a pulsar of 1.4 M☉.
  function leastCompanionMsun(pb_s, x_lts) {
    const massFunction = ((2 * Math.PI) / pb_s) ** 2 * x_lts ** 3 / SUN_MASS_S;
    let mass = 1;
    for (let round = 0; round < 60; round++) mass = Math.cbrt(massFunction * (1.4 + mass) ** 2);
    return mass;
  }

  function facts(index) {
    const of = (name, show) => (column[name][index] === null ? "" : show(column[name][index]));
    const range = (low, high, unit, scale = 1) =>
      of(low, () => `${[low, high].map((name) => +(column[name][index] / scale).toPrecision(4)).join(" to ")} ${unit}`);
    const frame = column.topocentric[index] ? "Period, topocentric" : "Period";
    return [
      [frame, of("period_s", (period) => `${(period * 1e3).toPrecision(10)} ms`)],
      ["Frequency", of("period_s", (period) => `${(1 / period).toFixed(5)} Hz`)],
      ["DM", of("dm", (dm) => `${dm.toFixed(2)} pc cm⁻³`)],
      ["Folded S/N", fixed(column.snr_fold[index], 1)],
      ["Duty cycle", of("duty_cycle", (duty) => `${(100 * duty).toFixed(1)}%`)],
      ["Significance", of("sigma", (sigma) => `${sigma.toFixed(1)} σ`)],
      ["False alarms, beam", falseAlarms(column.false_alarms[index])],
      ["False alarms, survey", falseAlarms(column.survey_false_alarms[index])],
      ["Score", fixed(column.score[index], 1)],
      ["Search", `${column.search[index]}, segment ${column.segment[index]}`],
      ["Orbital period", of("pb_s", (pb) => `${(pb / 3600).toPrecision(4)} h`)],
      ["a sin i", of("x_lts", (x) => `${x.toPrecision(4)} lt-s`)],
      ["Orbital period, 90%", range("pb_low_s", "pb_high_s", "h", 3600)],
      ["a sin i, 90%", range("x_low_lts", "x_high_lts", "lt-s")],
      ["Mass function, 90%", range("mass_function_low_msun", "mass_function_high_msun", "M☉")],
      ["Eccentricity", fixed(column.ecc[index], 3)],
      ["Least companion", of("pb_s", (pb) => `${leastCompanionMsun(pb, column.x_lts[index]).toPrecision(2)} M☉`)],
      ["Acceleration", of("acceleration_ms2", (value) => `${value.toPrecision(4)} m/s²`)],
      ["Jerk", of("jerk_ms3", (value) => `${value.toPrecision(3)} m/s³`)],
      ["Source", column.source[index]],
      ["Position (J2000)", of("source_ra_deg", (ra) => asPosition(ra, column.source_dec_deg[index]))],
      ["90% within", of("source_error_arcmin", (error) => `${error}′`)],
    ].filter(([, value]) => value);
  }

  function siblings(index) {
    const others = sourceRows(index).filter((other) => other !== index);
    const buttons = others.slice(0, MAX_SIBLINGS).map((other) => {
      const pointing = column.pointing[other] === column.pointing[index] ? "" : `${column.pointing[other]}, `;
      const text = `${pointing}beam ${column.beam[other]} · S/N ${fixed(column.snr_fold[other], 1)}`;
      return Object.assign(element("button", "", text), { onclick: () => onChoose(other) });
    });
    const rest = others.length > MAX_SIBLINGS ? ` and ${whole(others.length - MAX_SIBLINGS)} more` : "";
    return others.length ? ["Also seen in", ...buttons, rest] : [];
  }

  function beamLine(index) {
    const beam = beams.get(beamKey(column.pointing[index], column.beam[index]));
    if (!beam?.mask) return [];
    const lines = [`${fixed(100 * beam.flagged, 1)}% of this beam is masked.`, ...beam.warnings];
    return [maskPicture(beam), element("span", "", lines.join("\n"))];
  }

  function drawLabel(index) {
    const opinions = [...labels.opinions(index).values()].filter((each) => each.label || each.note);
    for (const button of byId("buttons").children) button.classList.toggle("on", button.value === labels.own(index)?.label);
    if (document.activeElement !== byId("note")) byId("note").value = labels.own(index)?.note ?? "";
    const said = (each) => [each.label && badge(each.label, each.label, "solid"), ` ${each.reviewer || "unnamed"} `, element("i", "", each.note)];
    byId("opinions").replaceChildren(...opinions.map((each) => element("span", "", ...said(each))));
    const hasMoved = (each) => Math.abs(each.period_s / column.period_s[each.index] - 1) > 1e-10 || each.dm !== column.dm[each.index];
    const record = opinions.find((each) => each.label && hasMoved(each));
    byId("carried").hidden = !record;
    if (!record) return;
    byId("carried").textContent =
      `This label was given in an earlier run, on ${record.labelled_utc.slice(0, 10)}, ` +
      `at ${(record.period_s * 1e3).toPrecision(8)} ms and DM ${record.dm.toFixed(2)}.`;
  }

  function draw(upcoming) {
    const index = view.current;
    byId("detail").hidden = index < 0;
    byId("nothing").hidden = index >= 0;
    byId("nothing").textContent = total ? "No candidate passes these filters." : "There are no candidates yet.";
    if (index < 0) return;
    byId("title").textContent = `#${index + 1} · ${column.pointing[index]}, beam ${column.beam[index]}`;
    const known = column.known_as[index] ? [badge(column.known_as[index], "known")] : [];
    byId("badges").replaceChildren(...known, badge(column.verdict[index], column.verdict[index]));
    if (plot.getAttribute("src") !== plotUrl(index)) {
      byId("no-plot").textContent = `The plot ${plotPath(index).join("/")} is not beside this page.`;
      plot.src = byId("plot-link").href = plotUrl(index);
    }
    byId("facts").replaceChildren(
      ...facts(index).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))),
    );
    byId("orbit-line").hidden = !column.orbit_plot[index];
    byId("orbit-link").href = urlOf(column.orbit_plot[index].split("/"));
    byId("beam-line").replaceChildren(...beamLine(index));
    byId("reason").textContent = column.reason[index];
    map.draw(index);
    byId("siblings").replaceChildren(...siblings(index));
    byId("command").textContent = `roemer export ${data.config} par --rank ${index + 1}`;
    drawLabel(index);
    for (const next of upcoming) new Image().src = plotUrl(next);
  }

  plot.onload = plot.onerror = (event) => {
    byId("plot-link").hidden = event.type === "error";
    byId("no-plot").hidden = event.type !== "error";
  };
  data.labelNames.forEach((label, place) => {
    const button = toned(element("button", "", element("kbd", "", place + 1), ` ${label}`), label);
    byId("buttons").append(Object.assign(button, { value: label, onclick: () => onLabel(label) }));
  });
  return { draw };
}
