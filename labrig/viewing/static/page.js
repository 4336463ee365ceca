// The live page: its connection, what the viewer has chosen, and the buttons.
"use strict";

const token = new URLSearchParams(location.search).get("token") ?? "";
const api = (route, query = {}) => `api/${route}?${new URLSearchParams({ ...query, token })}`;

const SILENCE_MS = 4000;
const CONSEQUENCES = {
  pause: "The current stops at once, and recording goes on.",
  resume: "Current will flow again.",
  stop: "The current stops, the chamber goes to its safe state, and the file is closed.",
};

let campaign = null;
let heard = performance.now();
// The status of an earlier run that the viewer has chosen, and the events of the run that is shown.
let earlier = null;
let events = [];
let zoom = null;
let lastSeconds = 0;
let drawn = { file: null, version: "" };

// The choice is kept in the address, so that it survives a reload.
const choice = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const numberOf = (file) => Number(/(?:^|[\\/])(\d+)-[^\\/]*$/.exec(file)?.[1] ?? 1);

// The channel that is shown in detail, with its `run` set to the file that is shown.
function chosenChannel() {
  const { channel: name, run: number } = choice();
  const channel = campaign.channels.find((each) => each.name === name) ?? campaign.channels[0];
  const run = channel.runs.find((file) => numberOf(file) === Number(number));
  if (!run || run === channel.run) return channel;
  const status = earlier?.run === run ? earlier : null;
  return { ...channel, run, status, state: status?.status ?? "loading", message: status?.message, isEarlier: true };
}

function showBanner(cells, over) {
  const several = cells.length > 1, words = ({ state, message }) => joined([state.toUpperCase(), message], ": ");
  const whole = { state: campaign.status, message: campaign.message };
  const alarmed = cells.filter(({ state }) => ALARMS.includes(state));
  const asOne = !several || cells.every(({ state }) => state === "paused");
  const shown = (over ? [whole] : asOne ? [cells[0]] : alarmed).filter(({ state }) => !["running", "unknown"].includes(state));
  $("banner").hidden = !shown.length;
  $("banner").className = `banner ${shown[0]?.state ?? ""}`;
  say("banner", shown.map((each) => joined([several && alarmed.includes(each) && `Cell ${each.name}`, words(each)], " ")).join("\n"));
  document.body.className = ALARMS.includes(shown[0]?.state) ? "alarm" : "";
  return shown[0]?.state;
}

function showButtons(cells, cell, over) {
  const following = Boolean(cell.status.following), several = cells.length > 1;
  for (const [suffix, those] of [["", cells], ["-cell", cells.filter(({ name }) => name === cell.name)]]) {
    const going = over ? [] : those.filter((each) => !each.over);
    $(`pause${suffix}`).disabled = going.every(({ state }) => state === "paused");
    $(`resume${suffix}`).disabled = !going.some(({ state }) => state === "paused");
    $(`stop${suffix}`).disabled = suffix ? !going.length : over;
  }
  for (const action of Object.keys(CONSEQUENCES)) {
    say(action, capital(action) + (several ? " all" : following ? " following" : ""));
    $(action).hidden = following && action !== "stop";
  }
  // It must not pass for an emergency stop.
  $("stop").className = following ? "" : "danger";
  $("close").hidden = !campaign.lingers;
}

function render() {
  const over = campaign !== null && campaign.status !== "running";
  const silent = (performance.now() - heard) / 1000, lost = !over && silent * 1000 > SILENCE_MS;
  const cells = campaign?.channels.map((channel) => cellView(channel, lost)) ?? [];
  $("link").hidden = !lost && !cells.some(({ stale }) => stale);
  say("link", lost ? `Connection lost ${clock(silent)} ago. Reconnecting.` : "Stale data: the run has stopped reporting.");
  if (!campaign) return;
  const channel = chosenChannel(), cell = cellView(channel, lost), { status, about } = cell;
  const name = status.name ?? campaign.queue.find(({ number }) => number === campaign.run)?.name ?? "labrig";
  const facts = [channel.cell, about.sample && `sample ${about.sample}`, about.operator && `operator ${about.operator}`];
  const speed = status.speed > 1 && `simulated, ${status.speed} × real time`, several = cells.length > 1;
  say("name", name);
  say("cell", joined([...(several ? [] : facts), speed]));
  say("campaign", campaignText(campaign, lost));
  $("chosen").hidden = !several;
  say("chosen-name", joined([`Cell ${cell.name}`, ...facts]));
  $("earlier").hidden = !channel.isEarlier;
  const alarm = showBanner(cells, over);
  showButtons(cells, cell, over);
  showCells(cells, { chosen: cell.name, told: over && campaign.message, choose: (chosen) => go({ channel: chosen }) });
  showDetail(cell, events);
  showQueue(campaign, {
    shown: channel.run && numberOf(channel.run),
    recorded: channel.runs.map(numberOf),
    view: (number) => go({ channel: channel.name, ...(number !== numberOf(channel.runs.at(-1)) && { run: number }) }),
    remove: (run, title) => ask(`Remove run ${run}, ${title}, from the queue?`, "Remove", api("remove", { run })),
  });
  document.title = `${alarm?.toUpperCase() ?? (several ? `${cells.length} cells` : $("core").textContent)} · ${name}`;
  if (channel.run !== drawn.file) {
    [drawn, events] = [{ file: channel.run, version: "" }, []];
    document.body.removeAttribute("data-drawn");
    chooseSpan(null, 0);
  }
}

function go(chosen) {
  history.replaceState(null, "", `#${new URLSearchParams(chosen)}`);
  render();
}

const plots = new RunPlots($("plots"), (range) => chooseSpan(range, range ? null : 0));

function chooseSpan(range, seconds) {
  [zoom, lastSeconds] = [range, seconds];
  for (const button of $("spans").querySelectorAll("button")) {
    button.setAttribute("aria-pressed", String(Number(button.dataset.seconds) === seconds));
  }
  refresh();
}

// Null if the server cannot give it now.
async function read(route, query) {
  try {
    const reply = await fetch(api(route, query));
    return reply.ok ? await reply.json() : null;
  } catch (error) {
    if (error instanceof TypeError) return null;
    throw error;
  }
}

// One request at a time, and each reply replaces the last, so the tab never grows.
async function refresh() {
  const channel = campaign && chosenChannel();
  if (refresh.busy || !channel?.run || plots.dragging) return;
  const version = JSON.stringify([channel.status?.updated, channel.status?.status, zoom, lastSeconds]);
  if (version === drawn.version) return;
  refresh.busy = true;
  try {
    // Each file is asked for by its number, since the next may begin while the reply is on its way.
    const which = { channel: channel.name, run: numberOf(channel.run) };
    const status = channel.status ?? (earlier = await read("status", which));
    if (!status) return;
    const end = status.time_s, range = zoom ?? (lastSeconds && end ? [Math.max(end - lastSeconds, 0), end] : null);
    const history = await read("history", { ...which, ...(range && { start: range[0], end: range[1] }) });
    if (!history) return;
    const figures = ((history.sweep.time.length || history.field.time.length) && (await read("figures", which))) || {};
    if (plots.dragging || channel.run !== drawn.file) return;
    const { time, level, message } = history.events;
    events = time.map((t, i) => ({ time_s: t, level: level[i], message: message[i] }));
    fillTable($("events"), events.map((event) => [event.level, clock(event.time_s), event.level, event.message]).reverse());
    showSweep(history, figures, status);
    showFigure(field, figures.section);
    plots.draw(history, range);
    drawn.version = version;
    document.body.dataset.drawn = "true";
    render();
  } finally {
    refresh.busy = false;
  }
}

function listen() {
  const source = new EventSource(api("campaign/stream"));
  source.onmessage = (event) => {
    const before = campaign;
    [campaign, heard] = [JSON.parse(event.data), performance.now()];
    render();
    if (before?.status !== campaign.status) refresh();
  };
  source.onerror = () => {
    source.close();
    // Once its server has gone, a finished page stays as it is.
    if (campaign === null || campaign.status === "running") setTimeout(listen, 1000);
    else campaign.lingers = false;
  };
}

function ask(question, verb, address) {
  say("question", question);
  say("yes", verb);
  $("yes").hidden = !address;
  $("confirm").returnValue = "";
  $("confirm").onclose = async () => {
    if ($("confirm").returnValue !== "yes") return;
    const reply = await fetch(address, { method: "POST" }).catch(() => null);
    if (!reply?.ok) ask(`That did NOT work: ${reply ? (await reply.json()).error : "there is no connection"}.`, "", null);
  };
  $("confirm").showModal();
}

for (const [action, consequence] of Object.entries(CONSEQUENCES)) {
  const verb = capital(action);
  $(action).onclick = () => {
    if (chosenChannel().status?.following) return ask("Stop following? The file is closed. The experiment and its current go on.", verb, api(action));
    const what = campaign.channels.length > 1 ? "every cell" : "the run";
    const rest = action === "stop" && campaign.run < campaign.of ? " No later run will start." : "";
    ask(`${verb} ${what}? ${consequence}${rest}`, verb, api(action));
  };
  $(`${action}-cell`).onclick = () => {
    const { name } = chosenChannel(), effect = action === "stop" ? "Its current stops and its file is closed. The other cells go on." : consequence;
    ask(`${verb} cell ${name}? ${effect}`, verb, api(action, { channel: name }));
  };
}
$("close").onclick = () => ask("End this page's server? The files stay, and labrig watch shows them again.", "End", api("close"));
$("latest").onclick = () => go({ channel: chosenChannel().name });
for (const button of $("spans").querySelectorAll("button")) {
  button.onclick = () => chooseSpan(null, Number(button.dataset.seconds));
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
