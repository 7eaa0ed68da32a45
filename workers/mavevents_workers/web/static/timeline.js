// The timeline panel. web/rows.py defines a row.
//
// Rows are stored by key and sorted here, so the history and the live feed may overlap and arrive in any order.

import { fetchJson } from "./api.js";
import {
  arrangeChildren,
  createDisclosure,
  createElement,
  createHelp,
  createLevelTag,
  createLink,
  getElement,
  updateContent,
} from "./dom.js";
import { getLevelRank } from "./fleet-state.js";
import { formatDate, formatTime } from "./format.js";
import { getCurrentPage, getDroneUrl, getIntegerParameter, getParameter, setParameters } from "./location.js";

const PAGE_SIZE = 200;
const MAX_REQUEST_LIMIT = 1000;
const SEARCH_DEBOUNCE_MS = 150;
const LOADING_TEXT = "Loading…";
const filters = {
  view: getElement("filter-view"),
  drone: getElement("filter-drone"),
  level: getElement("filter-level"),
  text: getElement("filter-text"),
};
const dateHeadings = new Map();
let entriesByKey = new Map(); // each value is { row, element }; `element` is null for a row that is not shown
let rowLimit = 2 * PAGE_SIZE;
let olderCursor = null; // for the next page of history; null if there is none
let hasEvictedRows = false;
let requestGeneration = 0; // a response from an earlier generation is discarded
let isHistoryRequested = false;
let searchTimer = null;
let loadedFilters = null; // the filter values of the rows, as JSON
let emptyText = LOADING_TEXT;

export function addLiveRows(rows) {
  const relevantRows = rows.filter(matchesViewAndDrone);
  for (const row of relevantRows) addRow(row, row.marker || matchesLevelAndText(row));
  if (relevantRows.length > 0) renderRows();
}

/** Call once the live feed has a cursor, so that no row can fall between the history and the feed. */
export function ensureHistoryLoaded() {
  if (isHistoryRequested) return;
  isHistoryRequested = true;
  loadHistory({ limit: getRequestedRowCount() });
}

export function setDroneOptions(droneIds) {
  const selectedId = filters.drone.value;
  const optionIds = selectedId && !droneIds.includes(selectedId) ? [...droneIds, selectedId] : droneIds;
  const options = optionIds.map((droneId) => new Option(droneId, droneId));
  updateContent(filters.drone, new Option("All drones", ""), ...options);
  if (filters.drone.value !== selectedId) filters.drone.value = selectedId;
}

/** Sets the filters from the URL. Call after a navigation. */
export function applyUrlFilters() {
  clearTimeout(searchTimer);
  const droneId = getParameter("drone") ?? getDefaultFilters().drone;
  const hasOption = [...filters.drone.options].some((option) => option.value === droneId);
  if (!hasOption) filters.drone.add(new Option(droneId, droneId));
  for (const [name, defaultValue] of Object.entries(getDefaultFilters())) {
    filters[name].value = getParameter(name) ?? defaultValue;
    if (filters[name].selectedIndex < 0) filters[name].value = defaultValue;
  }
  if (JSON.stringify(getFilterValues()) !== loadedFilters) resetRows();
}

function getDefaultFilters() {
  return { view: "changes", drone: getCurrentPage().droneId ?? "", level: "", text: "" };
}

function getFilterValues() {
  return Object.fromEntries(Object.entries(filters).map(([name, input]) => [name, input.value]));
}

function getRequestedRowCount() {
  return getIntegerParameter("rows", PAGE_SIZE, MAX_REQUEST_LIMIT);
}

function matchesViewAndDrone(row) {
  const matchesView = row.view === "all" || row.view === filters.view.value;
  const matchesDrone = !row.drone_id || !filters.drone.value || row.drone_id === filters.drone.value;
  return matchesView && matchesDrone;
}

// `Query` in web/timeline.py applies the same rule to the history.
function matchesLevelAndText(row) {
  if (filters.level.value && getLevelRank(row.level) > getLevelRank(filters.level.value)) return false;
  const rowText = `${row.drone_id} ${row.level} ${row.text} ${row.keywords}`.toLowerCase();
  const words = filters.text.value.toLowerCase().split(/\s+/);
  return words.every((word) => rowText.includes(word));
}

function addRow(row, matchesFilters) {
  const existingRow = entriesByKey.get(row.key)?.row;
  if (existingRow && !existingRow.is_provisional) return;
  if (matchesFilters && !row.is_hidden) entriesByKey.set(row.key, { row, element: createRowElement(row) });
  else if (row.is_resolved) entriesByKey.set(row.key, { row, element: null });
}

function createRowElement(row) {
  const tag = row.marker ? createElement("span", "level level-marker", row.marker) : createLevelTag(row.level);
  const droneLink = row.drone_id && createLink(getDroneUrl(row.drone_id), "", row.drone_id);
  const header = createElement("p", "row-header", createElement("time", "", formatTime(row.timestamp)), droneLink, tag);
  const message = createElement("span", "message", row.text);
  const help = row.help && createHelp(row.help);
  const content = help ? createDisclosure(row.key, [message], help) : createElement("p", "", message);
  return createElement("li", row.marker ? "marker" : "", header, content);
}

// Changes are in stream order, which a step of the wall clock does not affect.
function compareByStreamOrder({ row: a }, { row: b }) {
  return b.order[0] - a.order[0] || b.order[1] - a.order[1];
}

// Events are in time order. Within 10 ms they are ordered by index, with markers before them.
function compareByTime(first, second) {
  const timeOrder = Math.round((second.row.timestamp - first.row.timestamp) * 100);
  const indexOrder = (second.row.index ?? -1) - (first.row.index ?? -1);
  return timeOrder || indexOrder || compareByStreamOrder(first, second);
}

function renderRows() {
  const compareEntries = filters.view.value === "changes" ? compareByStreamOrder : compareByTime;
  const visibleEntries = [...entriesByKey.values()].filter((entry) => entry.element).sort(compareEntries);
  const keptEntries = visibleEntries.slice(0, rowLimit);
  if (visibleEntries.length > rowLimit || entriesByKey.size > 10 * rowLimit) {
    entriesByKey = new Map(keptEntries.map((entry) => [entry.row.key, entry]));
    hasEvictedRows = true;
  }
  arrangeChildren(getElement("rows"), addDateHeadings(keptEntries));
  updateContent(getElement("no-rows"), emptyText);
  getElement("no-rows").hidden = keptEntries.length > 0;
  getElement("older").hidden = olderCursor === null && !hasEvictedRows;
}

function addDateHeadings(entries) {
  const elements = [];
  let previousDate = null;
  let headingCount = 0;
  for (const { row, element } of entries) {
    const date = formatDate(row.timestamp);
    if (date !== previousDate) {
      const key = `${headingCount} ${date}`; // a date can recur after a step of the clock
      if (!dateHeadings.has(key)) dateHeadings.set(key, createElement("li", "day", date));
      elements.push(dateHeadings.get(key));
      previousDate = date;
      headingCount += 1;
    }
    elements.push(element);
  }
  return elements;
}

async function loadHistory(pagingParameters) {
  const generation = requestGeneration;
  const response = await fetchJson("rows", { ...pagingParameters, ...getFilterValues() }).catch(() => null);
  if (generation !== requestGeneration) return;
  isHistoryRequested = response !== null; // after a failure, the next message of the event stream retries
  emptyText = response ? "Nothing to show." : "The timeline cannot be loaded now.";
  if (response) {
    olderCursor = response.older;
    hasEvictedRows = false;
    for (const row of response.rows) addRow(row, true);
  }
  renderRows();
}

function loadOlderRows() {
  const previousLimit = rowLimit;
  rowLimit += PAGE_SIZE;
  setParameters({ rows: getRequestedRowCount() + PAGE_SIZE });
  // After an eviction, `olderCursor` no longer adjoins the oldest row, so the history is read from its newest end.
  if (hasEvictedRows) loadHistory({ limit: Math.min(previousLimit + PAGE_SIZE, MAX_REQUEST_LIMIT) });
  else loadHistory({ limit: PAGE_SIZE, before: olderCursor });
}

function resetRows() {
  loadedFilters = JSON.stringify(getFilterValues());
  entriesByKey = new Map();
  rowLimit = getRequestedRowCount() + PAGE_SIZE;
  olderCursor = null;
  hasEvictedRows = false;
  requestGeneration += 1;
  if (isHistoryRequested) {
    emptyText = LOADING_TEXT;
    loadHistory({ limit: getRequestedRowCount() });
  }
  renderRows();
}

function applyFilterInputs() {
  const defaults = getDefaultFilters();
  const entries = Object.entries(getFilterValues()).map(([name, value]) => [
    name,
    value === defaults[name] ? null : value,
  ]);
  setParameters({ ...Object.fromEntries(entries), rows: null });
  resetRows();
}

function onFilterInput(event) {
  clearTimeout(searchTimer);
  if (event.target === filters.text) searchTimer = setTimeout(applyFilterInputs, SEARCH_DEBOUNCE_MS);
  else applyFilterInputs();
}

getElement("filters").addEventListener("submit", (event) => event.preventDefault());
getElement("filters").addEventListener("input", onFilterInput);
getElement("older").addEventListener("click", loadOlderRows);
