// Requests to the daemon.

// The answer, or null if there is none.
export function get(route, query) {
  return fetch(`${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
}

export function setFault(group, sensor, fault) {
  const body = JSON.stringify({ group, sensor, fault });
  fetch("fault", { method: "POST", headers: { "Content-Type": "application/json" }, body });
}
