// The list. Only the rows in sight exist, so its length costs nothing.
function candidateTable(view, { onChoose, onSort }) {
  const ROW_PX = 26;
  const number = (title, width, name, digits, scale = 1, descending = false) => ({
    title, width, descending, isNumber: true,
    has: column[name].some((value) => value !== null),
    key: (index) => column[name][index],
    cell: (index) => (column[name][index] === null ? "" : fixed(column[name][index] * scale, digits)),
  });
  const text = (title, width, key, cell = key) => ({ title, width, key, cell, has: true });
  const isDoubted = (index) => column.verdict[index] === "candidate" && column.reason[index];
  const verdict = (index) => column.known_as[index] || (isDoubted(index) ? "candidate ?" : column.verdict[index]);
  // In pixels, of the column's longest text, as if that had between so many letters.
  const widthOf = (name, least, most) =>
    7.6 * Math.min((data.columns[name].texts ?? []).reduce((longest, each) => Math.max(longest, each.length), least), most);
  const label = (index) => labels.all(index).join(" ≠ ");
  const labelCell = (index) => {
    const all = labels.all(index);
    return all.length > 1 ? badge("disputed", "maybe") : all.length ? badge(all[0], all[0], "solid") : "";
  };
  const columns = [
    { ...text("#", `${String(total).length * 8.5 + 12}px`, (index) => index + 1), isNumber: true },
    text("Pointing", "minmax(60px, 1fr)", (index) => column.pointing[index]),
    text("Beam", `minmax(44px, ${widthOf("beam", 5, 12) + 10}px)`, (index) => column.beam[index]),
    number("P (ms)", "78px", "period_s", 3, 1e3),
    number("DM", "52px", "dm", 1),
    number("Pb (h)", "52px", "pb_s", 2, 1 / 3600),
    number("S/N", "52px", "snr_fold", 1, 1, true),
    {
      ...number("False alarms", "92px", "survey_false_alarms"),
      cell: (index) => falseAlarms(column.survey_false_alarms[index]),
      hint: "How many sources this good noise alone would give in the whole survey",
    },
    {
      ...text("Seen", "46px", (index) => sourceRows(index).length),
      ...{ isNumber: true, descending: true, has: bySource.size > 0, hint: "In how many beams" },
    },
    text("Verdict", `${widthOf("known_as", 10, 18) + 24}px`, verdict, (index) => badge(verdict(index), column.verdict[index])),
    { ...text("Label", "76px", label, labelCell), changes: true },
  ].filter((each) => each.has);
  const [list, rows] = [byId("list"), byId("rows")];
  let order = { by: columns[0], descending: false };
  let sorted = null;

  function drawHead() {
    byId("head").replaceChildren(
      ...columns.map((each) => {
        const isOn = each === order.by;
        const arrow = isOn && each !== columns[0] ? (order.descending ? "↓" : "↑") : "";
        const node = element("span", `${each.isNumber ? "number" : ""} ${isOn ? "on" : ""}`, each.title + arrow);
        node.title = each.hint ?? "";
        node.onclick = () => {
          sortBy(each.title, isOn ? !order.descending : Boolean(each.descending));
          onSort();
        };
        return node;
      }),
    );
  }

  function sortBy(title, descending) {
    order = { by: columns.find((each) => each.title === title) ?? columns[0], descending };
    sorted = null;
    drawHead();
  }

  // Every row, so that a filter need not sort. Empty cells come last either way, and ties keep their rank.
  function inOrder() {
    const { by, descending } = order;
    if (sorted && !by.changes) return sorted;
    const indices = column.dm.map((_, index) => index);
    let key = by.key;
    if (!by.isNumber) {
      const texts = [...new Set(indices.map(by.key))].filter(Boolean).sort(naturally);
      const places = new Map(texts.map((each, place) => [each, place]));
      key = (index) => places.get(by.key(index));
    }
    const keys = new Float64Array(total);
    for (const index of indices) {
      const value = key(index) ?? null;
      keys[index] = value === null ? Number.MAX_VALUE : descending ? -value : value;
    }
    return (sorted = indices.sort((a, b) => keys[a] - keys[b] || a - b));
  }

  function draw() {
    rows.style.height = `${view.shown.length * ROW_PX}px`;
    const first = Math.max(0, Math.floor(list.scrollTop / ROW_PX) - 4);
    const inSight = view.shown.slice(first, first + Math.ceil(list.clientHeight / ROW_PX) + 8);
    rows.replaceChildren(
      ...inSight.map((index, offset) => {
        const cells = columns.map((each) => element("span", each.isNumber && "number", each.cell(index)));
        const row = element("div", index === view.current ? "row on" : "row", ...cells);
        row.title = `${column.pointing[index]}, beam ${column.beam[index]}\n${column.known_as[index]} ${column.reason[index]}`.trim();
        row.style.top = `${(first + offset) * ROW_PX}px`;
        row.onclick = () => onChoose(index);
        return row;
      }),
    );
  }

  // With two rows to spare, so that what comes next is seen.
  function reveal(place) {
    rows.style.height = `${view.shown.length * ROW_PX}px`;
    const lowest = (place + 4) * ROW_PX - list.clientHeight;
    list.scrollTop = Math.min(Math.max(list.scrollTop, lowest), (place - 2) * ROW_PX);
    draw();
  }

  list.style.setProperty("--columns", columns.map((each) => each.width).join(" "));
  list.onscroll = draw;
  new ResizeObserver(draw).observe(list);
  drawHead();
  return { inOrder, sortBy, order: () => [order.by.title, order.descending], reveal };
}
