// The live page. Text from the run is only ever set as textContent.
"use strict";

const $ = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token") ?? "";
const api = (route, query = {}) => `api/${route}?${new URLSearchParams({ ...query, token })}`;

const SILENCE_MS = 4000;
const ALARMS = ["tripped", "failed", "recovered"];
const QUESTIONS = {
  pause: "Pause the run? The current stops at once, and recording goes on.",
  resume: "Resume the run? Current will flow again.",
  stop: "Stop the run? The current stops, the chamber goes to its safe state, and the file is closed.",
};

let status = null;
let heard = performance.now();
let zoom = null;
let lastSeconds = 0;
let drawn = "";

const show = (value, unit, digits = 1) => (value == null ? "--" : `${value.toFixed(digits).replace(/^-(?=[0.]*$)/, "")} ${unit}`);

function clock(seconds) {
  const whole = Math.round(seconds), two = (n) => String(Math.floor(n) % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two(whole / 60)}:${two(whole)}`;
}

function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

function fillTable(table, rows) {
  const text = JSON.stringify(rows);
  if (table.shown === text) return;
  table.shown = text;
  table.replaceChildren();
  for (const [className, ...cells] of rows) {
    const row = table.insertRow();
    row.className = className;
    for (const cell of cells) row.insertCell().textContent = cell;
  }
}

function drawSection(estimate, ambient) {
  const colour = (share) => {
    const place = Math.min(Math.max(share, 0), 1) * (HEAT.length - 1), index = Math.min(Math.floor(place), HEAT.length - 2);
    return `rgb(${HEAT[index].map((c, i) => Math.round(c + (HEAT[index + 1][i] - c) * (place - index)))})`;
  };
  const shares = Array.from({ length: 11 }, (_, i) => i / 10);
  $("scale").style.background = estimate ? `linear-gradient(to right, ${shares.map(colour)})` : "";
  if (!estimate) {
    $("section").style.background = "";
    return ["coldest", "hottest"].forEach((id) => say(id, ""));
  }
  const { core_degC: core, mean_degC: mean, surface_degC: surface } = estimate;
  const low = Math.floor(Math.min(core, surface, ambient ?? surface));
  const high = Math.max(Math.ceil(Math.max(core, surface, ambient ?? core)), low + 5);
  const quartic = 3 * (core + surface) - 6 * mean;
  const at = (r) => core + (surface - core - quartic) * r ** 2 + quartic * r ** 4;
  $("section").style.background = `radial-gradient(closest-side, ${shares.map((r) => colour((at(r) - low) / (high - low)))})`;
  say("coldest", `${low} °C`);
  say("hottest", `${high} °C`);
}

function showEstimate(now, over) {
  const estimate = now.estimate?.settled ? now.estimate : null;
  say("core-label", `Estimated core temperature${over ? " at the end" : ""}`);
  say("core", show(estimate?.core_degC, "°C"));
  say("band", estimate ? `± ${show(estimate.band_K, "K")} (95 %)` : "");
  const margin = now.margin_K;
  const side = margin >= 0 ? "below" : "OVER";
  say("margin", margin == null ? "" : `${show(Math.abs(margin), "K")} ${side} the ${now.limit_degC} °C limit`);
  $("margin").className = margin != null && margin < 5 ? "near" : "";
  const waiting = now.step && !over ? "Waiting for impedance points." : "";
  const range = estimate?.in_range ? "" : "Outside the calibrated range.";
  say("note", now.estimator_off ? `No estimate: ${now.estimator_off}.` : estimate ? range : waiting);
  drawSection(estimate, now.ambient_degC);
}

function render() {
  const over = status !== null && status.status !== "running";
  const silent = (performance.now() - heard) / 1000;
  const lost = !over && silent * 1000 > SILENCE_MS;
  const stale = lost || Boolean(status?.stale);
  $("link").hidden = !stale;
  say("link", lost ? `Connection lost ${clock(silent)} ago. Reconnecting.` : "Stale data: the run has stopped reporting.");
  if (!status) return;
  // Readings that may be out of date are not shown at all.
  const now = stale ? {} : status, step = status.step, state = stale ? "unknown" : status.state;
  say("name", status.name);
  say("cell", [status.cell, status.speed > 1 && `simulated, ${status.speed} × real time`].filter(Boolean).join(" · "));
  say("state", state);
  $("banner").hidden = stale || state === "running";
  $("banner").className = `banner ${state}`;
  say("banner", [state.toUpperCase(), status.message].filter(Boolean).join(": "));
  document.body.className = ALARMS.includes(state) ? "alarm" : "";
  showEstimate(now, over);
  document.title = `${state === "running" ? $("core").textContent : state.toUpperCase()} · ${status.name}`;
  say("step", step ? `Step ${step.number} of ${step.of}: ${step.type.replaceAll("_", " ")} ${over ? "" : step.detail}` : "");
  $("progress").value = status.progress ?? 0;
  say("elapsed", now.time_s == null ? "" : `${clock(now.time_s)} elapsed`);
  say("left", now.time_left_s == null ? "" : `about ${clock(now.time_left_s)} left`);
  say("current_A", show(now.current_A, "A", 2));
  say("voltage_V", show(now.voltage_V, "V", 3));
  say("soc", show(now.soc == null ? null : 100 * now.soc, "%", 0));
  for (const id of ["core_degC", "surface_degC", "ambient_degC"]) say(id, show(now[id], "°C"));
  $("pause").disabled = over || state === "paused";
  $("resume").disabled = over || state !== "paused";
  $("stop").disabled = over;
  fillTable($("instruments"), Object.entries(status.instruments ?? {}).map(([kind, { ok, problem, identity }]) =>
    [ok ? "" : "fault", kind, stale ? "unknown" : ok ? "✓ OK" : "✗ FAULT", ok ? identity : problem]));
}

const plots = new RunPlots($("plots"), (range) => choose(range, range ? null : 0));
const [approach, curve] = [new Chart($("sweep-plots")), new Chart($("sweep-plots"))];

function drawSweep(history) {
  const { sweep, temperature, chamber, frequency_Hz: frequency } = history;
  $("sweep").hidden = !sweep.time.length && status.step?.type !== "calibration_sweep";
  if ($("sweep").hidden) return;
  const minutes = (stream) => scaled(stream.time, 1 / 60);
  const series = ["core", "surface", "ambient"].map((role, i) => trace(role, minutes(temperature), temperature[role], PALETTE[i], "thin"));
  series.push(trace("setpoint", minutes(chamber), chamber.setpoint, INK, "dots"));
  approach.show({ ...approach.content, title: "Approach to equilibrium", xLabel: "Time / min", yLabel: "Temperature / °C", series });
  const points = [["never settled", INK, "crosses"], ["settled", CORE, "markers"]].map(([name, ...look], settled) => {
    const keep = (_, i) => sweep.settled[i] === settled && Math.abs(sweep.frequency[i] / frequency - 1) < 0.02;
    return trace(name, sweep.temperature.filter(keep), scaled(sweep.imag.filter(keep), -1e3), ...look);
  });
  curve.show({ ...curve.content, title: "Calibration curve", xLabel: "Temperature / °C", yLabel: "−Im Z / mΩ", series: points });
}

function choose(range, seconds) {
  [zoom, lastSeconds] = [range, seconds];
  for (const button of $("spans").querySelectorAll("button")) {
    button.setAttribute("aria-pressed", String(Number(button.dataset.seconds) === seconds));
  }
  drawn = "";
  refresh();
}

// One request at a time, and each reply replaces the last, so the tab never grows.
async function refresh() {
  const version = status && JSON.stringify([status.run, status.updated, status.status, zoom, lastSeconds]);
  if (refresh.busy || !status || version === drawn || plots.dragging) return;
  refresh.busy = true;
  try {
    const end = status.time_s;
    const range = zoom ?? (lastSeconds && end ? [Math.max(end - lastSeconds, 0), end] : null);
    const reply = await fetch(api("history", range ? { start: range[0], end: range[1] } : {}));
    if (!reply.ok) return;
    const history = await reply.json(), { time, level, message } = history.events;
    if (plots.dragging) return;
    fillTable($("events"), time.map((t, i) => [level[i], clock(t), level[i], message[i]]).reverse());
    drawSweep(history);
    plots.draw(history, range);
    drawn = version;
    document.body.dataset.drawn = "true";
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
  } finally {
    refresh.busy = false;
  }
}

function listen() {
  const source = new EventSource(api("stream"));
  source.onmessage = (event) => {
    const before = status;
    [status, heard] = [JSON.parse(event.data), performance.now()];
    render();
    if (before?.run !== status.run) choose(null, 0);
    else if (before.state !== status.state) refresh();
  };
  source.onerror = () => {
    source.close();
    // The server ends with the run. A finished page stays as it is.
    if (status === null || status.status === "running") setTimeout(listen, 1000);
  };
}

for (const [action, question] of Object.entries(QUESTIONS)) {
  $(action).onclick = () => {
    say("question", question);
    say("yes", $(action).textContent);
    $("yes").hidden = false;
    $("confirm").returnValue = "";
    $("confirm").onclose = async () => {
      if ($("confirm").returnValue !== "yes") return;
      const reply = await fetch(api(action), { method: "POST" }).catch(() => null);
      if (reply?.ok) return;
      say("question", `That did NOT work: ${reply ? (await reply.json()).error : "there is no connection"}.`);
      $("yes").hidden = true;
      $("confirm").returnValue = "";
      $("confirm").showModal();
    };
    $("confirm").showModal();
  };
}
for (const button of $("spans").querySelectorAll("button")) {
  button.onclick = () => choose(null, Number(button.dataset.seconds));
}
$("theme").onclick = () => {
  const root = document.documentElement.dataset;
  const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.theme = root.theme = dark ? "light" : "dark";
};
if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;

listen();
setInterval(render, 1000);
setInterval(() => document.hidden || refresh(), 1000);
