// The list of groups, with its search and its pages.

import { address, link } from "./address.js";
import { byId, copy, keep, put, tell } from "./dom.js";
import { estimate, oldness } from "./words.js";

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
  if (!total) return "No group has been made yet. A template makes one with each device's first reading.";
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

export function showOverview(view) {
  const { group, search } = address();
  const missing = view.chosen && !view.groups.some(({ name }) => name === view.chosen);
  tell(document, "#missing", missing ? `This fusiond process has no group named “${view.chosen}”.` : "");
  byId("paging").hidden = view.total < 2 && !search;
  byId("overview").hidden = view.total === 1 && !search;
  byId("all").hidden = !group && !search;
  byId("all").href = link(search ? { group: "", search: "", page: 1 } : { group: "" });
  put(document, "#summary", summary(view));
  showPaging(view);
  const tiles = keep(byId("tiles"), view.overview, ({ name }) => name, buildTile);
  view.overview.forEach((each, i) => updateTile(tiles[i], each, view));
}
