// One group's estimate, its band and its readings on a canvas.

import { rounded } from "./words.js";

const COLOURS = ["#e8710a", "#0f9d8a", "#b04fc9", "#d6336c", "#7a9a01", "#1c9ad6", "#a9743c", "#7d8597"];
const MARGIN = { left: 62, right: 10, top: 20, bottom: 34 };
const INTERVALS = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 14400, 28800, 43200]; // seconds
const ARROW = 4; // half the width in pixels of the mark for a reading that is off the scale

export const colour = (index) => COLOURS[index % COLOURS.length];

// Wild readings and the wide first band must not flatten the estimate, so they may leave the frame.
function range({ points, readings }) {
  const bands = points.map((point) => point.margin).sort((a, b) => a - b);
  const typical = bands[Math.floor(bands.length * 0.75)];
  const values = points.map((point) => point.value);
  const [least, most] = [Math.min(...values) - typical, Math.max(...values) + typical];
  const reach = most - least || Math.abs(most) * 0.01 || 1;
  let [low, high] = [least, most];
  for (const [, v] of readings.flat()) {
    if (v >= least - 2 * reach && v <= most + 2 * reach) [low, high] = [Math.min(low, v), Math.max(high, v)];
  }
  const pad = (high - low || reach) * 0.05;
  return [low - pad, high + pad];
}

export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= rough);
}

export function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: 20 }, (_, i) => (first + i) * step).filter((value) => value <= high);
}

// What lies between `start` and `end`, and the points that a line leads to from there.
function visible(series) {
  const { points, readings, start, end } = series;
  const reaches = (point, next) => point.t >= start || (next?.linked && next.t > start);
  const begins = (point, before) => point.t <= end || (point.linked && before.t < end);
  // The newest readings may have come after the newest estimate's instant.
  const until = end < points.at(-1)?.t ? end : Infinity;
  return {
    ...series,
    points: points.filter((point, i) => reaches(point, points[i + 1]) && begins(point, points[i - 1])),
    readings: readings.map((own) => own.filter(([t]) => t >= start && t <= until).map(([t, v]) => [t, v, v])),
  };
}

// An angle is drawn within half a turn of its mean direction, so that north is not at both edges.
// A reading keeps its value as it was sent in its third place.
function unwrapped(series) {
  const { turn, points, readings } = series;
  const sum = (part) => points.reduce((total, { value }) => total + part((2 * Math.PI * value) / turn), 0);
  const middle = (Math.atan2(sum(Math.sin), sum(Math.cos)) * turn) / (2 * Math.PI);
  const near = (v) => (v === null ? null : v - turn * Math.round((v - middle) / turn));
  return {
    ...series,
    points: points.map((point, i) => ({
      ...point,
      value: near(point.value),
      truth: near(point.truth),
      linked: point.linked && i > 0 && Math.abs(near(point.value) - near(points[i - 1].value)) <= turn / 2,
    })),
    readings: readings.map((own) => own.map(([t, v, sent]) => [t, near(v), sent])),
  };
}

// Runs of linked points that are drawn alike. A step to or from an old estimate counts as old.
export function stretches(points) {
  const found = [];
  points.forEach((point, i) => {
    const before = point.linked && points[i - 1];
    const old = Boolean(point.old || before?.old);
    if (!before) found.push({ old, points: [point] });
    else if (found.at(-1).old === old) found.at(-1).points.push(point);
    else found.push({ old, points: [before, point] });
  });
  return found;
}

// How far along the time axis a pixel is, from 0 to 1.
export function shareOfTimeAxis(canvas, x) {
  return Math.max(0, Math.min(1, (x - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right)));
}

// Clears a canvas, at the screen's resolution.
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const paint = (name) => style.getPropertyValue(name);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  pen.fillStyle = paint("--faint");
  return { pen, paint, width, height };
}

function trace({ pen, x, y }, pairs) {
  pen.beginPath();
  for (const [t, v] of pairs) pen.lineTo(x(t), y(v));
}

function valueAxis(chart, { start, end, turn, unit }) {
  const { pen, paint, y, low, high } = chart;
  const step = roundStep((high - low) / 6);
  pen.strokeStyle = paint("--rule");
  pen.textAlign = "right";
  for (const v of multiples(step, low, high)) {
    trace(chart, [[start, v], [end, v]]);
    pen.stroke();
    pen.fillText(rounded(turn ? (v + turn) % turn : v, step), MARGIN.left - 8, y(v), MARGIN.left - 10);
  }
  pen.fillText(unit ?? "", MARGIN.left - 8, 7, MARGIN.left - 10);
}

function timeAxis({ pen, x, width, height }, { start, end }) {
  const rough = (end - start) / Math.max(3, (x(end) - x(start)) / 130);
  const interval = INTERVALS.find((s) => s >= rough);
  pen.textAlign = "center";
  const zone = -60 * new Date(end * 1000).getTimezoneOffset();
  const clock = { hourCycle: "h23", timeStyle: interval < 60 ? "medium" : "short" };
  for (const local of multiples(interval ?? 86400 * Math.ceil(rough / 86400), start + zone, end + zone)) {
    const t = local - zone;
    const when = new Date(t * 1000);
    const label = interval ? when.toLocaleTimeString([], clock) : when.toLocaleDateString();
    pen.fillText(label, Math.min(x(t), width - pen.measureText(label).width / 2), height - 10);
  }
}

// Arrowheads outside the frame, and for each sensor and side the reading that lies furthest out.
function markOffScale({ pen, x, y, low, high }, { readings, end }) {
  const found = [];
  readings.forEach((own, index) => {
    pen.fillStyle = colour(index);
    for (const above of [true, false]) {
      const outside = own.filter(([, v]) => (above ? v > high : v < low));
      if (!outside.length) continue;
      const [edge, out] = above ? [y(high), -1] : [y(low), 1];
      let free = -Infinity;
      for (const across of outside.map(([t]) => x(Math.min(t, end)))) {
        if (across < free) continue;
        free = across + 3 * ARROW;
        pen.beginPath();
        for (const [side, rise] of [[-ARROW, 3], [ARROW, 3], [0, 11]]) pen.lineTo(across + side, edge + out * rise);
        pen.fill();
      }
      const [, , value] = outside.reduce((a, b) => (b[1] > a[1] === above ? b : a));
      found.push({ index, above, value });
    }
  });
  return found;
}

function drawReadings({ pen, x, y, low, high }, { readings, start, end }) {
  pen.globalAlpha = 0.6;
  readings.forEach((own, index) => {
    pen.fillStyle = colour(index);
    const radius = own.length > (x(end) - x(start)) / 2 ? 1 : 2.2;
    for (const [t, v] of own.filter(([, v]) => v >= low && v <= high)) {
      pen.beginPath();
      pen.arc(x(t), y(v), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  });
  pen.globalAlpha = 1;
}

function drawBands(chart, lines) {
  const { pen, paint, x, y } = chart;
  for (const { old, points } of lines) {
    const edge = (sign) => points.map(({ t, value, margin }) => [t, value + sign * margin]);
    pen.fillStyle = paint(old ? "--old-band" : "--band");
    trace(chart, [...edge(1), ...edge(-1).reverse()]);
    const [{ t, value, margin }] = points;
    if (points.length === 1) pen.rect(x(t) - 3, y(value + margin), 6, y(value - margin) - y(value + margin));
    pen.fill();
  }
}

function drawEstimate(chart, lines) {
  const { pen, paint, x, y } = chart;
  pen.lineWidth = 2;
  pen.lineCap = "round";
  for (const { old, points } of lines) {
    pen.strokeStyle = paint(old ? "--faint" : "--fused");
    pen.setLineDash(old ? [1, 4] : []);
    trace(chart, points.map(({ t, value }) => [t, value]));
    if (points.length === 1) pen.arc(x(points[0].t), y(points[0].value), 1.5, 0, 2 * Math.PI);
    pen.stroke();
  }
}

// `whole` has the estimate's `points`, each sensor's `readings` as [time, value], the `marks` of changes of status,
// the `start` and the `end` to show, the `unit`, and an angle's `turn`. Returns what `markOffScale` has found.
export function draw(canvas, whole) {
  const series = whole.turn ? unwrapped(visible(whole)) : visible(whole);
  const { points, marks, start, end } = series;
  const { pen, paint, width, height } = prepare(canvas);
  const inner = { width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
  const x = (t) => MARGIN.left + ((t - start) / (end - start)) * (inner.width - 4);
  if (whole.points.length) timeAxis({ pen, x, width, height }, series);
  if (!points.length) {
    pen.textAlign = "center";
    pen.fillText(whole.points.length ? "No estimate in this time" : "No estimate yet", width / 2, height / 2);
    return [];
  }

  const [low, high] = range(series);
  const y = (v) => MARGIN.top + Math.max(-10, Math.min(10, (high - v) / (high - low))) * inner.height;
  const chart = { pen, paint, x, y, low, high };
  valueAxis(chart, series);
  const outside = markOffScale(chart, series);

  pen.beginPath();
  pen.rect(MARGIN.left - 4, MARGIN.top, inner.width + 4, inner.height);
  pen.clip();
  const lines = stretches(points);
  drawBands(chart, lines);
  for (const mark of marks) {
    pen.fillStyle = paint({ ok: "--good", learning: "--fused", silent: "--wait" }[mark.status] ?? "--bad");
    pen.fillRect(x(mark.t) - 1, MARGIN.top + inner.height - 12, 2, 12);
  }
  drawReadings(chart, series);
  drawEstimate(chart, lines);

  trace(chart, points.filter(({ truth }) => truth !== null).map(({ t, truth }) => [t, truth]));
  pen.strokeStyle = paint("--ink");
  pen.lineWidth = 1;
  pen.setLineDash([4, 3]);
  pen.stroke();
  return outside;
}
