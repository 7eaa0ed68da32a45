// The sticky alarm bar and the document title. Both name the first of the entries of alarm-logic.js.

import { createElement, getElement, preserveFocus, updateContent } from "./dom.js";
import { getHeadlineLabel, getOutage, getView } from "./fleet-state.js";
import { formatDateTime, joinSentences } from "./format.js";
import { getCurrentPage, getDroneUrl } from "./location.js";
import { bindSeenButton } from "./seen-button.js";

let displayedUids = [];

/** Returns the text for an unseen alarm that has ended. Returns null for any other, and for null. */
export function describeEndedAlarm(alarm) {
  return alarm && !alarm.is_active ? `${alarm.text} (${formatDateTime(alarm.timestamp)})` : null;
}

export function renderAlarmBar(entries) {
  const [firstEntry, ...otherEntries] = entries;
  renderTitle(firstEntry, otherEntries.length);
  displayedUids = entries.flatMap((entry) => entry.uids);
  preserveFocus(getElement("banners"), [getElement("first-alarm"), getElement("home-link")], () => {
    getElement("alarm-bar").hidden = !firstEntry;
    if (!firstEntry) return;
    renderEntries(firstEntry, otherEntries);
    renderSeenButton(entries.filter((entry) => entry.unseenAlarm).length);
  });
}

function formatEntryTitle({ droneId, isReplay, alarm }) {
  const label = alarm.is_active ? getHeadlineLabel(alarm.type) : "Unseen alarm";
  return isReplay ? `Replay · ${label}: ${droneId}` : `${label}: ${droneId}`;
}

// The drone's reasons describe its most severe alarm, which may have been seen before a less severe one began.
function describeEntry({ droneId, alarm }) {
  const view = getView(droneId);
  const isMasked = view.alarm === "emergency" && alarm.type === "failsafe";
  return describeEndedAlarm(alarm) ?? joinSentences([isMasked && alarm.text, ...view.reasons]);
}

function renderTitle(firstEntry, otherCount) {
  const suffix = otherCount > 0 ? ` (+${otherCount})` : "";
  const headline = firstEntry && `⚠ ${formatEntryTitle(firstEntry)}${suffix}`;
  document.title = [headline, getOutage(), getCurrentPage().droneId, "Fleet board"].filter(Boolean).join(" · ");
  updateContent(getElement("announcer"), headline);
}

function renderEntries(firstEntry, otherEntries) {
  const bar = getElement("alarm-bar");
  bar.className = firstEntry.isReplay ? "replay" : firstEntry.alarm.type;
  bar.classList.toggle("unseen", firstEntry.alarm.isUnseen);
  const firstLink = getElement("first-alarm");
  firstLink.href = getDroneUrl(firstEntry.droneId);
  const title = createElement("b", "", formatEntryTitle(firstEntry));
  updateContent(firstLink, title, " ", createElement("span", "", describeEntry(firstEntry)));
  const otherTitles = otherEntries.map(formatEntryTitle).join(" · ");
  updateContent(getElement("other-alarms"), otherTitles && `${otherEntries.length} more · ${otherTitles}`);
}

function renderSeenButton(unseenCount) {
  const button = getElement("mark-all-seen");
  button.hidden = unseenCount === 0;
  updateContent(button, unseenCount > 1 ? `Mark ${unseenCount} as seen` : "Mark as seen");
}

// Other sticky elements and scroll targets are offset by the height of the banners.
function updateBannerHeight() {
  document.documentElement.style.setProperty("--banner-height", `${getElement("banners").offsetHeight}px`);
}

bindSeenButton(getElement("mark-all-seen"), () => displayedUids);
new ResizeObserver(updateBannerHeight).observe(getElement("banners"));
