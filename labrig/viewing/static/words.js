// A status in words. Text from the run is only ever set as textContent.
"use strict";

const ALARMS = ["tripped", "failed", "recovered"];
const GOING = ["running", "waiting"];
// Kelvin. A smaller margin to the limit is highlighted.
const NEAR_LIMIT = 5;
const THERMOCOUPLES = ["core", "surface", "top", "bottom"];

const $ = (id) => document.getElementById(id);
const show = (value, unit, digits = 1) => (value == null ? "--" : `${value.toFixed(digits).replace(/^-(?=[0.]*$)/, "")} ${unit}`);
const percent = (share) => show(share == null ? null : 100 * share, "%", 0);
const joined = (parts, between = " · ") => parts.filter(Boolean).join(between);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function clock(seconds) {
  const whole = Math.round(seconds), two = (n) => String(Math.floor(n) % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two(whole / 60)}:${two(whole)}`;
}

// `target` is an element or its id.
function say(target, text) {
  const node = typeof target === "string" ? $(target) : target;
  if (node.textContent !== text) node.textContent = text;
}

// Each row is its class, then its cells: texts, or buttons as { text, action }.
function fillTable(table, rows) {
  const text = JSON.stringify(rows);
  if (table.shown === text) return;
  table.shown = text;
  table.replaceChildren();
  for (const [className, ...cells] of rows) {
    const row = table.insertRow();
    row.className = className;
    for (const cell of cells) {
      if (cell?.action) element(row.insertCell(), "button", {}, cell.text).onclick = cell.action;
      else row.insertCell().textContent = cell;
    }
  }
}

// What the page shows of one channel. Readings that may be out of date are not shown at all.
function cellView(channel, lost) {
  const status = channel.status ?? {}, going = GOING.includes(channel.state), live = status.status === "running";
  const stale = going && (lost || Boolean(status.stale));
  // Between two files, and when the next could not begin, only the campaign knows the state.
  const between = { state: "waiting", message: channel.message || "for its next run" };
  const { state, message } = stale ? { state: "unknown" } : !going ? channel : live ? status : between;
  return { name: channel.name, about: channel.about ?? {}, status, now: stale ? {} : status, state, message, stale, over: !going, ended: !live };
}

const stepText = ({ status: { step }, ended }) =>
  (step ? `Step ${step.number} of ${step.of}: ${step.type.replaceAll("_", " ")} ${ended ? "" : step.detail}` : "");

// Rounded up, so that it never claims more than is known and never reads as zero.
const bandText = (kelvin) => (kelvin == null ? "" : `± ${show(Math.max(Math.ceil(10 * kelvin - 1e-9), 1) / 10, "K")} (95 %)`);

function estimated({ estimate }) {
  if (!estimate?.settled) return null;
  return estimate.top_degC == null
    ? { label: "Estimated core temperature", value: show(estimate.core_degC, "°C"), below: bandText(estimate.band_K) }
    : { label: "Estimated hottest point", value: show(estimate.hottest_degC, "°C"), below: bandText(estimate.hottest_band_K) };
}

function measured(now) {
  const places = THERMOCOUPLES.filter((place) => now[`${place}_degC`] != null && !now.doubted?.[place]);
  const [place] = places.sort((a, b) => now[`${b}_degC`] - now[`${a}_degC`]);
  return place && { label: `Measured ${place} temperature`, value: show(now[`${place}_degC`], "°C"), below: place === "core" ? "" : "The core may be warmer" };
}

// The one figure that a cell leads with: { label, value, below }.
function headline({ now, status, ended }) {
  const temperature = estimated(now) || measured(now);
  if (now.step?.type === "calibration_sweep") {
    return { label: "Calibration sweep", value: percent(now.step.progress), below: temperature ? `Cell at ${temperature.value}` : "" };
  }
  if (temperature) return { ...temperature, label: temperature.label + (ended && status.status ? " at the end" : "") };
  if (now.progress != null) return { label: "Progress", value: percent(now.progress), below: "" };
  return { label: "Estimated core temperature", value: "--", below: "" };
}

function marginText({ margin_K: margin, limit_degC: limit }) {
  return margin == null ? "" : `${show(Math.abs(margin), "K")} ${margin >= 0 ? "below" : "OVER"} the ${limit} °C limit`;
}

function marginSource({ margin_K: margin, limit_degC: limit, margin_from: source }) {
  return margin == null ? "" : `Measured from ${source || "the hottest reading or estimate"}: ${show(limit - margin, "°C").replace(" ", "\u00a0")}`;
}

const nearLimit = ({ margin_K: margin }) => margin != null && margin < NEAR_LIMIT;

// Why the headline's figure may be wrong.
function doubts({ estimate, recalibrate }) {
  return [
    estimate?.contradiction_K && `A thermocouple contradicts the estimate by ${show(Math.abs(estimate.contradiction_K), "K")}.`,
    recalibrate && capital(recalibrate),
    estimate?.settled && !estimate.in_range && "Outside the calibrated range.",
  ].filter(Boolean);
}

// What is broken now.
function faults({ instruments, doubted }) {
  return [
    ...Object.entries(instruments ?? {}).filter(([, { ok }]) => !ok).map(([kind, { problem }]) => `the ${kind}: ${problem}`),
    ...Object.entries(doubted ?? {}).map(([place, why]) => `the ${place} thermocouple ${why}`),
  ];
}
