// The chosen group, the search and the list's page are in the address, so that links, Back and reloads keep them.

export function address() {
  const keys = new URLSearchParams(location.hash.slice(1));
  const page = Math.max(1, Math.min(1e6, parseInt(keys.get("page")) || 1));
  return { group: keys.get("group") ?? "", search: keys.get("search") ?? "", page };
}

// A link to the present address with some of its parts changed.
export function link(changes) {
  const { group, search, page } = { ...address(), ...changes };
  const parts = Object.entries({ group, search, page: page > 1 && page });
  return `#${new URLSearchParams(parts.filter(([, value]) => value))}`;
}
