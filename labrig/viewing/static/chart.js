// One plot on a page, with a legend, a read-out under the pointer, zoom by dragging, and saving.
"use strict";

// Series that are told apart by a colour bar need no legend once they are more than this.
const MOST_SHADED_KEYS = 8;

// `onZoom` gets the range that was dragged over, or null after a double click.
class Chart {
  constructor(parent, className = "", onZoom = (range) => this.show({ ...this.content, range })) {
    this.figure = element(parent, "figure", { class: className });
    const heading = element(this.figure, "div", { class: "heading" });
    this.title = element(heading, "h3");
    for (const [kind, save] of Object.entries(SAVERS)) {
      element(heading, "button", { title: `Save as ${kind}` }, kind).onclick = () => save(this.visible(), this.keyed());
    }
    this.legend = element(this.figure, "div", { class: "legend" });
    this.frame = element(this.figure, "div", { class: "plot" });
    this.svg = element(this.frame, "svg", { role: "img" });
    this.cursor = element(this.frame, "div", { class: "cursor", hidden: "" });
    this.readout = element(this.frame, "div", { class: "readout", hidden: "" });
    this.switchedOff = new Set();
    this.dragStart = null;
    new ResizeObserver(() => this.draw()).observe(this.frame);

    const place = (event) => Math.min(Math.max(event.clientX - this.frame.getBoundingClientRect().left, MARGIN.left), this.axes.right);
    this.frame.onpointerdown = (event) => {
      if (event.button) return;
      this.frame.setPointerCapture(event.pointerId);
      this.dragStart = place(event);
      this.frame.onpointermove(event);
    };
    this.frame.onpointermove = (event) => this.point(place(event), event.clientY - this.frame.getBoundingClientRect().top);
    this.frame.onpointerup = (event) => {
      const ends = [this.dragStart ?? place(event), place(event)].sort((a, b) => a - b);
      this.dragStart = null;
      if (ends[1] - ends[0] > 8) onZoom(ends.map(this.axes.fromX));
    };
    this.frame.onpointerleave = this.frame.onpointercancel = () => {
      this.dragStart = null;
      this.cursor.hidden = this.readout.hidden = true;
    };
    this.frame.ondblclick = () => onZoom(null);
  }

  // A `title`, and what drawPlot takes.
  show(content) {
    this.content = content;
    this.title.textContent = content.title;
    this.svg.setAttribute("aria-label", content.title);
    this.series = content.series.filter(({ y }) => y.some((value) => value !== null));
    this.scale = temperatureScale(this.series);
    const keys = JSON.stringify([this.scale, this.series.map(({ name }) => name)]);
    if (keys !== this.keys) {
      this.keys = keys;
      this.legend.replaceChildren();
      for (const series of this.keyed(this.series)) this.addKey(series);
    }
    this.draw();
  }

  visible() {
    return { ...this.content, scale: this.scale, series: this.series.filter(({ name }) => !this.switchedOff.has(name)) };
  }

  // Those series that a legend names.
  keyed(series = this.visible().series) {
    if (this.series.length < 2) return [];
    const named = series.filter(({ name, style }, i) => name && style !== "field" && series.findIndex((s) => s.name === name) === i);
    const plain = named.filter(({ shade }) => !Number.isFinite(shade));
    return named.length - plain.length > MOST_SHADED_KEYS ? plain : named;
  }

  addKey(series) {
    const { name } = series, key = element(this.legend, "button", { class: this.switchedOff.has(name) ? "off" : "" });
    paintKey(element(key, "svg", { width: 22, height: 12 }), series, this.scale);
    key.append(name);
    key.onclick = () => {
      this.switchedOff[key.classList.toggle("off") ? "add" : "delete"](name);
      this.draw();
    };
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.frame;
    if (!this.content || !width) return;
    this.svg.replaceChildren();
    this.axes = drawPlot(this.svg, this.visible(), width, height);
  }

  // The values nearest to the pointer, and the stretch dragged over so far.
  point(pixel, down) {
    const from = this.dragStart ?? pixel;
    const lines = this.scale || this.content.equalAxes ? this.nearestPoint(pixel, down) : this.valuesAt(pixel);
    this.readout.textContent = lines.join("\n");
    this.readout.classList.toggle("left", pixel > this.axes.right / 2);
    Object.assign(this.cursor.style, { left: `${Math.min(from, pixel)}px`, width: `${Math.abs(pixel - from) + 1}px` });
    this.cursor.hidden = this.readout.hidden = false;
  }

  valuesAt(pixel) {
    const { series, xLabel } = this.visible();
    const lines = series.filter(({ low }) => !low).flatMap(({ name, x, y }) => {
      const distance = (i) => Math.abs(this.axes.toX(x[i]) - pixel);
      const nearest = x.reduce((best, _, i) => (distance(i) < distance(best) ? i : best), 0);
      return y[nearest] !== null && distance(nearest) < 25 ? [`${name}: ${rounded(y[nearest])}`] : [];
    });
    return [`${xLabel}: ${rounded(this.axes.fromX(pixel))}`, ...lines];
  }

  nearestPoint(pixel, down) {
    const { series, xLabel, yLabel } = this.visible();
    let [lines, least] = [[], Infinity];
    for (const { name, x, y, shade, notes } of series) {
      y.forEach((value, i) => {
        const distance = value === null ? Infinity : Math.hypot(this.axes.toX(x[i]) - pixel, this.axes.toY(value) - down);
        if (!(distance < least)) return;
        least = distance;
        lines = [name, `${xLabel}: ${rounded(x[i])}`, `${yLabel}: ${rounded(value)}`];
        if (Number.isFinite(shade?.[i])) lines.push(`${shade[i].toFixed(1)} °C`);
        for (const [label, values] of Object.entries(notes ?? {})) lines.push(`${label}: ${rounded(values[i])}`);
      });
    }
    return lines;
  }
}

const rounded = (value) => (value === null ? "--" : Number(value.toPrecision(5)));
