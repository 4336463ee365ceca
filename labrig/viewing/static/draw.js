// Draws a plot into an SVG element, with no help from a style sheet, so that it can be saved as it is.
// A series is { name, x, y, color, style }, with null for a gap. A band has `low` under its `y`.
// `shade` is a temperature, or one for each point, that gives the colour in place of `color`.
"use strict";

const MARGIN = { left: 68, right: 14, top: 8, bottom: 40 };
const COLOUR_BAR_WIDTH = 52;
const STROKES = { line: 1.8, thin: 1.2, dots: 1.3, dashes: 1.8, steps: 1.2, closing: 1.2, joined: 1.2, markers: 5, crosses: 1.8 };
const DASHES = { dots: "1 3", dashes: "6 4" };
// Both rise steadily in lightness. The first, from the inferno map, fills areas. The second is for
// lines, which must stand out from a white page and from a dark one.
const HEAT = [[27, 12, 65], [120, 28, 109], [207, 68, 70], [251, 155, 6], [246, 240, 140]];
const COLD_TO_WARM = [[48, 84, 214], [146, 66, 190], [216, 72, 106], [242, 150, 32]];
const FIELD_CELLS = 36;

function element(parent, tag, attributes = {}, text = "") {
  const space = tag === "svg" || parent instanceof SVGElement ? "2000/svg" : "1999/xhtml";
  const made = parent.appendChild(document.createElementNS(`http://www.w3.org/${space}`, tag));
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function blend(map, share) {
  const place = Math.min(Math.max(share, 0), 1) * (map.length - 1), index = Math.min(Math.floor(place), map.length - 2);
  return `rgb(${map[index].map((c, i) => Math.round(c + (map[index + 1][i] - c) * (place - index)))})`;
}

function extent(lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 1];
}

function padded([low, high], share) {
  const pad = high - low > 1e-9 * Math.abs(high) ? (high - low) * share : Math.abs(high) / 20 || 1;
  return [low - pad, high + pad];
}

function widened([low, high], span) {
  const pad = Math.max(span - (high - low), 0) / 2;
  return [low - pad, high + pad];
}

// About `count` round values, each with its label.
function ticks([low, high], count, logarithmic = false) {
  const rough = Math.max((high - low) / count, logarithmic && high - low > 1.5 ? 1 : 0), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => 1.4 * factor * power >= rough);
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 12), first = Math.ceil(low / step);
  const decade = (value) => (Math.abs(value) < 5 ? String(Number((10 ** value).toPrecision(digits + 1))) : (10 ** value).toExponential(digits));
  const label = (value) => (logarithmic ? decade(value) : value.toFixed(digits)).replace("-", "−");
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, label(value)]);
}

// The colours of the series that have a `shade`, or null if none has.
function temperatureScale(series) {
  const shades = series.map(({ shade }) => [shade].flat()).filter((list) => list.some(Number.isFinite));
  if (!shades.length) return null;
  const map = series.some(({ style }) => style === "field") ? HEAT : COLD_TO_WARM;
  const [low, high] = widened(extent(shades), 1);
  return { low, high, colour: (degrees) => blend(map, (degrees - low) / (high - low)) };
}

function outline({ x, y, low, style }, toX, toY) {
  const at = (i, values = y) => `${toX(x[i]).toFixed(1)} ${toY(values[i]).toFixed(1)}`;
  const known = (i) => Number.isFinite(y[i]) && x[i] !== null && Number.isFinite(toX(x[i])) && low?.[i] !== null;
  let path = "", back = "";
  y.forEach((_, i) => {
    if (!known(i)) return;
    const point = at(i), [px, py] = point.split(" ");
    if (style === "crosses") path += `M${point}m-4 -4l8 8m0 -8l-8 8`;
    else if (!known(i - 1) || style === "markers") path += `M${point}h0`;
    else path += style === "steps" ? `H${px}V${py}` : style === "closing" ? `V${py}H${px}` : `L${point}`;
    if (!low) return;
    back = `L${at(i, low)}${back}`;
    if (!known(i + 1)) [path, back] = [`${path}${back}Z`, ""];
  });
  return path;
}

function paint(parent, series, toX, toY, scale) {
  const { style, low, shade, x, y } = series;
  if (style === "field") return paintField(parent, series, toX, toY, scale);
  if (Array.isArray(shade)) {
    return shade.forEach((own, i) => paint(parent, { ...series, x: [x[i]], y: [y[i]], shade: own }, toX, toY, scale));
  }
  const color = Number.isFinite(shade) ? scale.colour(shade) : series.color;
  const stroke = { fill: "none", stroke: color, "stroke-width": STROKES[style], "stroke-dasharray": DASHES[style] ?? "none" };
  const look = low ? { fill: color, opacity: 0.25 } : { ...stroke, "stroke-linecap": "round", "stroke-linejoin": "round" };
  element(parent, "path", { d: outline(series, toX, toY), ...look });
  if (style === "joined") paint(parent, { ...series, style: "markers" }, toX, toY, scale);
}

// The points lie on a grid, and are interpolated between.
function paintField(parent, { x, y, shade }, toX, toY, scale) {
  const [columns, rows] = [x, y].map((list) => [...new Set(list)].sort((a, b) => a - b));
  const known = new Map(shade.map((degrees, i) => [`${x[i]} ${y[i]}`, degrees]));
  const neighbours = (nodes, value) => {
    const next = nodes.findIndex((node) => node >= value), share = (value - nodes[next - 1]) / (nodes[next] - nodes[next - 1]);
    return [[nodes[next - 1], 1 - share], [nodes[next], share]];
  };
  const edge = (nodes, index) => nodes[0] + ((nodes.at(-1) - nodes[0]) * index) / FIELD_CELLS;
  const group = element(parent, "g", { "shape-rendering": "crispEdges" });
  for (let i = 0; i < FIELD_CELLS; i++) {
    for (let j = 0; j < FIELD_CELLS; j++) {
      let degrees = 0;
      for (const [column, a] of neighbours(columns, edge(columns, i + 0.5))) {
        for (const [row, b] of neighbours(rows, edge(rows, j + 0.5))) degrees += a * b * (known.get(`${column} ${row}`) ?? NaN);
      }
      if (!Number.isFinite(degrees)) continue;
      const [left, right, top, bottom] = [toX(edge(columns, i)), toX(edge(columns, i + 1)), toY(edge(rows, j + 1)), toY(edge(rows, j))];
      // Cells overlap a little, or some viewers would show seams between them.
      const box = { x: left, y: top, width: right - left + 0.5, height: bottom - top + 0.5 };
      element(group, "rect", { ...Object.fromEntries(Object.entries(box).map(([key, v]) => [key, v.toFixed(1)])), fill: scale.colour(degrees) });
    }
  }
}

// A legend's sample, 22 by 12 pixels.
function paintKey(parent, series, scale) {
  const { low, style, shade } = series;
  const sample = low ? { x: [0, 22], y: [1, 1], low: [11, 11] } : /markers|crosses/.test(style) ? { x: [11], y: [6] } : { x: [3, 19], y: [6, 6] };
  paint(parent, { ...series, ...sample, ...(Array.isArray(shade) && { shade: null, color: "#888" }) }, Number, Number, scale);
}

function paintColourBar(svg, { low, high, colour }, left, top, bottom) {
  const steps = 40, height = (bottom - top) / steps;
  for (let i = 0; i < steps; i++) {
    element(svg, "rect", { x: left, y: bottom - (i + 1) * height, width: 10, height: height + 0.5, fill: colour(low + ((i + 0.5) / steps) * (high - low)) });
  }
  for (const [value, label] of ticks([low, high], (bottom - top) / 42)) {
    element(svg, "text", { x: left + 14, y: bottom + 4 - ((value - low) / (high - low)) * (bottom - top), "text-anchor": "start" }, label);
  }
  element(svg, "text", { x: left + 14, y: bottom + MARGIN.bottom - 6 }, "T / °C");
}

function axisRanges({ series, range, logX, equalAxes }, width, height) {
  const along = (x) => (x === null ? NaN : logX ? Math.log10(x) : x);
  const pad = series.some(({ style }) => style === "field") ? 0 : 1;
  const xs = range ? range.map(along) : padded(extent(series.map(({ x }) => x.map(along))), 0.03 * pad);
  const inside = (x) => along(x) >= xs[0] && along(x) <= xs[1];
  const ys = padded(extent(series.flatMap(({ x, y, low }) => [y, low ?? []].map((list) => list.filter((_, i) => inside(x[i]))))), 0.06 * pad);
  if (!equalAxes) return [xs, ys];
  const perPixel = Math.max((xs[1] - xs[0]) / width, (ys[1] - ys[0]) / height);
  return [widened(xs, perPixel * width), widened(ys, perPixel * height)];
}

// `content` is { xLabel, yLabel, series }, and optionally `range`, `logX`, `equalAxes` and `scale`.
// Returns the maps between values and pixels.
function drawPlot(parent, content, width, height) {
  const { xLabel, yLabel, logX, series, scale } = content, { left, top } = MARGIN;
  const [right, bottom] = [width - MARGIN.right - (scale ? COLOUR_BAR_WIDTH : 0), height - MARGIN.bottom];
  const [w, h] = [Math.max(right - left, 1), bottom - top], [xs, ys] = axisRanges(content, w, h);
  const across = (value) => left + ((value - xs[0]) / (xs[1] - xs[0])) * w;
  const toX = (value) => across(logX ? Math.log10(value) : value);
  const toY = (value) => bottom - ((value - ys[0]) / (ys[1] - ys[0])) * h;
  const fromX = (pixel) => {
    const value = xs[0] + ((pixel - left) / w) * (xs[1] - xs[0]);
    return logX ? 10 ** value : value;
  };

  const svg = element(parent, "g", { fill: "currentColor", "font-size": 12, "text-anchor": "middle" });
  const rule = (d) => element(svg, "path", { d, stroke: "#888", "stroke-opacity": 0.25 });
  for (const [value, label] of ticks(xs, Math.max(w / 85, 2.5), logX)) {
    rule(`M${across(value)} ${top}V${bottom}`);
    element(svg, "text", { x: across(value), y: bottom + 15 }, label);
  }
  const yTicks = ticks(ys, h / (content.equalAxes ? 85 : 42));
  const yLabelAt = Math.max(left - 16 - 7.5 * Math.max(0, ...yTicks.map(([, label]) => label.length)), 11);
  for (const [value, label] of yTicks) {
    rule(`M${left} ${toY(value)}H${right}`);
    element(svg, "text", { x: left - 5, y: toY(value) + 4, "text-anchor": "end" }, label);
  }
  element(svg, "text", { x: (left + right) / 2, y: height - 6 }, xLabel);
  element(svg, "text", { transform: `translate(${yLabelAt} ${(top + bottom) / 2}) rotate(-90)` }, yLabel);
  const clipped = element(svg, "svg", { x: left, y: top, width: w, height: h, viewBox: `${left} ${top} ${w} ${h}`, class: "series" });
  for (const each of series) paint(clipped, each, toX, toY, scale);
  element(svg, "rect", { x: left, y: top, width: w, height: h, fill: "none", stroke: "currentColor", "stroke-width": 0.8, class: "frame" });
  if (scale) paintColourBar(svg, scale, right + 10, top, bottom);
  return { toX, toY, fromX, right };
}
