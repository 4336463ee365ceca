// Plots for the live page and for reports. No text from a run's files is ever given to Plotly.
"use strict";

// Okabe and Ito's palette, which readers with any colour vision can tell apart.
const PALETTE = ["#d55e00", "#0091d5", "#009e73", "#cc79a7", "#e69f00"];
const [CORE, SURFACE, AMBIENT, PURPLE, ORANGE] = PALETTE;
const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: "autosize" };
const UNSETTLED_STD = 10;

const ink = () => getComputedStyle(document.body).color;

function layout(xTitle, yTitle, extra = {}) {
  const axis = (text) => ({
    title: { text, standoff: 10 }, gridcolor: "#8883", zeroline: false, automargin: true,
  });
  return {
    font: { color: ink(), family: "system-ui, sans-serif", size: 12 },
    paper_bgcolor: "#0000",
    plot_bgcolor: "#0000",
    margin: { l: 58, r: 12, t: 8, b: 38 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hoverlabel: { namelength: -1 },
    // On a touch screen, dragging scrolls the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: { ...axis(xTitle), ...extra.x },
    yaxis: { ...axis(yTitle), ...extra.y },
  };
}

function trace(name, x, y, color, style = "line") {
  const line = { color, width: style === "line" ? 1.8 : 1.2, dash: style === "dots" ? "dot" : "solid" };
  if (style === "steps") line.shape = "hv";
  if (style === "closing") line.shape = "vh";
  return { name, x, y, line, mode: style === "markers" ? "markers" : "lines", marker: { color, size: 5 } };
}

const hasData = (series) => series.y.some((value) => value !== null);
const scaled = (values, factor) => values.map((value) => (value === null ? null : value * factor));

function addPlot(parent, title, className = "") {
  const figure = parent.appendChild(document.createElement("figure"));
  figure.className = className;
  figure.appendChild(document.createElement("h3")).textContent = title;
  const plot = figure.appendChild(document.createElement("div"));
  plot.className = "plot";
  return plot;
}

function drawFigure(plot, figure) {
  const traces = figure.series.map((s, i) => trace(s.name, s.x, s.y, s.style === "dots" ? (i % 2 ? "#888" : ink()) : PALETTE[i % 5], s.style));
  const x = figure.log_x ? { type: "log", exponentformat: "power", dtick: 1 } : {};
  Plotly.react(plot, traces, layout(figure.x_label, figure.y_label, { x }), CONFIG);
}

// One closed shape for each unbroken stretch of the estimate.
function band(time, core, std) {
  const x = [], y = [];
  let start = 0;
  for (let end = 0; end <= time.length; end++) {
    if (end < time.length && core[end] !== null) continue;
    for (let i = start; i < end; i++) { x.push(time[i]); y.push(core[i] + 1.96 * std[i]); }
    for (let i = end - 1; i >= start; i--) { x.push(time[i]); y.push(core[i] - 1.96 * std[i]); }
    if (end > start) { x.push(null); y.push(null); }
    start = end + 1;
  }
  return { name: "95 % band", x, y, mode: "none", fill: "toself", fillcolor: CORE + "40", hoverinfo: "skip" };
}

function panels(history, unit) {
  const { estimate, temperature, chamber, electrical, impedance } = history;
  const time = (stream) => scaled(stream.time, 1 / unit);
  const settled = (name) => estimate[name].map((v, i) => (estimate.core_std[i] > UNSETTLED_STD ? null : v));
  const at = history.frequency_Hz ? ` at ${Number(history.frequency_Hz.toPrecision(4))} Hz` : "";
  return [
    ["Cell temperature: estimates, and any thermocouples", "Temperature / °C", [
      band(time(estimate), settled("core"), estimate.core_std),
      trace("core", time(estimate), settled("core"), CORE),
      trace("surface", time(estimate), settled("surface"), SURFACE),
      trace("core sensor", time(temperature), temperature.core, ink(), "dots"),
      trace("surface sensor", time(temperature), temperature.surface, "#888", "dots"),
    ]],
    ["Current (positive charges)", "Current / A", [trace("current", time(electrical), electrical.current, SURFACE, "closing")]],
    ["Voltage", "Voltage / V", [trace("voltage", time(electrical), electrical.voltage, PURPLE, "thin")]],
    ["Ambient and setpoint", "Temperature / °C", [
      trace("ambient", time(temperature), temperature.ambient, AMBIENT, "thin"),
      trace("setpoint", time(chamber), chamber.setpoint, ink(), "dots"),
    ]],
    ["Convection coefficient", "h / W m⁻² K⁻¹", [trace("h", time(estimate), settled("h"), ORANGE)]],
    ["Imaginary impedance" + at, "−Im Z / mΩ", [trace("−Im Z", time(impedance), scaled(impedance.imag, -1e3), CORE, "markers")]],
    ["Real impedance" + at, "Re Z / mΩ", [trace("Re Z", time(impedance), scaled(impedance.real, 1e3), SURFACE, "markers")]],
  ];
}

// The plots of a run, on one time range. `onZoom` gets that range in seconds, or null for all.
class RunPlots {
  constructor(parent, onZoom) {
    Object.assign(this, { parent, onZoom, plots: [], unit: 60 });
  }

  draw(history, range) {
    const streams = [history.electrical, history.temperature, history.impedance].filter((s) => s.time.length);
    const end = Math.max(1, ...streams.map((s) => s.time.at(-1)));
    const [first, last] = range ?? [Math.min(end - 1, ...streams.map((s) => s.time[0])), end];
    const [unit, symbol] = last > 4 * 3600 ? [3600, "h"] : last > 300 ? [60, "min"] : [1, "s"];
    this.unit = unit;
    const all = panels(history, unit);
    all.forEach(([title, yTitle, traces], index) => {
      const plot = (this.plots[index] ??= addPlot(this.parent, "", index ? "" : "wide"));
      plot.previousSibling.textContent = title;
      plot.parentNode.hidden = !traces.some(hasData) && !(range && plot.data);
    });
    all.forEach(([, yTitle, traces], index) => {
      const plot = this.plots[index], isNew = !plot.data;
      if (plot.parentNode.hidden) return;
      const axes = { x: { range: [first / unit, last / unit] }, y: { fixedrange: true } };
      const look = layout(`Time / ${symbol}`, yTitle, axes);
      look.legend.uirevision = "kept";
      Plotly.react(plot, traces.filter(hasData), look, CONFIG);
      if (isNew) plot.on("plotly_relayout", (change) => this.zoomed(change));
    });
  }

  // Redrawing would cancel a drag, so the page waits while there is one.
  get dragging() {
    return this.plots.some((plot) => plot._dragging);
  }

  zoomed(change) {
    if (change["xaxis.autorange"]) this.onZoom(null);
    else if ("xaxis.range[0]" in change && "xaxis.range[1]" in change) {
      this.onZoom([change["xaxis.range[0]"] * this.unit, change["xaxis.range[1]"] * this.unit]);
    }
  }
}
