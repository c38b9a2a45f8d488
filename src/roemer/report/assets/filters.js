// Which rows are listed.
function filterBar(view, sky) {
  const TEXTS = ["pointing", "beam", "search", "source", "known_as", "reason"].filter((name) => codes[name]);
  const RANGES = {
    alarms: (index, most) => (column.survey_false_alarms[index] ?? Infinity) <= most,
    snr: (index, least) => column.snr_fold[index] >= least,
    "period-low": (index, least) => column.period_s[index] * 1e3 >= least,
    "period-high": (index, most) => column.period_s[index] * 1e3 <= most,
    "dm-low": (index, least) => column.dm[index] >= least,
    "dm-high": (index, most) => column.dm[index] <= most,
  };
  const inputs = [...byId("filters").querySelectorAll("input, select")];
  const property = (input) => (input.type === "checkbox" ? "checked" : "value");
  const values = () => Object.fromEntries(inputs.map((input) => [input.id, input[property(input)]]));
  const cleared = { ...Object.fromEntries(inputs.map(({ id }) => [id, ""])), verdict: "unjudged", orbits: false, one: true };

  // A number with a point is also a period in ms or a DM, whether it was rounded or cut short.
  function wordTest(word) {
    const hits = TEXTS.map((name) => [codes[name], data.columns[name].texts.map((text) => text.toLowerCase().includes(word))]);
    const found = hits.filter(([, has]) => has.includes(true));
    const decimals = word.match(/^\d+[.,](\d*)$/)?.[1];
    const [value, unit] = [Number(word.replace(",", ".")), 10 ** -decimals?.length];
    const isNear = (number) => number >= value - unit / 2 && number < value + unit;
    const noted = new Set();
    for (const record of labels.records()) if (record.note.toLowerCase().includes(word)) noted.add(record);
    return (index) =>
      isNear(column.period_s[index] * 1e3) ||
      isNear(column.dm[index]) ||
      found.some(([own, has]) => has[own[index]]) ||
      (noted.size > 0 && [...labels.opinions(index).values()].some((record) => noted.has(record)));
  }

  const rangeTest = (test, limit) => (index) => test(index, limit);

  // A source has been seen once its best row has.
  function labelTest(label, isBySource) {
    const best = (index) => (isBySource ? sourceRows(index)[0] : index);
    if (label === "none") return (index) => !labels.all(best(index)).length;
    if (label === "not-mine") return (index) => !labels.own(best(index))?.label;
    if (label === "disputed") return (index) => labels.all(index).length > 1;
    return (index) => labels.all(index).includes(label);
  }

  // A source is listed as its best row that passes.
  function passing() {
    const { text, verdict, label, orbits, one, ...ranges } = values();
    const tests = [
      verdict && ((index) => (verdict === "unjudged" ? !isJudged(index) : column.verdict[index] === verdict)),
      label && labelTest(label, one),
      ...Object.entries(ranges).map(([id, typed]) => typed && rangeTest(RANGES[id], Number(typed))),
      orbits && ((index) => column.pb_s[index] !== null),
      view.region && ((index) => sky.isInside(index, view.region)),
      ...text.toLowerCase().split(/\s+/).filter(Boolean).map(wordTest),
    ].filter(Boolean);
    let pool = view.beam ? rowsOfBeam(view.beam.pointing, view.beam.beam) : column.dm.map((_, index) => index);
    for (const test of tests) pool = pool.filter(test);
    const isShown = new Uint8Array(total);
    const isListed = new Uint8Array(data.columns.source.texts?.length ?? 0);
    for (const index of pool) {
      isShown[index] = !(one && column.source[index] && isListed[codes.source[index]]);
      isListed[codes.source[index]] = 1;
    }
    return isShown;
  }

  function restore({ region, beam, ...typed }) {
    for (const input of inputs) input[property(input)] = typed[input.id] ?? cleared[input.id];
    Object.assign(view, { region, beam: beam && { pointing: beam.pointing, beam: beam.beam } });
  }

  return {
    passing,
    restore,
    state: () => ({ ...values(), region: view.region, beam: view.beam }),
    clear: (beam) => restore({ ...(beam && { verdict: "" }), one: byId("one").checked, region: null, beam }),
    areClear: () => !view.beam && !view.region && Object.entries(values()).every(([id, value]) => id === "one" || value === cleared[id]),
  };
}
