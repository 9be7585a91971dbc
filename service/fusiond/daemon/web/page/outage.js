// What can still be said while the daemon does not answer, or has no broker.

const LASTING = ["stuck", "faulty", "disabled"]; // statuses that do not depend on readings arriving now

// The view as it stands `elapsed` seconds after it was made. `outage` is "daemon" or "broker".
export function duringOutage(view, outage, elapsed) {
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
