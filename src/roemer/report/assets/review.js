// Joins the parts: what is shown, what is chosen, and what the keys do.
const view = { shown: [], current: -1, place: -1, region: null, beam: null };
const undone = [];
const table = candidateTable(view, { onChoose: choose, onSort: () => ((view.current = -1), refilter()) });
const sky = periodDmPlot(view, { onChoose: choose, onRegion: (region) => ((view.region = region), refilter()) });
const detail = detailPanel(view, { onChoose: choose, onLabel: labelAndMove });
const filters = filterBar(view, sky);
const placeKey = `roemer place ${data.key}`;

// The list changes only when a filter does, so that labelling never pulls a row away.
function refilter() {
  const isShown = filters.passing();
  view.shown = table.inOrder().filter((index) => isShown[index]);
  const where = view.beam ? ` in ${view.beam.pointing}, beam ${view.beam.beam}` : "";
  const beyond = data.leftOut ? `; ${whole(data.leftOut)} more are only in candidates.csv` : "";
  const listed = byId("one").checked ? `${counted(view.shown.length, "source")} in` : `${whole(view.shown.length)} of`;
  byId("count").textContent = `${listed} ${counted(total, "row")}${where}${beyond}`;
  byId("clear").hidden = filters.areClear();
  choose(isShown[view.current] ? view.current : (view.shown[0] ?? -1));
  sky.draw();
}

function clearFilters(beam = null) {
  filters.clear(beam);
  refilter();
}

function unlessRefused(useStorage) {
  try {
    useStorage();
  } catch {
    // A browser without storage starts at the top.
  }
}

// The place is kept as a signal, since a new page has other ranks.
function keepPlace() {
  const signal = view.current < 0 ? null : labels.signalOf(view.shown[view.place] ?? view.current);
  unlessRefused(() => sessionStorage.setItem(placeKey, JSON.stringify({ filters: filters.state(), order: table.order(), signal })));
}

function restorePlace() {
  const kept = JSON.parse(sessionStorage.getItem(placeKey));
  if (!kept) return;
  filters.restore(kept.filters);
  table.sortBy(...kept.order);
  view.current = kept.signal ? labels.nearest(kept.signal) : -1;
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
  byId("tally").textContent = `${whole(labels.labelled.size)} labelled`;
  byId("save").textContent = unsaved ? `Save labels (${whole(unsaved)} new)` : "Save labels";
  byId("save").classList.toggle("due", unsaved > 0);
}

function move(steps) {
  choose(view.shown[Math.min(Math.max(view.place + steps, 0), view.shown.length - 1)] ?? -1);
}

function relabel(indices, change) {
  const scope = byId("one").checked ? "source" : "row";
  const given = indices.filter((index) => index >= 0).map((index) => ({ index, scope, ...labels.said(index), ...change }));
  if (!given.length) return;
  undone.push(given.map(({ index }) => ({ index, scope, ...labels.said(index) })));
  labels.set(given);
}

// A source's label is given to its best row, which passes it on to the others.
const chosen = () => [byId("one").checked ? sourceRows(view.current)[0] : view.current];

function labelAndMove(label) {
  if (view.current < 0) return;
  relabel(chosen(), { label });
  if (view.place === view.shown.length - 1) toast("That was the last in this list.");
  move(1);
}

function labelAll() {
  const label = byId("label-all").value;
  const fresh = view.shown.filter((index) => !labels.said(index).label);
  Object.assign(byId("label-all"), { value: "" }).blur();
  if (!fresh.length) return toast("You have labelled everything in this list.");
  if (!confirm(`Label as ${label} the ${whole(fresh.length)} in this list that have no label of yours?`)) return;
  relabel(fresh, { label });
  choose(view.current);
}

function undo() {
  if (!undone.length) return toast("There is nothing to undo.");
  const before = undone.pop();
  labels.set(before);
  choose(before[0].index);
}

function nextUnlabelled() {
  const next = view.shown.find((index, place) => place > view.place && !labels.said(index).label);
  const index = next ?? view.shown.find((each) => !labels.said(each).label);
  if (index === undefined) toast("You have labelled everything in this list.");
  else choose(index);
}

function save() {
  const link = element("a");
  link.download = `labels-${new Date().toISOString().slice(0, 19).replaceAll(":", "")}.csv`;
  link.href = URL.createObjectURL(new Blob([labelsToCsv(labels.records())], { type: "text/csv" }));
  link.click();
  labels.markSaved();
  choose(view.current);
  toast(`To keep them with the survey: roemer report ${data.config} --labels ${link.download}`);
}

async function load() {
  const [file] = byId("load-file").files;
  try {
    const { added, changed, strays } = labels.load(labelsOfCsv(await file.text()));
    toast(`${counted(added, "new row")}: ${whole(changed)} replaced their reviewer's older label, ${whole(strays)} fit no candidate.`);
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
    0: () => (relabel(chosen(), { label: "" }), choose(view.current)),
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
  if (event.target.matches("input:not([type=checkbox])")) {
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
  if (view.current < 0 || note === labels.said(view.current).note) return;
  relabel(chosen(), { note });
  setTimeout(() => choose(view.current), 200); // a row that is redrawn now would lose the click
};
byId("filters").oninput = () => refilter();
byId("clear").onclick = () => clearFilters();
byId("label-all").onchange = labelAll;
byId("reviewer").value = labels.reviewer();
byId("reviewer").onchange = () => (labels.rename(byId("reviewer").value.trim()), (undone.length = 0), refilter());
byId("save").onclick = save;
byId("load").onclick = () => byId("load-file").click();
byId("load-file").onchange = load;
byId("help-button").onclick = () => byId("help").showModal();
byId("help").onclick = (event) => event.target === byId("help") && byId("help").close();
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showView(button.dataset.view);
for (const verdict of data.columns.verdict.texts ?? []) byId("verdict").append(new Option(`Only ${verdict}`, verdict));
for (const label of data.labelNames) {
  byId("label").append(new Option(`Labelled ${label}`, label));
  byId("label-all").append(new Option(label, label));
}
if (data.missed) {
  const button = document.querySelector("[data-view=missed]");
  Object.assign(button, { hidden: false, textContent: `Missed pulsars (${whole(data.missed.length)})` });
}
byId("name").textContent = data.name;
document.title = `${data.name} · roemer`;
byId("merge-command").textContent = `roemer report ${data.config} --labels FILE`;
byId("written").textContent = `Written by ${data.written}. Write the page again after each run.`;
drawProgress();
unlessRefused(restorePlace);
addEventListener("pagehide", keepPlace);
refilter();
