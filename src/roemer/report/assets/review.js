// Joins the parts: what is shown, what is chosen, and what the keys do.
const view = { shown: [], current: -1, place: -1, region: null, beam: null };
const undone = [];
const table = candidateTable(view, { onChoose: choose, onSort: () => choose(table.sort(view.shown)[0] ?? -1) });
const sky = periodDmPlot(view, { onChoose: choose, onRegion: (region) => ((view.region = region), refilter()) });
const detail = detailPanel(view, { onChoose: choose, onLabel: labelAndMove });

function textFilter(query) {
  const names = ["pointing", "beam", "search", "source", "known_as", "reason"];
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  // Each distinct text is tried once.
  const tests = words.map((word) => {
    const hits = names.map((name) => {
      const { texts, codes } = data.columns[name];
      return { codes, has: texts.map((text) => text.toLowerCase().includes(word)) };
    });
    return (index) => hits.some(({ codes, has }) => has[codes[index]]) || labels.noteOf(index).toLowerCase().includes(word);
  });
  return (index) => tests.every((test) => test(index));
}

// The list changes only when a filter does, so that labelling never pulls a row away.
function refilter() {
  const [text, verdict, label, snr] = ["text", "verdict", "label", "snr"].map((id) => byId(id).value);
  const seen = new Set();
  const isFirstOfSource = (index) => !column.source[index] || seen.size < seen.add(column.source[index]).size;
  const tests = [
    verdict && ((index) => (verdict === "unjudged" ? !isJudged(index) : column.verdict[index] === verdict)),
    label && ((index) => (labels.of(index) || "none") === label),
    snr && ((index) => column.snr_fold[index] >= Number(snr)),
    byId("orbits").checked && ((index) => column.pb_s[index] !== null),
    view.region && ((index) => sky.isInside(index, view.region)),
    text && textFilter(text),
    byId("one").checked && isFirstOfSource,
  ].filter(Boolean);
  const pool = view.beam ? (byBeam.get(beamKey(view.beam.pointing, view.beam.beam)) ?? []) : column.dm.keys();
  view.shown = table.sort([...pool].filter((index) => tests.every((test) => test(index))));
  const where = view.beam ? ` in ${view.beam.pointing}, beam ${view.beam.beam}` : "";
  const beyond = data.leftOut ? `; ${whole(data.leftOut)} more are only in candidates.csv` : "";
  byId("count").textContent = `${whole(view.shown.length)} of ${whole(total)}${where}${beyond}`;
  byId("clear").hidden = !view.beam && verdict === "unjudged" && tests.length === 1;
  choose(view.shown.includes(view.current) ? view.current : (view.shown[0] ?? -1));
  sky.draw();
}

function clearFilters(beam = null) {
  for (const id of ["text", "label", "snr"]) byId(id).value = "";
  byId("orbits").checked = byId("one").checked = false;
  byId("verdict").value = beam ? "" : "unjudged";
  Object.assign(view, { region: null, beam });
  refilter();
}

// A candidate outside the list, such as the same source in another beam, leaves the place alone.
function choose(index) {
  view.current = index;
  const place = view.shown.indexOf(index);
  if (place >= 0 || !view.shown.length) view.place = place;
  table.reveal(view.place);
  detail.draw(view.shown.slice(view.place + 1, view.place + 4));
  sky.mark();
  const unsaved = labels.unsaved();
  byId("tally").textContent = `${whole(labels.labelled().length)} labelled`;
  byId("save").textContent = unsaved ? `Save labels (${whole(unsaved)} new)` : "Save labels";
  byId("save").classList.toggle("due", unsaved > 0);
}

function move(steps) {
  choose(view.shown[Math.min(Math.max(view.place + steps, 0), view.shown.length - 1)] ?? -1);
}

function relabel(label, note) {
  const index = view.current;
  if (index < 0) return;
  undone.push([index, labels.of(index), labels.noteOf(index)]);
  labels.set(index, label, note);
}

function labelAndMove(label) {
  if (view.current < 0) return;
  relabel(label, labels.noteOf(view.current));
  if (view.place === view.shown.length - 1) toast("That was the last in this list.");
  move(1);
}

function undo() {
  if (!undone.length) return toast("There is nothing to undo.");
  const [index, label, note] = undone.pop();
  labels.set(index, label, note);
  choose(index);
}

function nextUnlabelled() {
  const next = view.shown.find((index, place) => place > view.place && !labels.of(index));
  const index = next ?? view.shown.find((each) => !labels.of(each));
  if (index === undefined) toast("Every candidate in this list has a label.");
  else choose(index);
}

function save() {
  const link = element("a");
  link.download = `labels-${new Date().toISOString().slice(0, 19).replaceAll(":", "")}.csv`;
  link.href = URL.createObjectURL(new Blob([labels.toCsv()], { type: "text/csv" }));
  link.click();
  labels.markSaved();
  choose(view.current);
  toast(`To keep them with the survey: roemer report ${data.config} --labels ${link.download}`);
}

async function load() {
  const [file] = byId("load-file").files;
  try {
    const { added, changed, strays } = labels.load(await file.text());
    toast(`${counted(added, "new row")}: ${whole(changed)} replaced an older label, ${whole(strays)} fit no candidate.`);
    refilter();
  } catch (error) {
    toast(`${file.name} was not loaded: ${error.message}.`);
  }
  byId("load-file").value = "";
}

function showView(name) {
  for (const button of document.querySelectorAll("nav button")) {
    button.classList.toggle("on", button.dataset.view === name);
    byId(button.dataset.view).hidden = button.dataset.view !== name;
  }
  const showBeam = (beam) => (showView("review"), clearFilters(beam));
  if (name === "beams" && !byId("beams-text").textContent) drawBeams(showBeam);
  if (name === "missed" && !byId("missed-text").textContent) drawMissed(showBeam);
}

const actions = new Map([
  ...data.labelNames.map((label, place) => [`${place + 1}`, () => labelAndMove(label)]),
  ...["j", "ArrowDown", "ArrowRight"].map((key) => [key, () => move(1)]),
  ...["k", "ArrowUp", "ArrowLeft"].map((key) => [key, () => move(-1)]),
  ...Object.entries({
    0: () => (relabel("", labels.noteOf(view.current)), choose(view.current)),
    PageDown: () => move(15),
    PageUp: () => move(-15),
    Home: () => move(-Infinity),
    End: () => move(Infinity),
    n: nextUnlabelled,
    u: undo,
    s: save,
    c: () => byId("note").focus(),
    "/": () => byId("text").focus(),
    "?": () => byId("help").showModal(),
  }),
]);

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || byId("help").open || byId("review").hidden) return;
  if (event.target.matches("#text, #snr, #note")) {
    if (event.key !== "Escape" && event.key !== "Enter") return;
    event.preventDefault();
    return event.target.blur();
  }
  if (!actions.has(event.key)) return;
  event.preventDefault();
  // A key that is held down would label candidates unseen.
  if (!(event.repeat && /^[0-9s]$/.test(event.key))) actions.get(event.key)();
});
addEventListener("storage", (event) => (labels.restore(event.key, event.newValue), choose(view.current)));
addEventListener("beforeunload", (event) => {
  byId("note").blur();
  if (labels.isAtRisk()) event.preventDefault();
});

// The note is taken before a click elsewhere chooses another candidate.
byId("note").onblur = () => {
  const note = byId("note").value.trim();
  if (note === labels.noteOf(view.current)) return;
  relabel(labels.of(view.current), note);
  setTimeout(() => choose(view.current), 200); // a row that is redrawn now would lose the click
};
byId("filters").oninput = () => refilter();
byId("clear").onclick = () => clearFilters();
byId("save").onclick = save;
byId("load").onclick = () => byId("load-file").click();
byId("load-file").onchange = load;
byId("help-button").onclick = () => byId("help").showModal();
byId("help").onclick = (event) => event.target === byId("help") && byId("help").close();
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showView(button.dataset.view);
for (const verdict of data.columns.verdict.texts) byId("verdict").append(new Option(`Only ${verdict}`, verdict));
for (const label of data.labelNames) byId("label").append(new Option(`Labelled ${label}`, label));
if (data.missed) {
  const button = document.querySelector("[data-view=missed]");
  Object.assign(button, { hidden: false, textContent: `Missed pulsars (${whole(data.missed.length)})` });
}
byId("one-label").hidden = !bySource.size;
byId("name").textContent = data.name;
document.title = `${data.name} · roemer`;
byId("merge-command").textContent = `roemer report ${data.config} --labels FILE`;
byId("written").textContent = `Written by ${data.written}. Write the page again after each run.`;
drawProgress();
refilter();
