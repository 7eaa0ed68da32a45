// The list of flights, the selected flight, and the ranking of arming blockers. The server formats all three.

import { fetchJson } from "./api.js";
import { createElement, createFromTree, createLink, getElement, updateContent } from "./dom.js";
import { formatDateTime } from "./format.js";
import { getCurrentPage, getDroneUrl, getIntegerParameter, setParameters } from "./location.js";
import { isRestoringScrollPositions } from "./scroll-position.js";

const INITIAL_LIMIT = 8;
const LIMIT_INCREMENT = 50;
const MAX_LIMIT = 1000;
const MIN_REPORT_LIMIT = 20;
const COOLDOWN_MS = 1000;
const IDLE_REFRESH_MS = 5000;
const FINAL_ENDINGS = ["disarmed", "rebooted"];

let limit = INITIAL_LIMIT;
let requestGeneration = 0; // a response from an earlier generation is discarded
let refreshTimer = null;
let isBusy = false; // during a request and its cooldown
let isRefreshPending = false;
let finalFlightId = null; // the displayed flight, if it has ended and needs no refresh

/** Schedules a refresh. Requests are at least `COOLDOWN_MS` apart. */
export function requestFlightRefresh() {
  isRefreshPending = true;
  if (!isBusy) restartLoading();
}

/** Call after a navigation. */
export function resetFlights({ hasDroneChanged }) {
  limit = getIntegerParameter("flights", INITIAL_LIMIT, MAX_LIMIT);
  if (hasDroneChanged) {
    updateContent(getElement("flights").lastElementChild);
    updateContent(getElement("blockers").lastElementChild);
  }
  finalFlightId = null;
  updateContent(getElement("flight"));
  getElement("flight").hidden = !getCurrentPage().flightId;
  restartLoading();
}

function restartLoading() {
  requestGeneration += 1;
  clearTimeout(refreshTimer);
  loadFlights();
}

async function loadFlights() {
  const generation = requestGeneration;
  const page = getCurrentPage();
  isBusy = true;
  isRefreshPending = false;
  try {
    const listRequest = fetchJson("flight-list", { drone: page.droneId ?? "", limit });
    const [flightList] = await Promise.all([listRequest, loadSelectedFlight(page.flightId, generation)]);
    // Replacing an element between mousedown and mouseup would lose the click.
    if (getElement("flights").matches(":active")) isRefreshPending = true;
    else if (generation === requestGeneration) renderLists(flightList, page);
  } catch {
    if (generation === requestGeneration) renderFailure(); // the timer retries
  }
  if (generation === requestGeneration) refreshTimer = setTimeout(endCooldown, COOLDOWN_MS);
}

function endCooldown() {
  isBusy = false;
  refreshTimer = setTimeout(loadFlights, isRefreshPending ? 0 : IDLE_REFRESH_MS);
}

async function loadSelectedFlight(flightId, generation) {
  if (!flightId || flightId === finalFlightId) return;
  const response = await fetchJson(`strip/${flightId}`).catch((error) => ({ error }));
  if (generation !== requestGeneration) return;
  const panel = getElement("flight");
  const isFirstRender = !panel.hasChildNodes();
  const scrollTop = panel.querySelector(".event-list")?.scrollTop ?? 0;
  if (response.error) updateContent(panel, createElement("p", "empty", response.error.message));
  else updateContent(panel, createDownloadLink(flightId), createFlight(response.tree));
  panel.querySelector(".event-list")?.scrollTo(0, scrollTop);
  const isOutOfView = panel.offsetTop > innerHeight / 3;
  if (isFirstRender && isOutOfView && !isRestoringScrollPositions()) panel.scrollIntoView();
  if (FINAL_ENDINGS.includes(response.ending)) finalFlightId = flightId;
}

function createDownloadLink(flightId) {
  const link = createLink(`flights.html?flight=${flightId}`, "download", "Download its report");
  link.download = "";
  return link;
}

function createFlight(tree) {
  const article = createFromTree(tree);
  for (const time of article.querySelectorAll("time"))
    time.textContent = formatDateTime(Date.parse(time.dateTime) / 1000);
  return article;
}

function renderLists({ flights, total, blockers }, page) {
  const flightItems = flights.map((flight) => createFlightItem(flight, page));
  const moreButton = total > flights.length && limit < MAX_LIMIT ? createMoreButton() : null;
  updateContent(getElement("flights").lastElementChild, createList(flightItems, "No flight yet."), moreButton);

  const reportQuery = new URLSearchParams({ drone: page.droneId ?? "", limit: Math.max(limit, MIN_REPORT_LIMIT) });
  getElement("report").href = `flights.html?${reportQuery}`;
  getElement("report").hidden = flights.length === 0;

  const blockerItems = blockers.map((blocker) => createBlockerItem(blocker, page));
  updateContent(getElement("blockers").lastElementChild, createList(blockerItems, "Nothing so far."));
}

// A list that has been loaded for this drone stays. The event stream reports the cause.
function renderFailure() {
  for (const list of [getElement("flights").lastElementChild, getElement("blockers").lastElementChild]) {
    if (!list.hasChildNodes()) updateContent(list, createElement("p", "empty", "This list cannot be loaded now."));
  }
}

function createList(items, emptyText) {
  return items.length > 0 ? createElement("ol", "entries", ...items) : createElement("p", "empty", emptyText);
}

function createMoreButton() {
  const button = createElement("button", "more", "Show older");
  button.dataset.key = "more";
  button.addEventListener("click", () => {
    limit = Math.min(limit + LIMIT_INCREMENT, MAX_LIMIT);
    setParameters({ flights: limit });
    restartLoading();
  });
  return button;
}

function createFlightItem(flight, page) {
  const facts = [...flight.remarks];
  if (flight.failsafes.length > 0) facts.unshift(createElement("span", "bad", flight.failsafes.join(" · ")));
  else if (!flight.alarm) facts.unshift("No failsafe");
  const separatedFacts = facts.flatMap((fact, index) => (index === 0 ? [fact] : [" · ", fact]));
  const droneName = page.droneId ? null : createElement("b", "", `${flight.drone_id} `);
  const link = createLink(
    getDroneUrl(flight.drone_id, flight.flight_id),
    "entry",
    createElement("span", "", droneName, formatDateTime(flight.armed_at)),
    createElement("span", "", flight.duration),
    flight.alarm && createElement("span", "alarm-tag", flight.alarm),
    createElement("span", "hint", ...separatedFacts),
  );
  link.dataset.key = flight.flight_id;
  if (flight.flight_id === page.flightId) link.setAttribute("aria-current", "true");
  return createElement("li", "", link);
}

function createBlockerItem(blocker, page) {
  const bar = createElement("span", "duration-bar");
  bar.style.setProperty("--length", `${blocker.bar_percent}%`);
  const hint = [!page.droneId && blocker.drones, blocker.refusals].filter(Boolean).join(" · ");
  return createElement(
    "li",
    "entry",
    createElement("span", "message", blocker.reason),
    createElement("span", "", blocker.duration),
    bar,
    hint && createElement("span", "hint", hint),
  );
}
