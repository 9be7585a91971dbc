// Polls the daemon and keeps the page in step. Names come from users, so they are only ever set as text.

import { colour, draw } from "./chart.js";
import { drawPlan, showsRadius } from "./plan.js";
import { estimate, lasting, moment, rounded } from "./words.js";

const DAY = 86400;
const DAY_LASTS = 60; // seconds for which a group's fetched day is shown, while no status changes
const byId = (id) => document.getElementById(id);
const copy = (id) => byId(id).content.firstElementChild.cloneNode(true);
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("group");
let page = 0;
let showsDay = sessionStorage.getItem("span") === "day";
let timer;
let asked = 0;

function get(route, query) {
  return fetch(`${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) })
    .then((response) => response.json())
    .catch(() => null);
}

// Text that has not changed is left alone, so that it can be selected.
function put(parent, selector, text) {
  const element = parent.querySelector(selector);
  if (element.textContent !== String(text)) element.textContent = text;
  return element;
}

function badge(element, text, state = text) {
  element.textContent = text;
  element.dataset.state = state;
}

// Builds a list's children again only when `keys` differ from the last time.
function keep(list, keys, build) {
  const layout = JSON.stringify(keys);
  if (list.dataset.layout !== layout) list.replaceChildren(...build());
  list.dataset.layout = layout;
  return list.children;
}

function buildTile({ name }) {
  const tile = copy("tile");
  tile.href = `#${new URLSearchParams({ group: name })}`;
  tile.querySelector(".title").append(...name.split(/(?<=_)/).flatMap((part) => [part, document.createElement("wbr")]));
  return tile;
}

function showOverview(view) {
  byId("overview").hidden = view.total < 2;
  byId("all").hidden = chosen() === null;
  const trouble = `${view.troubled || "None"} of ${view.total} groups need${view.troubled > 1 ? "" : "s"} a look.`;
  put(document, "#summary", trouble + (view.more ? ` Search to find the ${view.more} that are not listed.` : ""));
  const tiles = keep(byId("tiles"), view.overview.map((g) => g.name), () => view.overview.map(buildTile));
  view.overview.forEach((group, i) => {
    const [value, margin] = estimate(group);
    tiles[i].dataset.state = group.state;
    tiles[i].ariaCurrent = group.name === chosen();
    put(tiles[i], ".figure", value).parentElement.hidden = view.role === "worker";
    put(tiles[i], ".margin", margin);
    put(tiles[i], ".standing", group.text);
  });
}

function buildRow(group, sensor, index, faults) {
  const row = copy("sensor");
  put(row, ".name", sensor.name);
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
  put(card, "h2", group.name);
  if (group.plan) {
    card.classList.add("position");
    card.querySelector("canvas").ariaLabel = "A plan with the anchors, the track and the 95% ellipse";
    put(card, ".line", "track");
    put(card, ".band", "95% ellipse");
    card.querySelector(".dots").hidden = true;
  }
  card.querySelector(".sensors").append(...group.sensors.map((sensor, i) => buildRow(group, sensor, i, faults)));
  for (const span of ["recent", "day"]) {
    card.querySelector(`.${span}`).onclick = () => {
      showsDay = span === "day";
      sessionStorage.setItem("span", span);
      refresh();
    };
  }
  return card;
}

function updateRow(row, sensor, now) {
  const rejected = Object.entries(sensor.rejected).map(([why, count]) => `, ${count} ${why.replace("_", " ")}`);
  const since = sensor.since === null ? "" : `Since ${moment(sensor.since, now)} (${lasting(now - sensor.since)}):`;
  row.dataset.state = sensor.status;
  put(row, ".status", sensor.status);
  put(row, ".reading", sensor.reading === null ? "no reading" : `${rounded(sensor.reading)} ${sensor.unit}`.replace(/ °(?= |$)/, "°"));
  put(row, ".age", sensor.age === null ? "" : `${lasting(sensor.age)} ago`);
  put(row, ".weight", sensor.weight === null ? "–" : `${Math.round(100 * sensor.weight)}%`);
  put(row, ".since", sensor.why && since);
  put(row, ".why", sensor.why).parentElement.hidden = !sensor.why;
  put(row, ".calibration", sensor.calibration);
  put(row, ".used", sensor.used);
  put(row, ".rejected", rejected.join(""));
  row.querySelector(".bar i").style.width = `${100 * Math.max(0, Math.min(1, sensor.weight ?? 0))}%`;
  const select = row.querySelector("select");
  if (document.activeElement !== select) select.value = sensor.fault ?? "";
}

function showChanges(card, { changes, now }) {
  const count = changes.length === 1 ? "1 change" : `${changes.length || "No"} changes`;
  put(card, "summary", `${count} of status in 24 hours`);
  keep(card.querySelector("ol"), [changes.length, changes[0]], () =>
    changes.map((change) => {
      const item = copy("change");
      item.dataset.state = change.status;
      put(item, "time", moment(change.t, now));
      put(item, ".what", `${change.sensor} is ${change.status}${change.reason && `: ${change.reason}`}`);
      return item;
    }),
  );
}

async function fetchDay(card, group, now) {
  const troubles = group.sensors.map((sensor) => (sensor.status === "late" ? "ok" : sensor.status));
  const version = JSON.stringify([Math.floor(now / DAY_LASTS), troubles]);
  if (card.dayVersion === version) return;
  card.dayVersion = version;
  const day = await get("day.json", { group: group.name });
  if (day) showChanges(card, (card.day = day));
  else card.dayVersion = null;
}

const gapOf = (group) => Math.max(5, 3 * group.period);

function series(group, day, now) {
  const common = { turn: group.turn, marks: day?.changes ?? [] };
  if (!showsDay || !day) {
    const readings = group.sensors.map((sensor) => sensor.points);
    return { ...common, points: group.points, readings, span: 20 * group.period, gap: gapOf(group) };
  }
  const newest = group.available && group.value !== null ? [[now, group.value, group.uncertainty, null]] : [];
  const points = [...day.points, ...newest];
  return { ...common, points, readings: day.readings, span: DAY, end: now, gap: 2.5 * day.spacing + DAY_LASTS };
}

function updateCard(card, group, view) {
  const worker = view.role === "worker";
  const [value, margin] = estimate(group);
  const availability = card.querySelector(".availability");
  badge(availability, group.text, group.state);
  availability.hidden = group.available || worker;
  put(card, ".state", group.state_name ?? "");
  put(card, ".value", value);
  put(card, ".std", margin);
  put(card, ".warning", group.warnings.join("\n")).hidden = !group.warnings.length;
  const hasTruth = group.plan ? group.plan.truth.length : group.points.some((point) => point[3] !== null);
  card.querySelector(".truth").hidden = showsDay || !hasTruth;
  card.querySelector(".radius").hidden = !(group.plan && showsRadius(group));
  card.querySelector(".recent").ariaPressed = !showsDay;
  card.querySelector(".day").ariaPressed = showsDay;
  for (const part of card.querySelectorAll("canvas, .legend, .estimate, .changes")) part.hidden = worker;
  card.querySelectorAll(".sensors li").forEach((row, i) => updateRow(row, group.sensors[i], view.now));
  if (worker) return;
  fetchDay(card, group, view.now);
  const canvas = card.querySelector("canvas");
  if (!group.plan) draw(canvas, series(group, card.day, view.now));
  else if (showsDay && card.day) drawPlan(canvas, { ...group, plan: card.day.plan }, 0);
  else drawPlan(canvas, group, gapOf(group));
}

function note(view) {
  if (view.faults.length) return "Simulated sensors. Break one, and watch the weights and the error bar.";
  if (view.role === "worker") return "This is a worker. The estimates are on its centre's page.";
  return view.groups.length ? "" : "No group matches.";
}

function show(view) {
  page = view.page;
  document.body.classList.toggle("with-faults", view.faults.length > 0);
  badge(byId("connection"), view.connected ? "connected" : "no broker", view.connected ? "ok" : "down");
  put(document, "#note", note(view));
  put(document, "#unready", view.unready ?? "").hidden = !(view.connected && view.unready);
  byId("paging").hidden = view.pages === 1 && !byId("search").value;
  put(document, "#position", `${page + 1} of ${view.pages}`);
  byId("previous").disabled = page === 0;
  byId("next").disabled = page + 1 === view.pages;
  showOverview(view);
  const names = view.groups.map((group) => [group.name, !group.plan, group.sensors.map((sensor) => sensor.name)]);
  const cards = keep(byId("groups"), names, () => view.groups.map((group) => buildCard(group, view.faults)));
  view.groups.forEach((group, i) => updateCard(cards[i], group, view));
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++asked;
  const view = await get("live.json", { search: byId("search").value, page, group: chosen() ?? "" });
  if (mine !== asked) return;
  const quick = view?.groups.some((group) => group.period < 1);
  timer = setTimeout(refresh, quick ? 250 : 1000);
  document.body.classList.toggle("stale", !view);
  if (view) show(view);
  else badge(byId("connection"), "fusiond does not answer", "down");
}

function turnTo(number) {
  page = number;
  return refresh();
}

byId("search").oninput = () => turnTo(0);
byId("previous").onclick = () => turnTo(page - 1);
byId("next").onclick = () => turnTo(page + 1);
window.onhashchange = () => turnTo(0).then(() => chosen() !== null && byId("groups").scrollIntoView());
document.onvisibilitychange = refresh;
refresh();
