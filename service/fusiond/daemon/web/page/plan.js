// A position on a canvas: the floor with its anchors and the track, and a close-up of the error ellipse.

import { colour, multiples, prepare, roundStep, stretches } from "./chart.js";
import { rounded } from "./words.js";

const MARGIN = { left: 44, right: 8, top: 8, bottom: 22 };
const ELLIPSE = 2.448; // deviations that hold 95% of an error in two dimensions
const WIDER = 1.25; // a radius that exceeds the ellipse's own by this factor is drawn too
const BESIDE = 640; // pixels of width from which the close-up fits beside the floor
const CLOSE_UP = { beside: 270, below: 170 }; // its size in pixels
const FAR = 1e5; // pixels: a canvas fails to draw what lies much further out

// The group's track ends at its newest estimate, which is its position only while the group has one.
const present = ({ plan, position }) => (position.length ? plan.track.at(-1).slice(1) : null);

export const showsRadius = (group) => present(group) !== null && group.uncertainty > WIDER * group.plan.own_radius;

// A frame that shows `low` to `high` with one scale for both axes.
function fitted(box, low, high) {
  const scale = Math.min(box.width / (high[0] - low[0]), box.height / (high[1] - low[1]));
  const middle = [0, 1].map((axis) => (low[axis] + high[axis]) / 2);
  const near = (pixels) => Math.max(-FAR, Math.min(FAR, pixels));
  const half = [box.width / 2 / scale, box.height / 2 / scale];
  return {
    ...box,
    scale,
    low: middle.map((v, axis) => v - half[axis]),
    high: middle.map((v, axis) => v + half[axis]),
    x: (v) => box.left + box.width / 2 + near((v - middle[0]) * scale),
    y: (v) => box.top + box.height / 2 - near((v - middle[1]) * scale),
  };
}

// With anchors, a wild first fix must not shrink the floor, and nor must a vast radius: the close-up has that.
function floorFrame(box, { plan, uncertainty }, track) {
  const anchors = Object.values(plan.anchors);
  const trim = anchors.length ? Math.floor(track.length * 0.02) : 0;
  const ends = ["x", "y"].map((name, axis) => {
    const sorted = track.map((point) => point[name]).sort((a, b) => a - b);
    const values = anchors.map((place) => place[axis]);
    if (sorted.length) values.push(sorted[trim], sorted.at(-1 - trim), track.at(-1)[name]);
    return [Math.min(...values), Math.max(...values)];
  });
  const size = Math.max(...ends.map(([low, high]) => high - low));
  const pad = Math.max(0.1 * size, anchors.length && size ? 0 : 1.2 * uncertainty) || 1;
  return fitted(box, ends.map(([low]) => low - pad), ends.map(([, high]) => high + pad));
}

function segment(pen, ...points) {
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  pen.stroke();
}

function grid({ pen, paint }, frame) {
  const step = roundStep(Math.max(55 / frame.scale, Math.max(frame.width, frame.height) / 18 / frame.scale));
  const [right, bottom] = [frame.left + frame.width, frame.top + frame.height];
  pen.strokeStyle = paint("--rule");
  pen.fillStyle = paint("--faint");
  pen.textAlign = "center";
  for (const v of multiples(step, frame.low[0], frame.high[0])) {
    segment(pen, [frame.x(v), frame.top], [frame.x(v), bottom]);
    if (frame.x(v) > frame.left + 8 && frame.x(v) < right - 8) pen.fillText(rounded(v, step), frame.x(v), bottom + 12, 50);
  }
  pen.textAlign = "right";
  for (const v of multiples(step, frame.low[1], frame.high[1])) {
    segment(pen, [frame.left, frame.y(v)], [right, frame.y(v)]);
    pen.fillText(rounded(v, step), frame.left - 6, frame.y(v), MARGIN.left - 8);
  }
  pen.fillText("m", frame.left - 6, bottom + 12);
}

function within({ pen }, frame, drawing) {
  pen.save();
  pen.beginPath();
  pen.rect(frame.left, frame.top, frame.width, frame.height);
  pen.clip();
  drawing();
  pen.restore();
}

function dot(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}

// The recent estimates are a line, and the history's samples are dots. What rests on old readings is grey.
function drawTrack({ pen, paint }, frame, track) {
  pen.lineCap = "round";
  pen.globalAlpha = 0.55;
  const apart = track.map((point, i) => ({ ...point, linked: point.linked && track[i - 1]?.sampled === false }));
  for (const { old, points } of stretches(apart)) {
    const pixels = points.map(({ x, y }) => [frame.x(x), frame.y(y)]);
    pen.strokeStyle = paint(old ? "--faint" : "--fused");
    pen.lineWidth = points[0].sampled ? 4 : 2;
    segment(pen, [pixels[0][0] - 0.1, pixels[0][1]], ...pixels); // a single point shows too
  }
  pen.globalAlpha = pen.lineWidth = 1;
}

function target({ pen, paint }, frame, group) {
  const { truth, covariance } = group.plan;
  const here = present(group);
  if (!here) return;
  const [x, y] = [frame.x(here[0]), frame.y(here[1])];
  const ink = paint(group.old ? "--faint" : "--fused");
  const [[a, b], [, c]] = covariance;
  const axes = [1, -1].map((sign) => Math.max(0, (a + c) / 2 + sign * Math.hypot((a - c) / 2, b)));
  const [major, minor] = axes.map((variance) => Math.min(FAR, ELLIPSE * Math.sqrt(variance) * frame.scale));
  pen.beginPath();
  pen.ellipse(x, y, major, minor, -Math.atan2(2 * b, a - c) / 2, 0, 2 * Math.PI);
  pen.fillStyle = paint(group.old ? "--old-band" : "--band");
  pen.strokeStyle = ink;
  pen.fill();
  pen.stroke();
  pen.setLineDash([4, 3]);
  if (showsRadius(group)) {
    dot(pen, x, y, Math.min(FAR, group.uncertainty * frame.scale));
    pen.stroke();
  }
  pen.strokeStyle = paint("--ink");
  segment(pen, ...truth.map(([, east, north]) => [frame.x(east), frame.y(north)]));
  pen.setLineDash([]);
  if (truth.length) {
    dot(pen, frame.x(truth.at(-1)[1]), frame.y(truth.at(-1)[2]), 3);
    pen.stroke();
  }
  pen.fillStyle = ink;
  dot(pen, x, y, 3.5);
  pen.fill();
}

function trackAndTarget(surface, frame, group, track) {
  within(surface, frame, () => {
    drawTrack(surface, frame, track);
    target(surface, frame, group);
  });
}

function anchors({ pen, paint }, frame, group) {
  group.sensors.forEach(({ name, status }, index) => {
    if (!Object.hasOwn(group.plan.anchors, name)) return;
    const [x, y] = [frame.x(group.plan.anchors[name][0]), frame.y(group.plan.anchors[name][1])];
    const distrusted = ["stuck", "faulty"].includes(status);
    const absent = ["silent", "disabled"].includes(status);
    pen.fillStyle = pen.strokeStyle = colour(index);
    pen.lineWidth = 2;
    pen.beginPath();
    for (const [across, down] of [[0, -7], [7, 5], [-7, 5]]) pen.lineTo(x + across, y + down);
    pen.closePath();
    if (absent) pen.stroke();
    else pen.fill();
    if (distrusted) {
      pen.strokeStyle = paint("--bad");
      dot(pen, x, y, 11);
      pen.stroke();
      segment(pen, [x - 8, y + 8], [x + 8, y - 8]);
    }
    const lines = distrusted || absent ? [name, status] : [name];
    const half = Math.min(Math.max(...lines.map((text) => pen.measureText(text).width)), frame.width / 2) / 2;
    const middle = Math.max(frame.left + half, Math.min(frame.left + frame.width - half, x));
    const outward = y > frame.top + frame.height / 2 ? 1 : -1;
    pen.fillStyle = paint(distrusted ? "--bad" : "--ink");
    pen.textAlign = "center";
    lines.forEach((text, i) => pen.fillText(text, middle, y + (i ? -outward : outward) * 19, 2 * half));
  });
}

function closeUp(surface, box, group, track) {
  const { pen, paint } = surface;
  const here = present(group);
  // A round reach keeps the scale still while the radius breathes.
  const reach = roundStep(1.3 * Math.max(group.uncertainty, group.plan.own_radius, 1e-6));
  const frame = fitted(box, here.map((v) => v - reach), here.map((v) => v + reach));
  trackAndTarget(surface, frame, group, track);
  pen.lineWidth = 1;
  pen.strokeStyle = paint("--rule");
  pen.strokeRect(box.left, box.top, box.width, box.height);
  const [left, bottom, bar] = [box.left + 8, box.top + box.height - 8, roundStep(reach / 2)];
  pen.strokeStyle = pen.fillStyle = paint("--faint");
  pen.textAlign = "left";
  segment(pen, [left, bottom], [left + bar * frame.scale, bottom]);
  pen.fillText(`${rounded(bar, bar)} m`, left, bottom - 10);
  pen.fillText("close-up", left, box.top + 12);
}

// `track` is the part of the past to show. The dot and the ellipse are always those of the present position.
export function drawPlan(canvas, group, track) {
  const surface = prepare(canvas);
  const { pen, width, height } = surface;
  const inner = { ...MARGIN, width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
  const [floor, close] =
    width >= BESIDE
      ? [{ ...inner, width: inner.width - CLOSE_UP.beside - 16 }, { ...inner, left: width - CLOSE_UP.beside - 1, width: CLOSE_UP.beside }]
      : [{ ...inner, height: inner.height - CLOSE_UP.below - 6 }, { ...inner, top: height - CLOSE_UP.below - 1, height: CLOSE_UP.below }];
  if (present(group)) closeUp(surface, close, group, track);
  else {
    pen.textAlign = "center";
    pen.fillText("No position now", close.left + close.width / 2, close.top + close.height / 2);
  }
  if (!track.length && !Object.keys(group.plan.anchors).length) return;
  const frame = floorFrame(floor, group, track);
  grid(surface, frame);
  trackAndTarget(surface, frame, group, track);
  anchors(surface, frame, group);
}
