// The campaign: every cell at a glance, and the queue.
"use strict";

const CARD_LINES = ["name", "state", "label", "value", "below", "margin", "source", "readings", "step", "trouble"];

// The cards are kept and only their texts change, so that no click falls between two of them.
// `told` is the message that the banner has already.
function showCells(cells, { chosen, told, choose }) {
  $("cells").hidden = cells.length < 2;
  const names = JSON.stringify(cells.map(({ name }) => name));
  if ($("cells").names !== names) {
    $("cells").names = names;
    $("cells").replaceChildren();
    for (const { name } of cells.length < 2 ? [] : cells) {
      const card = element($("cells"), "button");
      card.onclick = () => choose(name);
      for (const line of CARD_LINES) element(card, "span", { class: line });
    }
  }
  [...$("cells").children].forEach((card, index) => {
    const cell = cells[index], { now } = cell;
    const [trouble] = [cell.message !== told && cell.message, ...faults(now), ...doubts(now)].filter(Boolean);
    const texts = {
      ...headline(cell),
      name: joined([cell.name, cell.about.sample]),
      state: capital(cell.state),
      margin: marginText(now),
      source: nearLimit(now) ? marginSource(now) : "",
      readings: now.time_s == null ? "" : joined([show(now.current_A, "A", 2), show(now.voltage_V, "V", 3), percent(now.soc)]),
      step: stepText({ ...cell, ended: true }),
      trouble: trouble ?? "",
    };
    CARD_LINES.forEach((line, i) => say(card.children[i], texts[line]));
    card.querySelector(".margin").classList.toggle("near", nearLimit(now));
    card.className = `card ${cell.state}`;
    card.setAttribute("aria-pressed", String(cell.name === chosen));
  });
}

function campaignText({ run, of, time_left_s: left, status }, lost) {
  if (of < 2) return "";
  return joined([`Run ${run} of ${of}`, status === "running" && !lost && left != null && `about ${clock(left)} left in all`]);
}

// How a run ended, and cell by cell where they differ.
function queueState({ state, endings }, over) {
  if (state === "waiting") return over ? "not run" : "waiting";
  const kinds = new Set(Object.values(endings));
  if (state === "done" && kinds.size === 1) return [...kinds][0];
  return joined([state !== "done" && state, ...Object.entries(endings).map(([name, ending]) => `${name}: ${ending}`)], ", ");
}

// `shown` is the number of the run on the page, and `recorded` those that the chosen cell has.
function showQueue(campaign, { shown, recorded, view, remove }) {
  const over = campaign.status !== "running";
  $("queue").hidden = campaign.queue.length < 2 && !campaign.can_queue;
  $("queue-hint").hidden = !campaign.can_queue;
  fillTable($("queue-table"), campaign.queue.map(({ number, name, duration_s: seconds, state, endings }) => {
    let button = "";
    if (state === "waiting" && campaign.can_queue) button = { text: "Remove", action: () => remove(number, name) };
    else if (number !== shown && recorded.includes(number)) button = { text: "Show", action: () => view(number) };
    const words = queueState({ state, endings }, over);
    return [number === shown ? "shown" : "", String(number), name, words, state === "waiting" && seconds ? clock(seconds) : "", button];
  }));
}
