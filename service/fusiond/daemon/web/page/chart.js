// One group's estimate, its band and its readings on a canvas.

import { rounded } from "./words.js";

const COLOURS = ["#e8710a", "#0f9d8a", "#b04fc9", "#d6336c", "#7a9a01", "#1c9ad6", "#a9743c", "#7d8597"];
const MARGIN = { left: 62, right: 10, top: 10, bottom: 24 };

export const colour = (index) => COLOURS[index % COLOURS.length];

// Wild readings and the wide first band must not flatten the estimate, so they may leave the frame.
function range(group) {
  const bands = group.points.map((point) => point[2]).sort((a, b) => a - b);
  const typical = bands[Math.floor(bands.length * 0.75)];
  const values = group.points.map((point) => point[1]);
  let low = Math.min(...values) - typical;
  let high = Math.max(...values) + typical;
  const reach = high - low || Math.abs(high) * 0.01 || 1;
  const readings = group.readings.flat().map((point) => point[1]).sort((a, b) => a - b);
  if (readings.length) {
    const trim = Math.floor(readings.length * 0.02);
    low = Math.max(Math.min(low, readings[trim]), low - 2 * reach);
    high = Math.min(Math.max(high, readings.at(-1 - trim)), high + 2 * reach);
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

// An angle is drawn within half a turn of its mean direction, so that north is not at both edges.
function unwrapped(group) {
  const { turn } = group;
  const sum = (part) => group.points.reduce((total, point) => total + part((2 * Math.PI * point[1]) / turn), 0);
  const middle = (Math.atan2(sum(Math.sin), sum(Math.cos)) * turn) / (2 * Math.PI);
  const near = (v) => (v === null ? null : v - turn * Math.round((v - middle) / turn));
  return {
    ...group,
    points: group.points.map(([t, v, band, truth]) => [t, near(v), band, near(truth)]),
    readings: group.readings.map((points) => points.map(([t, v]) => [t, near(v)])),
  };
}

// No line crosses a time without estimates.
function stretches({ points, gap, turn }) {
  const found = [];
  points.forEach((point, i) => {
    const last = points[i - 1];
    if (!last || point[0] - last[0] > gap || (turn && Math.abs(point[1] - last[1]) > turn / 2)) found.push([]);
    found.at(-1).push(point);
  });
  return found;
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

// `series` has the estimate's `points` (time, value, uncertainty, truth), each sensor's `readings`, the `marks` of
// changes of status, the least `span` of time, its `end`, the `gap` that breaks a line, and an angle's `turn`.
export function draw(canvas, series) {
  const group = series.turn ? unwrapped(series) : series;
  const { pen, paint, width, height } = prepare(canvas);
  if (!group.points.length) {
    pen.textAlign = "center";
    pen.fillText("No estimate yet", width / 2, height / 2);
    return;
  }

  const end = group.end ?? group.points.at(-1)[0];
  const start = Math.min(group.points[0][0], end - group.span);
  const [low, high] = range(group);
  const inner = { width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
  const x = (t) => MARGIN.left + ((t - start) / (end - start)) * (inner.width - 4);
  const y = (v) => MARGIN.top + Math.max(-10, Math.min(10, (high - v) / (high - low))) * inner.height;
  const trace = (points) => {
    pen.beginPath();
    for (const [t, v] of points) pen.lineTo(x(t), y(v));
  };

  const step = roundStep((high - low) / 6);
  pen.strokeStyle = paint("--rule");
  pen.textAlign = "right";
  for (const v of multiples(step, low, high)) {
    trace([[start, v], [end, v]]);
    pen.stroke();
    pen.fillText(rounded(group.turn ? (v + group.turn) % group.turn : v, step), MARGIN.left - 8, y(v), MARGIN.left - 10);
  }
  const rough = (end - start) / Math.max(4, inner.width / 130);
  const interval = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 86400].find((s) => s >= rough);
  pen.textAlign = "center";
  const zone = -60 * new Date(end * 1000).getTimezoneOffset();
  const clock = { hourCycle: "h23", timeStyle: interval < 60 ? "medium" : "short" };
  for (const local of multiples(interval ?? 86400 * Math.ceil(rough / 86400), start + zone, end + zone)) {
    const t = local - zone;
    const when = new Date(t * 1000);
    const label = rough > 21600 ? when.toLocaleDateString() : when.toLocaleTimeString([], clock);
    if (x(t) < width - 30) pen.fillText(label, x(t), height - 10);
  }

  pen.beginPath();
  pen.rect(MARGIN.left, MARGIN.top, inner.width, inner.height);
  pen.clip();
  const lines = stretches(group);
  pen.fillStyle = paint("--band");
  for (const line of lines) {
    const edge = (sign) => line.map(([t, v, band]) => [t, v + sign * band]);
    trace([...edge(1), ...edge(-1).reverse()]);
    pen.fill();
  }
  for (const mark of group.marks) {
    pen.fillStyle = paint({ ok: "--good", learning: "--fused", silent: "--wait" }[mark.status] ?? "--bad");
    pen.fillRect(x(mark.t) - 1, MARGIN.top + inner.height - 12, 2, 12);
  }

  pen.globalAlpha = 0.6;
  group.readings.forEach((points, index) => {
    pen.fillStyle = colour(index);
    const radius = points.length > inner.width / 2 ? 1 : 2.2;
    for (const [t, v] of points) {
      pen.beginPath();
      pen.arc(x(t), y(Math.max(low, Math.min(high, v))), radius, 0, 2 * Math.PI);
      pen.fill();
    }
  });
  pen.globalAlpha = 1;

  pen.strokeStyle = paint("--fused");
  pen.lineWidth = 2;
  pen.lineCap = "round";
  for (const line of lines) {
    trace([[line[0][0] - (end - start) / 1e4, line[0][1]], ...line]); // a single point shows too
    pen.stroke();
  }

  trace(group.points.filter((point) => point[3] !== null).map((point) => [point[0], point[3]]));
  pen.strokeStyle = paint("--ink");
  pen.lineWidth = 1;
  pen.setLineDash([4, 3]);
  pen.stroke();
}
