// One cell in detail: the headline, its readings, its section and its sweep.
"use strict";

const MOST_ALERTS = 3;

// A cell with no ends. The profile is the even quartic that has the estimate's core, mean and surface.
function drawProfile(estimate, ambient, slab) {
  $("section").className = slab ? "slab" : "";
  say("section-label", slab ? "Through the thickness" : "Cross-section, T(r)");
  const shares = Array.from({ length: 11 }, (_, i) => i / 10);
  $("scale").style.background = estimate ? `linear-gradient(to right, ${shares.map((share) => blend(HEAT, share))})` : "";
  if (!estimate) {
    $("section").style.background = "";
    return ["coldest", "hottest"].forEach((id) => say(id, ""));
  }
  const { core_degC: core, mean_degC: mean, surface_degC: surface } = estimate;
  const low = Math.floor(Math.min(core, surface, ambient ?? surface));
  const high = Math.max(Math.ceil(Math.max(core, surface, ambient ?? core)), low + 5);
  const quartic = slab ? 5 * core + 2.5 * surface - 7.5 * mean : 3 * (core + surface) - 6 * mean;
  const at = (r) => core + (surface - core - quartic) * r ** 2 + quartic * r ** 4;
  const colours = shares.map((r) => blend(HEAT, (at(r) - low) / (high - low)));
  $("section").style.background = slab ? `linear-gradient(to right, ${colours.slice(1).reverse()}, ${colours})` : `radial-gradient(closest-side, ${colours})`;
  say("coldest", `${low} °C`);
  say("hottest", `${high} °C`);
}

function showHeadline(cell) {
  const { now } = cell, { label, value, below } = headline(cell), reasons = doubts(now);
  say("core-label", label);
  say("core", value);
  say("band", below);
  say("doubts", reasons.join("\n"));
  $("doubts").hidden = !reasons.length;
  say("margin", marginText(now));
  $("margin").className = nearLimit(now) ? "near" : "";
  say("margin-from", marginSource(now));
  const waiting = now.time_s != null && !cell.ended && !estimated(now) ? "The estimate is waiting for impedance points." : "";
  say("note", now.estimator_off ? `No estimate: ${now.estimator_off}.` : waiting);
}

function showReadings(cell) {
  const { now, status } = cell;
  say("state", cell.state);
  say("step", status.following ? `Following ${status.following.join(", ")}. labrig cannot stop the current.` : stepText(cell));
  $("progress").hidden = status.progress == null;
  $("progress").value = status.progress ?? 0;
  say("elapsed", now.time_s == null ? "" : `${clock(now.time_s)} elapsed`);
  say("left", now.time_left_s == null || cell.ended ? "" : `about ${clock(now.time_left_s)} left`);
  say("current_A", show(now.current_A, "A", 2));
  say("voltage_V", show(now.voltage_V, "V", 3));
  say("soc", percent(now.soc));
  for (const place of [...THERMOCOUPLES, "ambient"]) {
    const id = `${place}_degC`;
    say(id, show(now[id], "°C"));
    $(id).className = now.doubted?.[place] ? "doubted" : "";
    $(id).parentElement.hidden = status[id] == null && !status.doubted?.[place];
  }
}

// `events` are the run's latest, oldest first. They stand in for `alerts` in a file that has none.
function showAlerts(cell, events) {
  const { now, status, message } = cell;
  const present = faults(now), elsewhere = [message, status.recalibrate, status.estimator_off, ...present].filter(Boolean);
  const told = (text) => elsewhere.some((other) => text.includes(other));
  const past = (status.alerts ?? events.filter(({ level }) => level !== "info")).filter((alert) => !told(alert.message));
  const rows = [
    ...present.map((text) => ["fault", cell.ended ? "at the end" : "now", "fault", text]),
    ...past.slice(-MOST_ALERTS).reverse().map((alert) => [alert.level, clock(alert.time_s), alert.level, alert.message]),
  ];
  $("alerts").hidden = !rows.length;
  fillTable($("alerts").firstElementChild, rows);
}

function showDetail(cell, events) {
  const { now, status, stale } = cell, hasEnds = status.estimate?.top_degC != null;
  showHeadline(cell);
  showReadings(cell);
  showAlerts(cell, events);
  $("disc").hidden = hasEnds || !status.estimate;
  $("field").hidden = !hasEnds || stale || !field.content;
  drawProfile(now.estimate?.settled ? now.estimate : null, now.ambient_degC, cell.about.shape === "slab");
  say("notes", cell.about.notes ?? "");
  $("notes").parentElement.hidden = !cell.about.notes;
  const health = Object.entries(status.instruments ?? {}).map(([kind, { ok, problem, identity }]) =>
    [ok ? "" : "fault", kind, stale ? "unknown" : ok ? "✓ OK" : "✗ FAULT", ok ? identity : problem]);
  $("instruments").parentElement.hidden = !health.length;
  fillTable($("instruments"), health);
}

const field = new Chart($("field"));
const approach = new Chart($("sweep-plots"));
const fits = [];

// Keeps the range that the viewer has zoomed to, for as long as the plot is the same one.
function showFigure(chart, figure) {
  chart.figure.hidden = !figure;
  if (figure) chart.show({ range: figure.title === chart.content?.title && chart.content.range, ...contentOf(figure) });
  else chart.content = null;
}

// `figures` come from the server, which does the fit.
function showSweep({ sweep, temperature, chamber }, figures, status) {
  $("sweep").hidden = !sweep.time.length && status.step?.type !== "calibration_sweep";
  if ($("sweep").hidden) return;
  say("sweep-text", figures.sweep?.text ?? "The first impedance points follow once the cell has settled.");
  const minutes = (stream) => scaled(stream.time, 1 / 60);
  const series = ["core", "surface", "ambient"].map((role, i) => trace(role, minutes(temperature), temperature[role], PALETTE[i], "thin"));
  series.push(trace("setpoint", minutes(chamber), chamber.setpoint, INK, "dots"));
  approach.show({ ...approach.content, title: "Approach to equilibrium", xLabel: "Time / min", yLabel: "Temperature / °C", series });
  const fitted = figures.sweep?.figures ?? [];
  while (fits.length < fitted.length) fits.push(new Chart($("sweep-plots")));
  fits.forEach((chart, i) => showFigure(chart, fitted[i]));
}
