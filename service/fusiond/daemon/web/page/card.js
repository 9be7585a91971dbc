// One group in full: its value, its chart or plan, its sensors and their changes of status.

import { draw } from "./chart.js";
import { copy, keep, put, tell } from "./dom.js";
import { positionPast, valuePast } from "./past.js";
import { drawPlan, showsRadius } from "./plan.js";
import { get } from "./requests.js";
import { buildRow, updateRow } from "./sensors.js";
import { estimate, lasting, moment, oldness, reading } from "./words.js";
import { Zoom } from "./zoom.js";

const DAY_LASTS = 60; // seconds for which a group's fetched day is shown, while no status changes
let showsDay = sessionStorage.getItem("span") === "day";

// A card is built again when this changes.
export const cardKey = (group) => [group.name, group.unit, !group.plan, group.sensors.map((sensor) => sensor.name)];

// `redraw` updates every card.
export function buildCard(group, faults, redraw) {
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

const ALARM_COLOURS = { pending: "late", firing: "faulty" };

function showBadges(holder, statuses, view) {
  const badges = keep(holder, statuses, ([name]) => name, () => copy("mark"));
  statuses.forEach(([name, known], i) => {
    const status = view.outage ? "unknown" : known;
    badges[i].dataset.state = ALARM_COLOURS[status] ?? status;
    if (badges[i].textContent !== `${name}: ${status}`) badges[i].textContent = `${name}: ${status}`;
  });
}

// The named states, learned parameters and derived quantities that the heading does not show.
function showValues(card, group) {
  const headed = group.state_name?.split(", ") ?? [];
  const values = group.available ? group.values.filter(({ name }) => !headed.includes(name)) : [];
  const holder = card.querySelector(".quantities");
  keep(holder, values, ({ name }) => name, () => copy("quantity")).forEach((item, i) => {
    const [value, margin] = estimate(values[i]);
    put(item, ".title", values[i].name);
    put(item, ".figure", value);
    put(item, ".margin", margin);
  });
  holder.hidden = !values.length;
}

function showMarks(card, group, view) {
  const [alarms, labels] = [Object.entries(group.alarms), Object.entries(group.labels)];
  const inputs = Object.entries(group.inputs).map(([name, status]) => [`input ${name}`, status]);
  showBadges(card.querySelector(".alarms"), alarms, view);
  showBadges(card.querySelector(".inputs"), inputs, view);
  card.querySelector(".inputs").hidden = !inputs.length;
  put(card, ".labels", labels.map(([name, text]) => `${name}=${text}`).join("  "));
  card.querySelector(".marks").hidden = !alarms.length && !labels.length;
}

export function updateCard(card, group, view) {
  const worker = view.role === "worker";
  const [value, margin] = estimate(group);
  const absence = group.available || worker ? "" : group.text;
  card.classList.toggle("old", group.old);
  tell(card, ".availability", group.old ? oldness(group, view.now) : absence).dataset.state = group.state;
  put(card, ".state", group.state_name ?? "");
  put(card, ".value", value);
  put(card, ".std", margin);
  showMarks(card, group, view);
  showValues(card, group);
  tell(card, ".warning", group.warnings.join("\n"));
  for (const part of card.querySelectorAll("canvas, .legend, .estimate, .changes")) part.hidden = worker;
  card.querySelectorAll(".sensors li").forEach((row, i) => updateRow(row, group.sensors[i], view.now));
  if (worker) return;
  if (view.outage !== "daemon") fetchDay(card, group, view);
  showPast(card, group, view);
}
