// The fleet page: one row for each drone, with the alarms in a panel above the others, and the count of each state.

import { describeEndedAlarm } from "./alarm-bar.js";
import { arrangeChildren, createElement, createLink, getElement, preserveFocus, updateContent } from "./dom.js";
import { NO_VALUE, getHeadlineLabel, getHeadlines, getOutage, getViews } from "./fleet-state.js";
import { joinSentences } from "./format.js";
import { LastPosition } from "./last-position.js";
import { getCurrentPage, getDroneUrl } from "./location.js";
import { bindSeenButton } from "./seen-button.js";

const MIN_DENSE_DRONE_COUNT = 17;
const MAX_NAME_COLUMN_LENGTH = 20; // a longer name wraps, because any part of it may distinguish it
const rowsByDrone = new Map();

/** `alarmEntries` are those of alarm-logic.js. */
export function renderFleet(alarmEntries) {
  const views = getViews();
  const droneIds = views.map((view) => view.drone_id);
  for (const droneId of rowsByDrone.keys()) {
    if (!droneIds.includes(droneId)) rowsByDrone.delete(droneId);
  }
  const focusedRowLink = document.activeElement.closest(".row")?.firstElementChild;
  preserveFocus(getElement("fleet"), [focusedRowLink, getElement("home-link")], () => renderRows(views, alarmEntries));
  document.body.classList.toggle("dense", !getCurrentPage().droneId && views.length >= MIN_DENSE_DRONE_COUNT);
  const nameLength = Math.max(0, ...droneIds.map((droneId) => droneId.length));
  document.querySelector("main").style.setProperty("--name-length", Math.min(nameLength, MAX_NAME_COLUMN_LENGTH));
  renderStateCounts(views);
}

function renderRows(views, alarmEntries) {
  const entriesByDrone = new Map(alarmEntries.map((entry) => [entry.droneId, entry]));
  // Not the order of the entries, because a row would then move when it is marked as seen.
  const alarmViews = views.filter((view) => entriesByDrone.has(view.drone_id)).sort((a, b) => a.replay - b.replay);
  const alarmRows = alarmViews.map((view) => renderRow(view, entriesByDrone.get(view.drone_id)));
  const otherRows = views.filter((view) => !alarmViews.includes(view)).map((view) => renderRow(view, null));
  arrangeChildren(getElement("alarms"), alarmRows);
  arrangeChildren(getElement("drones"), otherRows);

  const isFleetEmpty = views.length === 0 && !getOutage();
  getElement("alarm-panel").hidden = alarmRows.length === 0;
  getElement("no-drones").hidden = !isFleetEmpty;
  getElement("drone-panel").hidden = otherRows.length === 0 && !isFleetEmpty;
}

function createRow(droneId) {
  const row = {
    link: createLink(getDroneUrl(droneId), ""),
    emergencySite: new LastPosition(),
    lastPosition: new LastPosition(),
    seenButton: createElement("button", "mark-seen", "Mark as seen"),
    unseenUids: [],
  };
  bindSeenButton(row.seenButton, () => row.unseenUids);
  row.footer = createElement("div", "row-footer", row.emergencySite.element, row.lastPosition.element, row.seenButton);
  row.element = createElement("li", "", row.link, row.footer);
  row.element.dataset.drone = droneId;
  return row;
}

// The label is visible only where the row has no column headings, such as on a phone.
function createCell(className, label, value, isLow) {
  const cell = createElement("span", className, createElement("span", "label", `${label} `), value ?? NO_VALUE);
  cell.classList.toggle("no-value", !value);
  cell.classList.toggle("low", Boolean(isLow));
  return cell;
}

// `alarmEntry` is null for a drone without an alarm.
function renderRow(view, alarmEntry) {
  const droneId = view.drone_id;
  if (!rowsByDrone.has(droneId)) rowsByDrone.set(droneId, createRow(droneId));
  const row = rowsByDrone.get(droneId);
  const { element, link } = row;
  const unseenAlarm = alarmEntry?.unseenAlarm;
  element.className = `row ${view.headline}`;
  element.classList.toggle("unseen", Boolean(unseenAlarm));
  element.classList.toggle("has-reasons", view.reasons.length > 0);
  element.classList.toggle("wrap-reason", view.has_signing_fault); // the remedy is at the end of the text

  const reasons = listDisplayedReasons(view);
  const reasonText = joinSentences([...reasons, view.ages.offline, view.mission, describeEndedAlarm(unseenAlarm)]);
  link.title = [droneId, ...view.reasons].join("\n");
  updateContent(
    link,
    createElement("b", "name", droneId),
    createElement("span", "verdict", getHeadlineLabel(view.headline)),
    createCell("mode", "Mode", view.mode),
    createCell("battery", "Battery", view.battery, view.is_battery_low),
    createCell("voltage", "Voltage", view.readings.voltage),
    createCell("gps", "GPS", view.readings.gps),
    createCell("link", "Link", view.link, view.is_link_poor),
    createElement("span", "reason", view.replay && createElement("span", "tag", "replay"), reasonText),
  );
  renderFooter(row, view, alarmEntry);
  return element;
}

// A drone that can arm shows the launch limit that it misses.
function listDisplayedReasons({ alarm, state, reasons, unmet_limits: unmetLimits = [] }) {
  if (alarm) return reasons;
  return (state === "ready" ? [...reasons, ...unmetLimits] : reasons).slice(0, 1);
}

// Once a crashed drone has no active alarm, its own position is omitted: it may have been carried away.
function renderFooter(row, view, alarmEntry) {
  const site = view.emergency_site;
  row.unseenUids = alarmEntry?.uids ?? [];
  row.footer.hidden = !alarmEntry && !site;
  if (row.footer.hidden) return;
  row.seenButton.hidden = row.unseenUids.length === 0;
  row.emergencySite.element.hidden = !site;
  if (site) row.emergencySite.render(site);
  row.lastPosition.element.hidden = Boolean(site) && !view.alarm;
  row.lastPosition.render(view.position, view.ages.position);
}

function renderStateCounts(views) {
  const counts = new Map(getHeadlines().map((headline) => [headline, 0]));
  for (const { headline, replay } of views) {
    if (!replay) counts.set(headline, (counts.get(headline) ?? 0) + 1);
  }
  const badges = [];
  for (const [headline, count] of counts) {
    const text = `${count} ${getHeadlineLabel(headline).toLowerCase()}`;
    if (count > 0) badges.push(createElement("span", `count ${headline}`, text));
  }
  updateContent(getElement("state-counts"), ...badges);
}
