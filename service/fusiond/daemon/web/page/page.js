// The page, but for its drawing and its words. Each part below uses only those above it.

import { colour, draw, shareOfTimeAxis } from "./chart.js";
import { drawPlan, showsRadius } from "./plan.js";
import { DEGREE, estimate, lasting, moment, oldness, outcome, reading } from "./words.js";

// ---- Changing the document. Names come from users, so they are only ever set as text.

const byId = (id) => document.getElementById(id);
const copy = (id) => byId(id).content.firstElementChild.cloneNode(true);

// Text that has not changed is left alone, so that it can be selected.
function put(parent, selector, text) {
  const element = parent.querySelector(selector);
  if (element.textContent !== String(text)) element.textContent = text;
  return element;
}

// Shows a text, or hides its element if the text is empty.
function tell(parent, selector, text) {
  const element = put(parent, selector, text);
  element.hidden = !text;
  return element;
}

// Gives a list one child for each item. A child whose key is still wanted is kept, with the keyboard's focus.
function keep(list, items, keyOf, build) {
  const known = new Map([...list.children].map((child) => [child.dataset.key, child]));
  const children = items.map((item) => {
    const key = JSON.stringify(keyOf(item));
    const child = known.get(key) ?? build(item);
    child.dataset.key = key;
    return child;
  });
  if (children.length !== list.children.length || children.some((child, i) => child !== list.children[i])) {
    const focused = document.activeElement;
    list.replaceChildren(...children);
    if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  }
  return children;
}

// ---- Requests to the daemon.

// The answer, or null if there is none.
function get(route, query) {
  return fetch(`${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
}

function setFault(group, sensor, fault) {
  const body = JSON.stringify({ group, sensor, fault });
  fetch("fault", { method: "POST", headers: { "Content-Type": "application/json" }, body });
}

// ---- The chosen group, the search and the list's page are in the address, so that links, Back and reloads keep them.

function address() {
  const keys = new URLSearchParams(location.hash.slice(1));
  const page = Math.max(1, Math.min(1e6, parseInt(keys.get("page")) || 1));
  return { group: keys.get("group") ?? "", search: keys.get("search") ?? "", page };
}

// A link to the present address with some of its parts changed.
function link(changes) {
  const { group, search, page } = { ...address(), ...changes };
  const parts = Object.entries({ group, search, page: page > 1 && page });
  return `#${new URLSearchParams(parts.filter(([, value]) => value))}`;
}

// ---- What can still be said while the daemon does not answer, or has no broker.

const LASTING = ["stuck", "faulty", "disabled"]; // statuses that do not depend on readings arriving now

// The view as it stands `elapsed` seconds after it was made. `outage` is "daemon" or "broker".
function duringOutage(view, outage, elapsed) {
  const old = (group) => ({ ...group, old: group.value !== null, state: "unknown", text: "not live" });
  const unheard = (sensor) => ({
    ...sensor,
    ...(LASTING.includes(sensor.status) ? {} : { status: "unknown", why: "", weight: null }),
    age: sensor.age === null ? null : sensor.age + elapsed,
  });
  return {
    ...view,
    outage,
    now: view.now + elapsed,
    overview: view.overview.map(old),
    groups: view.groups.map((group) => ({ ...old(group), sensors: group.sensors.map(unheard) })),
  };
}

// ---- The list of groups, with its search and its pages.

function buildTile({ name }) {
  const tile = copy("tile");
  tile.querySelector(".title").append(...name.split(/(?<=_)/).flatMap((part) => [part, document.createElement("wbr")]));
  return tile;
}

function updateTile(tile, group, view) {
  const [value, margin] = estimate(group);
  const standing = group.old ? [oldness(group, view.now), group.state === "faulty" && group.text] : [group.text];
  tile.href = link({ group: group.name });
  tile.dataset.state = group.state;
  tile.classList.toggle("old", group.old);
  tile.ariaCurrent = group.name === address().group;
  put(tile, ".figure", value).parentElement.hidden = view.role === "worker";
  put(tile, ".margin", margin);
  put(tile, ".standing", standing.filter(Boolean).join("; "));
}

function summary({ overview, troubled, total, more, outage }) {
  if (!overview.length) return "No group or sensor has such a name.";
  const trouble = `${troubled || "None"} of ${total} groups need${troubled > 1 ? "" : "s"} a look.`;
  const unlisted = more ? ` Search to find the ${more} that are not listed.` : "";
  return (outage ? "No group is live." : trouble) + unlisted;
}

function showPaging(view) {
  // It keeps its room, so that the search box does not move while one types.
  byId("pages").style.visibility = view.pages === 1 ? "hidden" : "";
  put(document, "#position", `${view.page + 1} of ${view.pages}`);
  // A button that was `disabled` would lose the keyboard's focus.
  byId("previous").ariaDisabled = view.page === 0;
  byId("next").ariaDisabled = view.page + 1 === view.pages;
}

function showOverview(view) {
  const { group, search } = address();
  const missing = view.chosen && !view.groups.some(({ name }) => name === view.chosen);
  tell(document, "#missing", missing ? `This fusiond process has no group named “${view.chosen}”.` : "");
  byId("overview").hidden = byId("paging").hidden = view.total < 2 && !search;
  byId("all").hidden = !group && !search;
  byId("all").href = link(search ? { group: "", search: "", page: 1 } : { group: "" });
  put(document, "#summary", summary(view));
  showPaging(view);
  const tiles = keep(byId("tiles"), view.overview, ({ name }) => name, buildTile);
  view.overview.forEach((each, i) => updateTile(tiles[i], each, view));
}

// ---- A sensor's row in its group's card.

function buildRow(group, sensor, index, faults) {
  const row = copy("sensor");
  put(row, ".name", sensor.name);
  for (const mark of row.querySelectorAll(".swatch, .bar i")) mark.style.background = colour(index);
  const select = row.querySelector("select");
  select.ariaLabel = `Fault of ${sensor.name}`;
  select.append(new Option("healthy", ""), ...faults.map((fault) => new Option(fault)));
  select.onchange = () => setFault(group.name, sensor.name, select.value || null);
  return row;
}

function updateRow(row, sensor, now) {
  const rejected = Object.entries(sensor.rejected).map(([why, count]) => `, ${count} ${outcome(why, count)}`);
  const since = sensor.since === null ? "" : `Since ${moment(sensor.since, now)} (${lasting(now - sensor.since)}):`;
  const unread = sensor.age === null ? "no reading" : "last heard";
  row.dataset.state = sensor.status;
  put(row, ".status", sensor.status);
  put(row, ".reading", sensor.reading === null ? unread : reading(sensor.reading, sensor));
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

// ---- A group's past as one series: the history's samples, and after them the recent estimates in full.
//
// Every point has a time `t`, says whether it rests on `old` readings, and whether it is `linked` to the one before.

const RECENT_SAMPLES = 10; // at least so many samples' time stands in for recent estimates that are missing

// The samples from before the recent estimates. A restart repeats some time, for which the samples are kept.
const earlier = (rows, recent, started) => rows.filter(([t]) => t < Math.max(started, recent[0]?.[0] ?? Infinity));

// No line crosses a time without estimates, or the start of the process.
function joined(samples, recent, group, day, started) {
  const all = [...samples, ...recent.filter(({ t }) => t > (samples.at(-1)?.t ?? -Infinity))];
  return all.map((point, i) => {
    const gap = i > samples.length ? Math.max(5, 3 * group.period) : 2 * day.spacing + 5;
    const restarted = i <= samples.length && all[i - 1]?.t < started && (i === samples.length || point.t >= started);
    return { ...point, sampled: i < samples.length, linked: i > 0 && point.t - all[i - 1].t <= gap && !restarted };
  });
}

// Where "Recent" begins. After a restart, or for a group that nobody was looking at, it reaches into the samples.
function recentStart(points, group, day) {
  const recent = points.filter((point) => !point.sampled);
  const reach = Math.max(group.capacity * group.period, RECENT_SAMPLES * day.spacing);
  const first = recent.length < group.capacity ? points.find(({ t }) => t >= points.at(-1).t - reach) : recent[0];
  return Math.min(first?.t ?? Infinity, recent[0]?.t ?? Infinity);
}

// The `points` of a value, with a `value`, a `margin` and perhaps the `truth`, and each sensor's `readings`.
function valuePast(group, day, view) {
  const present = group.available ? [[view.now, group.value, group.uncertainty, null, group.old]] : [];
  const recent = group.points.length ? group.points : present;
  const named = (rows) => rows.map(([t, value, margin, truth, old]) => ({ t, value, margin, truth, old }));
  const sampled = (rows) => earlier(rows ?? [], recent, view.started);
  const points = joined(named(sampled(day.points)), named(recent), group, day, view.started);
  const readings = group.sensors.map((sensor, i) => [...sampled(day.readings?.[i]), ...sensor.points]);
  return { points, readings, recentStart: recentStart(points, group, day) };
}

// The metres east and north from one [latitude, longitude] to another that is near it.
function displacement(from, to) {
  if (!from || !to) return [0, 0];
  const east = ((to[1] - from[1] + 540) % 360) - 180;
  return [east * DEGREE * Math.cos((from[0] * Math.PI) / 180), (to[0] - from[0]) * DEGREE];
}

// The `points` of a position, with `x` and `y`. A location's samples are moved to the present plan's origin.
function positionPast(group, day, view) {
  const named = (plan, rows) => {
    const [east, north] = displacement(group.plan.origin, plan.origin);
    const old = new Set(plan.old);
    return rows.map(([t, x, y]) => ({ t, x: x + east, y: y + north, old: old.has(t) }));
  };
  const samples = day.plan ? named(day.plan, earlier(day.plan.track, group.plan.track, view.started)) : [];
  const points = joined(samples, named(group.plan, group.plan.track), group, day, view.started);
  return { points, recentStart: recentStart(points, group, day) };
}

// ---- The stretch of time that a chart shows, and the buttons and the dragging that change it.

const LEAST_DRAG = 0.03; // of the time axis: a shorter drag is taken for a click

class Zoom {
  #wanted = null; // a `span` in seconds and its `end`, which is Infinity to follow the newest estimate
  #shown = null;

  constructor(card, redraw) {
    const change = (stretch) => () => {
      if (this.#shown) this.#wanted = stretch(this.#shown);
      redraw();
    };
    const scale = (factor) =>
      change(({ span, end, last }) => ({
        span: span * factor,
        end: end < last ? end + (span * (factor - 1)) / 2 : Infinity,
      }));
    const move = (share) => change(({ span, end }) => ({ span, end: end + share * span }));
    card.querySelector(".zoom-in").onclick = scale(0.5);
    card.querySelector(".zoom-out").onclick = scale(2);
    card.querySelector(".earlier").onclick = move(-0.5);
    card.querySelector(".later").onclick = move(0.5);
    onDrag(card.querySelector("canvas"), card.querySelector(".selection"), (from, to) =>
      change(({ span, end }) => ({ span: span * (to - from), end: end - span * (1 - to) }))(),
    );
  }

  get active() {
    return this.#wanted !== null;
  }

  reset() {
    this.#wanted = null;
  }

  // The start and the end to draw, when the points reach from `first` to `last`. Without a zoom it begins at `start`.
  stretch({ first, start, last, shortest }) {
    const wanted = this.#wanted ?? { span: last - start, end: Infinity };
    const span = Math.max(shortest, Math.min(wanted.span, last - first));
    const end = Math.min(last, Math.max(wanted.end, first + span));
    if (end === last) wanted.end = Infinity;
    this.#shown = { span, end, last };
    return [end - span, end];
  }
}

// Shows the `selection` during a drag, and then gives `choose` its two ends as shares of the time axis.
function onDrag(canvas, selection, choose) {
  let began = null;
  const ends = ({ offsetX }) => [Math.min(began, offsetX), Math.max(began, offsetX)];
  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    began = event.offsetX;
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (began === null) return;
    const [left, right] = ends(event).map((x) => Math.max(0, Math.min(canvas.clientWidth, x)));
    Object.assign(selection.style, { left: `${left}px`, width: `${right - left}px` });
    selection.hidden = false;
  };
  canvas.onpointerup = (event) => {
    if (began === null) return;
    const [from, to] = ends(event).map((x) => shareOfTimeAxis(canvas, x));
    if (to - from > LEAST_DRAG) choose(from, to);
  };
  canvas.onlostpointercapture = () => {
    began = null;
    selection.hidden = true;
  };
}

// ---- One group in full: its value, its chart or plan, its sensors and their changes of status.

const DAY_LASTS = 60; // seconds for which a group's fetched day is shown, while no status changes
let showsDay = sessionStorage.getItem("span") === "day";

// A card is built again when this changes.
const cardKey = (group) => [group.name, group.unit, !group.plan, group.sensors.map((sensor) => sensor.name)];

// `redraw` updates every card.
function buildCard(group, faults, redraw) {
  const card = copy("group");
  card.day = { changes: [], spacing: 0 };
  put(card, "h2", group.name);
  if (group.plan) {
    card.classList.add("position");
    card.querySelector("canvas").ariaLabel = "A plan with the anchors, the track and the 95% ellipse";
    put(card, ".line", "track");
    put(card, ".band", "95% ellipse");
    for (const part of card.querySelectorAll(".dots, .zoom")) part.hidden = true;
  } else card.zoom = new Zoom(card, redraw);
  card.querySelector(".sensors").append(...group.sensors.map((sensor, i) => buildRow(group, sensor, i, faults)));
  for (const span of ["recent", "day"]) {
    card.querySelector(`.${span}`).onclick = () => {
      showsDay = span === "day";
      sessionStorage.setItem("span", span);
      for (const each of card.parentElement.children) each.zoom?.reset();
      redraw();
    };
  }
  return card;
}

function showChanges(card, { changes, now }) {
  const count = changes.length === 1 ? "1 change" : `${changes.length || "No"} changes`;
  put(card, "summary", `${count} of status in 24 hours`);
  const items = keep(card.querySelector("ol"), changes, (change) => change, () => copy("change"));
  changes.forEach((change, i) => {
    items[i].dataset.state = change.status;
    put(items[i], "time", moment(change.t, now));
    put(items[i], ".what", `${change.sensor} is ${change.status}${change.reason && `: ${change.reason}`}`);
  });
}

async function fetchDay(card, group, view) {
  const troubles = group.sensors.map((sensor) => (sensor.status === "late" ? "ok" : sensor.status));
  const version = JSON.stringify([view.started, Math.floor(view.now / DAY_LASTS), troubles]);
  if (card.dayVersion === version) return;
  card.dayVersion = version;
  const day = await get("day.json", { group: group.name });
  if (card.dayVersion !== version) return;
  if (day) showChanges(card, (card.day = day));
  else card.dayVersion = null;
}

function offScale({ index, above, value }, group) {
  const sensor = group.sensors[index];
  const own = reading(value * sensor.to_own_unit.gain + sensor.to_own_unit.shift, sensor);
  return `${above ? "▲" : "▼"} ${sensor.name} went off the scale, ${above ? "up" : "down"} to ${own}.`;
}

// This and `showPlan` return the points that they have drawn, remarks on them, and the last estimate's time.
function showChart(card, group, view) {
  const canvas = card.querySelector("canvas");
  const { points, readings, recentStart } = valuePast(group, card.day, view);
  const [first, last] = [points[0]?.t ?? view.now, points.at(-1)?.t ?? view.now];
  const shortest = Math.max(2, Math.min(60, 20 * group.period));
  const [start, end] = card.zoom.stretch({ first, start: showsDay ? first : recentStart, last, shortest });
  const { turn, unit } = group;
  const outside = draw(canvas, { points, readings, marks: card.day.changes, start, end, turn, unit });
  const stretch = `${lasting(end - start)} up to ${moment(end, view.now)}`;
  canvas.ariaLabel = `The estimate, its 95% band and the readings, for ${stretch}`;
  return [points.filter(({ t }) => t >= start && t <= end), outside.map((each) => offScale(each, group)), last];
}

function showPlan(card, group, view) {
  const { points, recentStart } = positionPast(group, card.day, view);
  const track = points.filter(({ t }) => showsDay || t >= recentStart);
  drawPlan(card.querySelector("canvas"), group, track);
  return [track, [], track.at(-1)?.t];
}

function showPast(card, group, view) {
  const [points, remarks, last] = (group.plan ? showPlan : showChart)(card, group, view);
  if (!group.available && points.length) remarks.push(`The last estimate is from ${moment(last, view.now)}.`);
  tell(card, ".remarks", remarks.join(" "));
  const hasTruth = group.plan ? group.available && group.plan.truth.length : points.some(({ truth }) => truth !== null);
  card.querySelector(".truth").hidden = !hasTruth;
  card.querySelector(".on-old").hidden = !points.some((point) => point.old);
  card.querySelector(".radius").hidden = !(group.plan && showsRadius(group));
  card.querySelector(".recent").ariaPressed = !showsDay && !card.zoom?.active;
  card.querySelector(".day").ariaPressed = showsDay && !card.zoom?.active;
}

function updateCard(card, group, view) {
  const worker = view.role === "worker";
  const [value, margin] = estimate(group);
  const absence = group.available || worker ? "" : group.text;
  card.classList.toggle("old", group.old);
  tell(card, ".availability", group.old ? oldness(group, view.now) : absence).dataset.state = group.state;
  put(card, ".state", group.state_name ?? "");
  put(card, ".value", value);
  put(card, ".std", margin);
  tell(card, ".warning", group.warnings.join("\n"));
  for (const part of card.querySelectorAll("canvas, .legend, .estimate, .changes")) part.hidden = worker;
  card.querySelectorAll(".sensors li").forEach((row, i) => updateRow(row, group.sensors[i], view.now));
  if (worker) return;
  if (view.outage !== "daemon") fetchDay(card, group, view);
  showPast(card, group, view);
}

// ---- Polls the daemon and keeps the page in step.

const PATIENCE = 5; // seconds without an answer after which the page is no longer live
let newest = null; // the daemon's last answer
let answered = Date.now(); // the wall clock goes on while a phone sleeps
let failed = false;
let timer;
let asked = 0;

const silence = () => Math.max(0, Date.now() - answered) / 1000;
const unanswered = () => failed || silence() > PATIENCE;

function showConnection(text, warning) {
  put(document, "#connection", text).dataset.state = text === "connected" ? "ok" : "down";
  tell(document, "#unready", warning);
  document.title = text === "connected" ? "fusiond" : "fusiond (not live)";
}

function note(view) {
  if (view.faults.length) return "Simulated sensors. Break one, and watch the weights and the error bar.";
  return view.role === "worker" ? "This is a worker. The estimates are on its centre's page." : "";
}

function show(view) {
  document.body.classList.toggle("with-faults", view.faults.length > 0);
  put(document, "#note", note(view));
  showOverview(view);
  const cards = keep(byId("groups"), view.groups, cardKey, (group) => buildCard(group, view.faults, render));
  view.groups.forEach((group, i) => updateCard(cards[i], group, view));
}

function render() {
  if (unanswered()) {
    const from = newest ? ` These figures are from ${moment(newest.now, newest.now + silence())}.` : "";
    showConnection("fusiond does not answer", `Not live: fusiond does not answer.${from}`);
    if (newest) show(duringOutage(newest, "daemon", silence()));
  } else if (newest?.connected) {
    showConnection("connected", newest.unready ?? "");
    show(newest);
  } else if (newest) {
    showConnection("no broker", "Not live: fusiond is not connected to the broker, so no readings arrive.");
    show(duringOutage(newest, "broker", 0));
  }
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++asked;
  const { group, search, page } = address();
  const view = await get("live.json", { search, page: page - 1, group });
  if (mine !== asked) return;
  const quick = view?.groups.some(({ period }) => period < 1);
  timer = setTimeout(refresh, quick ? 250 : 1000);
  failed = !view;
  if (view) [newest, answered] = [{ ...view, chosen: group }, Date.now()];
  render();
}

// Changes the address without a new entry for the Back button.
function amend(changes) {
  history.replaceState(null, "", link(changes));
  refresh();
}

function turnPage(step) {
  const within = (page) => Math.max(1, Math.min(newest.pages, page));
  amend({ page: within(within(address().page) + step) });
}

async function followAddress() {
  byId("search").value = address().search;
  await refresh();
  if (address().group && byId("missing").hidden) byId("groups").scrollIntoView();
}

function checkSilence() {
  if (!document.hidden && unanswered()) render();
}

byId("search").oninput = ({ target }) => amend({ search: target.value, group: "", page: 1 });
byId("previous").onclick = () => turnPage(-1);
byId("next").onclick = () => turnPage(1);
byId("all").onclick = () => byId("summary").focus(); // the link is about to be hidden
window.onhashchange = followAddress;
document.onvisibilitychange = () => {
  checkSilence();
  refresh();
};
setInterval(checkSilence, 1000);
followAddress();
