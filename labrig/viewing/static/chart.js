// One chart in SVG, with a legend, a read-out under the pointer, and zoom by dragging.
// A series is { name, x, y, color, style }, with null for a gap; a band has `low` under its `y`.
"use strict";

const MARGIN = { left: 68, right: 14, top: 6, bottom: 40 };
const STROKES = { line: 1.8, thin: 1.2, dots: 1.3, steps: 1.2, closing: 1.2, markers: 5, discs: 10, crosses: 1.8 };

function element(parent, tag, attributes = {}, text = "") {
  const space = tag === "svg" || parent instanceof SVGElement ? "2000/svg" : "1999/xhtml";
  const made = parent.appendChild(document.createElementNS(`http://www.w3.org/${space}`, tag));
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function extent(lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 1];
}

function padded([low, high], share) {
  const pad = (high - low) * share || Math.abs(high) / 20 || 1;
  return [low - pad, high + pad];
}

// About `count` round values, each with its label.
function ticks([low, high], count, logarithmic) {
  const rough = Math.max((high - low) / count, logarithmic && high - low > 2 ? 1 : 0), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => 1.4 * factor * power >= rough);
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 12), first = Math.ceil(low / step);
  const label = (value) => (logarithmic ? (10 ** value).toExponential(digits) : value.toFixed(digits)).replace("-", "−");
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, label(value)]);
}

function outline({ x, y, low, style }, toX, toY) {
  const at = (i, values = y) => `${toX(x[i]).toFixed(1)} ${toY(values[i]).toFixed(1)}`;
  let path = "", back = "";
  y.forEach((value, i) => {
    if (value === null) return;
    const [point, starts] = [at(i), !i || y[i - 1] === null], [px, py] = point.split(" ");
    if (style === "crosses") path += `M${point}m-4 -4l8 8m0 -8l-8 8`;
    else if (starts || style === "markers" || style === "discs") path += `M${point}h0`;
    else path += style === "steps" ? `H${px}V${py}` : style === "closing" ? `V${py}H${px}` : `L${point}`;
    if (!low) return;
    back = `L${at(i, low)}${back}`;
    if ((y[i + 1] ?? null) === null) [path, back] = [`${path}${back}Z`, ""];
  });
  return path;
}

function paint(parent, { color, style, low }, d) {
  const stroke = { fill: "none", stroke: color, "stroke-width": STROKES[style], "stroke-dasharray": style === "dots" ? "1 3" : "none" };
  element(parent, "path", { d, ...(low ? { fill: color, opacity: 0.25 } : stroke) });
}

// `onZoom` gets the range that was dragged over, or null after a double click.
class Chart {
  constructor(parent, className = "", onZoom = (range) => this.show({ ...this.content, range })) {
    this.figure = element(parent, "figure", { class: className });
    this.title = element(this.figure, "h3");
    this.legend = element(this.figure, "div", { class: "legend" });
    this.frame = element(this.figure, "div", { class: "plot" });
    this.svg = element(this.frame, "svg", { role: "img" });
    this.cursor = element(this.frame, "div", { class: "cursor", hidden: "" });
    this.readout = element(this.frame, "div", { class: "readout", hidden: "" });
    this.switchedOff = new Set();
    this.dragStart = null;
    new ResizeObserver(() => this.draw()).observe(this.frame);

    const place = (event) => Math.min(Math.max(event.clientX - this.frame.getBoundingClientRect().left, MARGIN.left), this.right);
    this.frame.onpointerdown = (event) => {
      if (event.button) return;
      this.frame.setPointerCapture(event.pointerId);
      this.point((this.dragStart = place(event)));
    };
    this.frame.onpointermove = (event) => this.point(place(event));
    this.frame.onpointerup = (event) => {
      const ends = [this.dragStart ?? place(event), place(event)].sort((a, b) => a - b);
      this.dragStart = null;
      if (ends[1] - ends[0] > 8) onZoom(ends.map(this.fromX));
    };
    this.frame.onpointerleave = this.frame.onpointercancel = () => {
      this.dragStart = null;
      this.cursor.hidden = this.readout.hidden = true;
    };
    this.frame.ondblclick = () => onZoom(null);
  }

  // { title, xLabel, yLabel, series }, and optionally `range` and `logX`.
  show(content) {
    this.content = content;
    this.title.textContent = content.title;
    this.svg.setAttribute("aria-label", content.title);
    this.series = content.series.filter(({ y }) => y.some((value) => value !== null));
    const names = this.series.map(({ name }) => name).join();
    if (names !== this.names) {
      this.names = names;
      this.legend.replaceChildren();
      if (this.series.length > 1) this.series.forEach((series) => this.addKey(series));
    }
    this.draw();
  }

  addKey(series) {
    const { name, low, style } = series, key = element(this.legend, "button", { class: this.switchedOff.has(name) ? "off" : "" });
    const sample = low ? { x: [0, 22], y: [1, 1], low: [11, 11] } : /markers|discs|crosses/.test(style) ? { x: [11], y: [6] } : { x: [1, 21], y: [6, 6] };
    paint(element(key, "svg", { width: 22, height: 12 }), series, outline({ ...sample, style }, Number, Number));
    key.append(name);
    key.onclick = () => {
      this.switchedOff[key.classList.toggle("off") ? "add" : "delete"](name);
      this.draw();
    };
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.frame;
    if (!this.content || !width) return;
    const { xLabel, yLabel, range, logX } = this.content, { left, top } = MARGIN;
    const [right, bottom] = [(this.right = width - MARGIN.right), height - MARGIN.bottom];
    const shown = (this.shown = this.series.filter(({ name }) => !this.switchedOff.has(name)));
    const along = logX ? Math.log10 : Number;
    const xs = range ? range.map(along) : padded(extent(shown.map(({ x }) => x)).map(along), 0.03);
    const inside = (x) => along(x) >= xs[0] && along(x) <= xs[1];
    const ys = padded(extent(shown.flatMap(({ x, y, low }) => [y, low ?? []].map((list) => list.filter((_, i) => inside(x[i]))))), 0.06);
    const across = (value) => left + ((value - xs[0]) / (xs[1] - xs[0])) * (right - left);
    const toY = (value) => bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (bottom - top);
    this.toX = (value) => across(along(value));
    this.fromX = (pixel) => {
      const value = xs[0] + ((pixel - left) / (right - left)) * (xs[1] - xs[0]);
      return logX ? 10 ** value : value;
    };

    const { svg } = this, grid = (d) => element(svg, "path", { d, stroke: "#8884" });
    svg.replaceChildren();
    for (const [value, label] of ticks(xs, (right - left) / 85, logX)) {
      grid(`M${across(value)} ${top}V${bottom}`);
      element(svg, "text", { x: across(value), y: bottom + 15 }, label);
    }
    for (const [value, label] of ticks(ys, (bottom - top) / 42, false)) {
      grid(`M${left} ${toY(value)}H${right}`);
      element(svg, "text", { x: left - 5, y: toY(value) + 4, class: "end" }, label);
    }
    element(svg, "text", { x: (left + right) / 2, y: height - 6 }, xLabel);
    element(svg, "text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)` }, yLabel);
    const [w, h] = [right - left, bottom - top];
    const clipped = element(svg, "svg", { x: left, y: top, width: w, height: h, viewBox: `${left} ${top} ${w} ${h}`, class: "series" });
    for (const series of shown) paint(clipped, series, outline(series, this.toX, toY));
  }

  // The values nearest to the pointer, and the stretch dragged over so far.
  point(pixel) {
    const from = this.dragStart ?? pixel, number = (value) => Number(value.toPrecision(5));
    const lines = this.shown.filter(({ low }) => !low).flatMap(({ name, x, y }) => {
      const distance = (i) => Math.abs(this.toX(x[i]) - pixel);
      const nearest = x.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
      return y[nearest] !== null && distance(nearest) < 25 ? [`${name}: ${number(y[nearest])}`] : [];
    });
    this.readout.textContent = [`${this.content.xLabel}: ${number(this.fromX(pixel))}`, ...lines].join("\n");
    this.readout.classList.toggle("left", pixel > this.right / 2);
    Object.assign(this.cursor.style, { left: `${Math.min(from, pixel)}px`, width: `${Math.abs(pixel - from) + 1}px` });
    this.cursor.hidden = this.readout.hidden = false;
  }
}
