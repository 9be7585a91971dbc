// A sensor's row in its group's card.

import { colour } from "./chart.js";
import { copy, put } from "./dom.js";
import { setFault } from "./requests.js";
import { lasting, moment, outcome, reading } from "./words.js";

export function buildRow(group, sensor, index, faults) {
  const row = copy("sensor");
  put(row, ".name", sensor.name);
  for (const mark of row.querySelectorAll(".swatch, .bar i")) mark.style.background = colour(index);
  const select = row.querySelector("select");
  select.ariaLabel = `Fault of ${sensor.name}`;
  select.append(new Option("healthy", ""), ...faults.map((fault) => new Option(fault)));
  select.onchange = () => setFault(group.name, sensor.name, select.value || null);
  return row;
}

export function updateRow(row, sensor, now) {
  const rejected = Object.entries(sensor.rejected).map(([why, count]) => `, ${count} ${outcome(why, count)}`);
  const since = sensor.since === null ? "" : `Since ${moment(sensor.since, now)} (${lasting(now - sensor.since)}):`;
  const unread = sensor.age === null ? "no reading" : "last heard";
  row.dataset.state = sensor.status;
  put(row, ".status", sensor.status);
  const values = sensor.place?.every(Number.isFinite) ? sensor.place : [sensor.reading];
  put(row, ".reading", sensor.reading === null ? unread : values.map((each) => reading(each, sensor)).join(", "));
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
