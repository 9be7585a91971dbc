// A group's past as one series: the history's samples, and after them the recent estimates in full.
//
// Every point has a time `t`, says whether it rests on `old` readings, and whether it is `linked` to the one before.

import { DEGREE } from "./words.js";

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
export function valuePast(group, day, view) {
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
export function positionPast(group, day, view) {
  const named = (plan, rows) => {
    const [east, north] = displacement(group.plan.origin, plan.origin);
    const old = new Set(plan.old);
    return rows.map(([t, x, y]) => ({ t, x: x + east, y: y + north, old: old.has(t) }));
  };
  const samples = day.plan ? named(day.plan, earlier(day.plan.track, group.plan.track, view.started)) : [];
  const points = joined(samples, named(group.plan, group.plan.track), group, day, view.started);
  return { points, recentStart: recentStart(points, group, day) };
}
