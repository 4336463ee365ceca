// What the live page and the reports plot.
"use strict";

// The first five follow Okabe and Ito's palette, which readers with any colour vision can tell apart.
const PALETTE = ["#d55e00", "#0091d5", "#009e73", "#cc79a7", "#e69f00", "#7b61d1", "#8c7a2b", "#7f8c99"];
const [CORE, SURFACE, AMBIENT, PURPLE, ORANGE] = PALETTE;
const [INK, GREY] = ["currentColor", "#888"];
const UNSETTLED_STD = 10;

const trace = (name, x, y, color, style = "line") => ({ name, x, y, color, style });
const scaled = (values, factor) => values.map((value) => (value === null ? null : value * factor));

// What a Chart shows of a Figure of labrig.analysis.figures. Once the colours run out, lines are dashed.
function contentOf({ title, x_label: xLabel, y_label: yLabel, log_x: logX, equal_axes: equalAxes, series }) {
  const look = ({ style, colour }, i) => {
    const place = colour ?? i;
    if (style === "dots" && colour === null) return { color: [INK, GREY][i % 2] };
    return { color: PALETTE[place % PALETTE.length], style: style === "line" && place >= PALETTE.length ? "dashes" : style };
  };
  return { title, xLabel, yLabel, logX, equalAxes, series: series.map((each, i) => ({ ...each, ...look(each, i) })) };
}

function panels(history, unit) {
  const { estimate, field, temperature, ends, chamber, electrical, impedance } = history;
  const time = (stream) => scaled(stream.time, 1 / unit);
  // The filter's starting guess is left out, or its band would dwarf all else.
  const unsure = ({ time: seconds, core_std: core, hottest_std: stds = core }, i) => stds[i] > UNSETTLED_STD || seconds[i] < (history.settled_s ?? -Infinity);
  const sure = (stream, values) => values.map((v, i) => (unsure(stream, i) ? null : v));
  const settled = (name) => sure(estimate, estimate[name]);
  // The band is that of the hottest point, which is the core unless the cell has ends.
  const [banded, middle, stds] = field.time.length ? [field, field.hottest, field.hottest_std] : [estimate, estimate.core, estimate.core_std];
  const edge = (sign) => sure(banded, middle).map((v, i) => (v === null ? null : v + sign * 1.96 * stds[i]));
  // Thermocouples are dotted beside an estimate, and take its place where there is none.
  const sensor = (place, stream, beside, alone = beside) =>
    trace(`${place} sensor`, time(stream), stream[place], ...(estimate.time.length ? [beside, "dots"] : [alone]));
  const at = history.frequency_Hz ? ` at ${Number(history.frequency_Hz.toPrecision(4))} Hz` : "";
  return [
    ["Cell temperature: estimates, and any thermocouples", "Temperature / °C", [
      { ...trace("95 % band", time(banded), edge(1), CORE), low: edge(-1) },
      trace("hottest point", time(field), sure(field, field.hottest), CORE),
      trace("core", time(estimate), settled("core"), field.time.length ? ORANGE : CORE),
      trace("surface", time(estimate), settled("surface"), SURFACE),
      sensor("core", temperature, INK, CORE),
      sensor("surface", temperature, GREY, SURFACE),
      sensor("top", ends, PURPLE),
      sensor("bottom", ends, AMBIENT),
    ]],
    ["Current (positive charges)", "Current / A", [trace("current", time(electrical), electrical.current, SURFACE, "closing")]],
    ["Voltage", "Voltage / V", [trace("voltage", time(electrical), electrical.voltage, PURPLE, "thin")]],
    ["Ambient and setpoint", "Temperature / °C", [
      trace("ambient", time(temperature), temperature.ambient, AMBIENT, "thin"),
      trace("setpoint", time(chamber), chamber.setpoint, INK, "dots"),
    ]],
    ["Convection coefficient", "h / W m⁻² K⁻¹", [trace("h", time(estimate), settled("h"), ORANGE)]],
    ["Imaginary impedance" + at, "−Im Z / mΩ", [trace("−Im Z", time(impedance), scaled(impedance.imag, -1e3), CORE, "markers")]],
    ["Real impedance" + at, "Re Z / mΩ", [trace("Re Z", time(impedance), scaled(impedance.real, 1e3), SURFACE, "markers")]],
  ];
}

// The plots of a run, on one time range. `onZoom` gets that range in seconds, or null for all.
class RunPlots {
  constructor(parent, onZoom) {
    Object.assign(this, { parent, charts: [], unit: 1 });
    this.onZoom = (range) => onZoom(range && scaled(range, this.unit));
  }

  draw(history, range) {
    const streams = [history.electrical, history.temperature, history.impedance].filter((s) => s.time.length);
    const end = Math.max(1, ...streams.map((s) => s.time.at(-1)));
    const span = range ?? [Math.min(end - 1, ...streams.map((s) => s.time[0])), end];
    const [unit, symbol] = span[1] > 4 * 3600 ? [3600, "h"] : span[1] > 300 ? [60, "min"] : [1, "s"];
    this.unit = unit;
    panels(history, unit).forEach(([title, yLabel, series], index) => {
      const chart = (this.charts[index] ??= new Chart(this.parent, index ? "" : "wide", this.onZoom));
      chart.show({ title, xLabel: `Time / ${symbol}`, yLabel, series, range: scaled(span, 1 / unit) });
      if (!range) chart.figure.hidden = !chart.series.length;
    });
  }

  // The axes must not move under a drag, so the page waits while there is one.
  get dragging() {
    return this.charts.some((chart) => chart.dragStart !== null);
  }
}
