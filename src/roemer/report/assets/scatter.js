// Period against DM. Interference lines up in it: at one period, or along the floor.
function periodDmPlot(view, { onChoose, onRegion }) {
  const MARGIN = { left: 46, right: 14, top: 8, bottom: 32 };
  const CROWD = 4000; // beyond so many, points are squares, which draw far faster
  const [sky, dots, marks] = ["sky", "dots", "marks"].map(byId);
  const xs = column.period_s.map((period) => Math.log10(period * 1e3));
  const ys = column.dm.map((dm) => Math.asinh(dm / 5)); // logarithmic, but with a 0
  const colour = (name) => getComputedStyle(sky).getPropertyValue(`--${name}`) || "grey";
  const isShown = new Uint8Array(total);
  let frame, drag;

  function extent(values) {
    const low = values.reduce((a, b) => Math.min(a, b), values[0] ?? 0);
    const high = values.reduce((a, b) => Math.max(a, b), values[0] ?? 3);
    const spare = 0.05 * (high - low) + 0.1;
    return [low - spare, high + spare];
  }

  const everything = [...extent(xs), ...extent(ys)];
  const toX = (x) => frame.left + ((x - frame.x0) / (frame.x1 - frame.x0)) * frame.width;
  const toY = (y) => frame.top + ((frame.y1 - y) / (frame.y1 - frame.y0)) * frame.height;
  const fromX = (px) => frame.x0 + ((px - frame.left) / frame.width) * (frame.x1 - frame.x0);
  const fromY = (px) => frame.y1 - ((px - frame.top) / frame.height) * (frame.y1 - frame.y0);

  function blank(canvas) {
    canvas.width = sky.clientWidth * devicePixelRatio;
    canvas.height = sky.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return pen;
  }

  function ticks(low, high) {
    if (high > 20 * Math.max(low, 0.01)) {
      const decades = [0.1, 0.3, ...[1, 10, 100, 1e3, 1e4, 1e5].flatMap((decade) => [decade, 3 * decade])];
      return [0, ...decades].filter((value) => value >= low && value <= high);
    }
    const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
    const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= 6);
    const first = Math.ceil(Math.max(low, 0) / step);
    const values = Array.from({ length: 7 }, (_, k) => Number(((first + k) * step).toPrecision(12)));
    return values.filter((value) => value <= high);
  }

  function drawAxes(pen) {
    const { left, top, width, height, x0, x1, y0, y1 } = frame;
    const [line, faint] = [colour("line"), colour("faint")];
    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", textAlign: "center" });
    const rule = (box, text, x, y) => {
      pen.fillStyle = line;
      pen.fillRect(...box);
      pen.fillStyle = faint;
      pen.fillText(text, x, y);
    };
    for (const ms of ticks(10 ** x0, 10 ** x1)) {
      const x = Math.round(toX(Math.log10(ms)));
      rule([x, top, 1, height], ms, x, top + height + 10);
    }
    pen.fillText("Period (ms)", left + width / 2, top + height + 24);
    pen.textAlign = "right";
    let last = Infinity;
    for (const dm of ticks(5 * Math.sinh(y0), 5 * Math.sinh(y1))) {
      const y = Math.round(toY(Math.asinh(dm / 5)));
      if (last - y >= 15) rule([left, (last = y), width, 1], dm, left - 5, y);
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText("DM", -(top + height / 2) + 9, 11);
    pen.restore();
  }

  function drawPoints(pen, indices, tone, alpha) {
    Object.assign(pen, { fillStyle: colour(tone), globalAlpha: alpha });
    const isCrowd = indices.length > CROWD;
    const across = (sky.clientWidth >> 1) + 1;
    const filled = new Uint32Array(isCrowd ? across * ((sky.clientHeight >> 1) + 1) : 0);
    let discs = 0;
    for (const index of indices) {
      const x = toX(xs[index]);
      const y = toY(ys[index]);
      const snr = Math.max(column.snr_fold[index] ?? 0, 5);
      if (isCrowd && filled[(x >> 1) + across * (y >> 1)]++) continue;
      if (isCrowd && (snr < 15 || discs++ > CROWD / 4)) {
        pen.fillRect(x - 1, y - 1, 2, 2);
      } else {
        pen.beginPath();
        pen.arc(x, y, Math.min(2 + 1.8 * Math.log(snr / 5), 8), 0, 2 * Math.PI);
        pen.fill();
      }
    }
  }

  function draw() {
    if (!sky.clientWidth) return;
    const [x0, x1, y0, y1] = view.region ?? everything;
    const width = sky.clientWidth - MARGIN.left - MARGIN.right;
    frame = { ...MARGIN, x0, x1, y0, y1, width, height: sky.clientHeight - MARGIN.top - MARGIN.bottom };
    const pen = blank(dots);
    drawAxes(pen);
    const layers = new Map();
    isShown.fill(0);
    for (const index of view.shown) {
      isShown[index] = 1;
      append(layers, column.verdict[index], index);
    }
    for (const [tone, indices] of [...layers].reverse()) drawPoints(pen, indices, tone, 0.5);
    mark();
  }

  // What changes with each key has a layer of its own.
  function mark() {
    if (!frame || !sky.clientWidth) return;
    const pen = blank(marks);
    const labelled = [...labels.labelled].filter((index) => isShown[index]);
    for (const tone of [...data.labelNames].reverse()) {
      drawPoints(pen, labelled.filter((index) => labels.all(index)[0] === tone), tone, 1);
    }
    Object.assign(pen, { strokeStyle: colour("ink"), lineWidth: 1.5, globalAlpha: 1 });
    if (drag) pen.strokeRect(drag.x, drag.y, drag.toX - drag.x, drag.toY - drag.y);
    if (view.current < 0) return;
    pen.beginPath();
    pen.arc(toX(xs[view.current]), toY(ys[view.current]), 9, 0, 2 * Math.PI);
    pen.stroke();
  }

  function pick(x, y) {
    let [best, least] = [-1, 12];
    for (const index of view.shown) {
      const distance = Math.hypot(toX(xs[index]) - x, toY(ys[index]) - y);
      if (distance < least) [best, least] = [index, distance];
    }
    if (best >= 0) onChoose(best);
  }

  marks.onpointerdown = (event) => {
    drag = { x: event.offsetX, y: event.offsetY, toX: event.offsetX, toY: event.offsetY };
    marks.setPointerCapture(event.pointerId);
  };
  marks.onpointermove = (event) => {
    if (!drag) return;
    Object.assign(drag, { toX: event.offsetX, toY: event.offsetY });
    mark();
  };
  marks.onpointerup = () => {
    if (!drag) return;
    const { x, y, toX: x2, toY: y2 } = drag;
    drag = null;
    mark();
    if (Math.abs(x2 - x) < 4 || Math.abs(y2 - y) < 4) return pick(x, y);
    const [left, right, top, bottom] = [Math.min(x, x2), Math.max(x, x2), Math.min(y, y2), Math.max(y, y2)];
    onRegion([fromX(left), fromX(right), fromY(bottom), fromY(top)]);
  };
  marks.ondblclick = () => view.region && onRegion(null);
  const isStale = () =>
    dots.width !== Math.floor(sky.clientWidth * devicePixelRatio) ||
    dots.height !== Math.floor(sky.clientHeight * devicePixelRatio);
  new ResizeObserver(() => isStale() && draw()).observe(sky);
  matchMedia("(prefers-color-scheme: dark)").onchange = draw;
  for (const tone of new Set([...(data.columns.verdict.texts ?? []), ...data.labelNames])) {
    const key = toned(element("span", "", `● ${tone}`), tone);
    key.style.color = "var(--tone)";
    byId("legend").append(key);
  }

  const isInside = (index, [x0, x1, y0, y1]) =>
    xs[index] >= x0 && xs[index] <= x1 && ys[index] >= y0 && ys[index] <= y1;
  return { draw, mark, isInside };
}
