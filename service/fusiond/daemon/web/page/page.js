// Polls the daemon and keeps the page in step. Names come from users, so they are only ever set as text.

import { colour, draw, rounded } from "./chart.js";

const byId = (id) => document.getElementById(id);
const copy = (id) => byId(id).content.firstElementChild.cloneNode(true);
let page = 0;
let layout = "";
let timer;
let asked = 0;

function badge(element, text, state = text) {
  element.textContent = text;
  element.dataset.state = state;
}

function age(seconds) {
  if (seconds === null) return "never";
  if (seconds < 120) return `${Math.max(0, seconds).toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function buildRow(group, sensor, index, faults) {
  const row = copy("sensor");
  row.querySelector(".name").textContent = sensor.name;
  for (const mark of row.querySelectorAll(".swatch, .bar i")) mark.style.background = colour(index);
  const select = row.querySelector("select");
  select.ariaLabel = `Fault of ${sensor.name}`;
  select.append(new Option("healthy", ""), ...faults.map((fault) => new Option(fault)));
  select.onchange = () =>
    fetch("fault", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ group: group.name, sensor: sensor.name, fault: select.value || null }),
    });
  return row;
}

function buildCard(group, faults) {
  const card = copy("group");
  card.querySelector("h2").textContent = group.name;
  card.querySelector("tbody").append(...group.sensors.map((sensor, i) => buildRow(group, sensor, i, faults)));
  return card;
}

function updateRow(row, sensor) {
  const text = (selector, value) => (row.querySelector(selector).textContent = value);
  const rejected = Object.entries(sensor.rejected).map(([why, count]) => `${count} ${why.replace("_", " ")}`);
  badge(row.querySelector(".status"), sensor.status);
  text(".reading", rounded(sensor.reading));
  text(".age", age(sensor.age));
  text(".weight", sensor.weight === null ? "–" : `${Math.round(100 * sensor.weight)}%`);
  text(".used", sensor.used);
  text(".rejected", rejected.join(", ") || "–");
  row.querySelector(".bar i").style.width = `${100 * Math.max(0, Math.min(1, sensor.weight ?? 0))}%`;
  const select = row.querySelector("select");
  if (document.activeElement !== select) select.value = sensor.fault ?? "";
}

function updateCard(card, group, role) {
  const step = group.std / 10;
  const availability = card.querySelector(".availability");
  badge(availability, group.value === null ? "waiting for readings" : "all sensors silent", "late");
  availability.hidden = group.available || role === "worker";
  card.querySelector(".value").textContent = rounded(group.value, step);
  card.querySelector(".std").textContent =
    group.std === null ? "" : `± ${rounded(group.std, step)} ${group.unit ?? ""}`;
  card.querySelector(".truth").hidden = !group.points.some((point) => point[3] !== null);
  for (const part of card.querySelectorAll("canvas, .legend, .estimate")) part.hidden = role === "worker";
  card.querySelectorAll("tbody tr").forEach((row, i) => updateRow(row, group.sensors[i]));
  draw(card.querySelector("canvas"), group);
}

function note(view) {
  if (view.faults.length) return "Simulated sensors. Break one, and watch the weights and the band.";
  if (view.role === "worker") return "This is a worker. The estimates are on its centre's page.";
  return view.groups.length ? "" : "No group matches.";
}

function show(view) {
  const names = JSON.stringify(view.groups.map((group) => [group.name, group.sensors.map((s) => s.name)]));
  if (names !== layout) byId("groups").replaceChildren(...view.groups.map((g) => buildCard(g, view.faults)));
  layout = names;
  page = view.page;
  document.body.classList.toggle("with-faults", view.faults.length > 0);
  badge(byId("connection"), view.connected ? "connected" : "no broker", view.connected ? "ok" : "down");
  byId("note").textContent = note(view);
  byId("paging").hidden = view.pages === 1 && !byId("search").value;
  byId("position").textContent = `${page + 1} of ${view.pages}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page + 1 === view.pages;
  view.groups.forEach((group, i) => updateCard(byId("groups").children[i], group, view.role));
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++asked;
  const query = new URLSearchParams({ search: byId("search").value, page });
  const view = await fetch(`live.json?${query}`, { signal: AbortSignal.timeout(10000) })
    .then((response) => response.json())
    .catch(() => null);
  if (mine !== asked) return;
  const quick = view?.groups.some((group) => group.period < 1);
  timer = setTimeout(refresh, quick ? 250 : 1000);
  byId("groups").classList.toggle("stale", !view);
  if (view) show(view);
  else badge(byId("connection"), "fusiond does not answer", "down");
}

function turnTo(number) {
  page = number;
  refresh();
}

byId("search").oninput = () => turnTo(0);
byId("previous").onclick = () => turnTo(page - 1);
byId("next").onclick = () => turnTo(page + 1);
document.onvisibilitychange = refresh;
refresh();
