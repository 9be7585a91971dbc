// Polls the daemon and keeps the page in step.

import { address, link } from "./address.js";
import { buildCard, cardKey, updateCard } from "./card.js";
import { byId, keep, put, tell } from "./dom.js";
import { duringOutage } from "./outage.js";
import { showOverview } from "./overview.js";
import { get } from "./requests.js";
import { moment } from "./words.js";

const PATIENCE = 5; // seconds without an answer after which the page is no longer live
let newest = null; // the daemon's last answer
let answered = Date.now(); // the wall clock goes on while a phone sleeps
let failed = false;
let timer;
let asked = 0;

const silence = () => Math.max(0, Date.now() - answered) / 1000;
const unanswered = () => failed || silence() > PATIENCE;

function showConnection(text, warning) {
  put(document, "#connection", text).dataset.state = text === "connected" ? "ok" : "down";
  tell(document, "#unready", warning);
  document.title = text === "connected" ? "fusiond" : "fusiond (not live)";
}

function note(view) {
  if (view.faults.length) return "Simulated sensors. Break one, and watch the weights and the error bar.";
  return view.role === "worker" ? "This is a worker. The estimates are on its centre's page." : "";
}

function show(view) {
  document.body.classList.toggle("with-faults", view.faults.length > 0);
  put(document, "#note", note(view));
  showOverview(view);
  const cards = keep(byId("groups"), view.groups, cardKey, (group) => buildCard(group, view.faults, render));
  view.groups.forEach((group, i) => updateCard(cards[i], group, view));
}

function render() {
  if (unanswered()) {
    const from = newest ? ` These figures are from ${moment(newest.now, newest.now + silence())}.` : "";
    showConnection("fusiond does not answer", `Not live: fusiond does not answer.${from}`);
    if (newest) show(duringOutage(newest, "daemon", silence()));
  } else if (newest?.connected) {
    showConnection("connected", newest.unready ?? "");
    show(newest);
  } else if (newest) {
    showConnection("no broker", "Not live: fusiond is not connected to the broker, so no readings arrive.");
    show(duringOutage(newest, "broker", 0));
  }
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++asked;
  const { group, search, page } = address();
  const view = await get("live.json", { search, page: page - 1, group });
  if (mine !== asked) return;
  const quick = view?.groups.some(({ period }) => period < 1);
  timer = setTimeout(refresh, quick ? 250 : 1000);
  failed = !view;
  if (view) [newest, answered] = [{ ...view, chosen: group }, Date.now()];
  render();
}

// Changes the address without a new entry for the Back button.
function amend(changes) {
  history.replaceState(null, "", link(changes));
  refresh();
}

function turnPage(step) {
  const within = (page) => Math.max(1, Math.min(newest.pages, page));
  amend({ page: within(within(address().page) + step) });
}

async function followAddress() {
  byId("search").value = address().search;
  await refresh();
  if (address().group && byId("missing").hidden) byId("groups").scrollIntoView();
}

function checkSilence() {
  if (!document.hidden && unanswered()) render();
}

byId("search").oninput = ({ target }) => amend({ search: target.value, group: "", page: 1 });
byId("previous").onclick = () => turnPage(-1);
byId("next").onclick = () => turnPage(1);
byId("all").onclick = () => byId("summary").focus(); // the link is about to be hidden
window.onhashchange = followAddress;
document.onvisibilitychange = () => {
  checkSilence();
  refresh();
};
setInterval(checkSilence, 1000);
followAddress();
