// The entry point: dispatches the server's messages and handles navigation.
//
// While the connection is down, or the server has lost Redis, every drone's state is shown as unknown.

import { renderAlarmBar } from "./alarm-bar.js";
import { selectAudibleAlarms } from "./alarm-logic.js";
import { setAudibleAlarms } from "./alarm-output.js";
import { getAlarmEntries, markAsSeen, updateAlarmStore, watchAlarms } from "./alarm-store.js";
import { renderChecklist } from "./checklist.js";
import { Connection } from "./connection.js";
import { createElement, getElement, updateContent } from "./dom.js";
import { renderDrone } from "./drone.js";
import { applyCard, getOutage, setConfig, setDroneIds, setOutage, setServerTime } from "./fleet-state.js";
import { renderFleet } from "./fleet.js";
import { requestFlightRefresh, resetFlights } from "./flights.js";
import { getCurrentPage, inheritParameters } from "./location.js";
import { restoreScrollPositions } from "./scroll-position.js";
import { addLiveRows, applyUrlFilters, ensureHistoryLoaded, setDroneOptions } from "./timeline.js";

const OUTAGE_RENDER_INTERVAL_MS = 1000;
let outline = null; // see `build_fleet_outline` in web/cards.py
let selectedDroneId;

const connection = new Connection(
  { config: setConfig, card: applyCard, fleet: onFleet, timeline: onTimeline, busy: () => {}, outage: onOutage },
  onDisconnect,
);

function renderPage() {
  if (!outline && !getOutage()) return;
  const alarmEntries = getAlarmEntries();
  renderAlarmBar(alarmEntries);
  setAudibleAlarms(selectAudibleAlarms(alarmEntries));
  if (!outline) return;
  renderFleet(alarmEntries);
  renderChecklist(outline.checklist);
  if (selectedDroneId) renderDrone(selectedDroneId);
}

function refreshPage() {
  if (outline) updateAlarmStore();
  renderPage();
}

function renderWorkers({ worker_faults: faults, worker_warning: warning }) {
  const items = faults.map((text) => createElement("li", "down", text));
  if (items.length === 0) items.push(createElement("li", "", "All workers running"));
  updateContent(getElement("workers"), ...items);
  updateContent(getElement("outage"), warning);
  getElement("outage").hidden = !warning;
}

function applyServerState(message) {
  getElement("token-prompt").hidden = true;
  setServerTime(message.now);
  if (!message.outline) return;
  outline = message.outline;
  setDroneIds(outline.drone_ids);
}

function onFleet(message) {
  applyServerState(message);
  setOutage(null);
  refreshPage();
  renderWorkers(outline);
  setDroneOptions(outline.drone_ids);
  if (connection.cursor) ensureHistoryLoaded();
}

function onTimeline(rows) {
  addLiveRows(rows);
  if (rows.some((row) => row.view === "changes")) requestFlightRefresh();
  ensureHistoryLoaded();
}

function onOutage(message) {
  applyServerState(message);
  showOutage("The server has lost Redis", `(${message.error})`);
}

function onDisconnect({ isUnauthorized }) {
  getElement("token-prompt").hidden = !isUnauthorized;
  if (isUnauthorized) showOutage("The server requires its token", "");
  else showOutage("No connection to the server", "Trying again.");
}

function showOutage(headline, detail) {
  const banner = getElement("outage");
  const title = createElement("b", "", `${headline}.`);
  updateContent(banner, title, " Every drone's state is unknown. ", createElement("span", "", detail));
  banner.hidden = false;
  setOutage(headline);
  refreshPage();
  updateContent(getElement("workers"));
}

function showCurrentPage() {
  const { droneId, flightId } = getCurrentPage();
  const hasDroneChanged = droneId !== selectedDroneId;
  selectedDroneId = droneId;
  getElement("fleet").hidden = Boolean(droneId);
  getElement("drone").hidden = !droneId;
  applyUrlFilters();
  resetFlights({ hasDroneChanged });
  renderPage();
  restoreScrollPositions();
  if (flightId) getElement("flight").focus({ preventScroll: true });
}

// Navigating to a drone marks its alarms as seen. Loading the page does not, because a reload needs no operator.
function onHashChange(event) {
  const previousDroneId = selectedDroneId;
  inheritParameters(event.oldURL);
  showCurrentPage();
  const entry = getAlarmEntries().find(({ droneId }) => droneId === selectedDroneId);
  if (entry && selectedDroneId !== previousDroneId) markAsSeen(entry.uids);
}

// The fragment selects the page, so a link to the timeline must not change it.
function jumpToTimeline(event) {
  event.preventDefault();
  getElement("timeline").focus();
  getElement("timeline").scrollIntoView();
}

// No message arrives while the connection is down, but the delay of an unwatched alarm still elapses.
function refreshDuringOutage() {
  if (getOutage()) refreshPage();
}

for (const link of document.querySelectorAll('a[href="#timeline"]')) link.addEventListener("click", jumpToTimeline);
addEventListener("hashchange", onHashChange);
setInterval(refreshDuringOutage, OUTAGE_RENDER_INTERVAL_MS);
watchAlarms(renderPage);
showCurrentPage();
connection.open();
