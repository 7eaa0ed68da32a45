// Keeps the scroll positions of the page and of the timeline in the URL.
//
// The content arrives after a navigation, so a position is applied again at each resize, until the operator interacts
// or `SETTLING_TIME_MS` after it was reached.

import { getElement } from "./dom.js";
import { getIntegerParameter, setParameters } from "./location.js";

const SAVE_DEBOUNCE_MS = 400; // Safari limits the rate of `history.replaceState`
const SETTLING_TIME_MS = 3000;
const MAX_POSITION_PX = 1e6;
const containers = { scroll: document.documentElement, timeline_scroll: getElement("scroller") }; // by parameter
let pendingPositions = null; // pairs of a container and a position, while they are being restored
let settlingTimer = null;
let saveTimer = null;

/** Call after a navigation. */
export function restoreScrollPositions() {
  clearTimeout(saveTimer);
  stopRestoring();
  const positions = Object.entries(containers).map(([name, container]) => [
    container,
    getIntegerParameter(name, 0, MAX_POSITION_PX),
  ]);
  for (const [container, position] of positions) container.scrollTop = position;
  if (positions.some(([, position]) => position > 0)) pendingPositions = positions;
  applyPendingPositions();
}

export function isRestoringScrollPositions() {
  return pendingPositions !== null;
}

function applyPendingPositions() {
  if (!pendingPositions) return;
  for (const [container, position] of pendingPositions) container.scrollTop = position;
  const isReached = pendingPositions.every(([container, position]) => Math.abs(container.scrollTop - position) < 2);
  if (isReached) settlingTimer ??= setTimeout(stopRestoring, SETTLING_TIME_MS);
}

function stopRestoring() {
  clearTimeout(settlingTimer);
  settlingTimer = null;
  pendingPositions = null;
}

function savePositions() {
  if (pendingPositions) return;
  const entries = Object.entries(containers).map(([name, { scrollTop }]) => [name, Math.round(scrollTop) || null]);
  setParameters(Object.fromEntries(entries));
}

function scheduleSave() {
  clearTimeout(saveTimer);
  saveTimer = setTimeout(savePositions, SAVE_DEBOUNCE_MS);
}

history.scrollRestoration = "manual";
for (const type of ["wheel", "pointerdown", "keydown"]) addEventListener(type, stopRestoring, { passive: true });
addEventListener("scroll", scheduleSave, { capture: true });
addEventListener("click", savePositions, { capture: true }); // before a link leaves this history entry
const resizeObserver = new ResizeObserver(applyPendingPositions);
for (const element of [document.body, getElement("rows")]) resizeObserver.observe(element);
