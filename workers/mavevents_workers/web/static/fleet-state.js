// The fleet as last received from the server, and the view of each drone. The server classifies the drones.
//
// A view has the fields of the drone's `summary` card, its other cards by name (see web/cards.py), `headline`, and
// `outage`. Only its `URGENT_CARDS` always arrive together; the others may be missing at first.

import { formatIdentifier } from "./format.js";

export const NO_VALUE = "–";

const cardsByDrone = new Map();
let config = { headline_labels: {}, alarms: [], levels: [] };
let droneIds = [];
let outage = null;
let serverClockOffsetS = 0;

export function setConfig(newConfig) {
  config = newConfig;
}

export function applyCard(card) {
  cardsByDrone.set(card.drone_id, { ...cardsByDrone.get(card.drone_id), ...card });
}

export function setDroneIds(newDroneIds) {
  droneIds = newDroneIds;
  for (const droneId of cardsByDrone.keys()) {
    if (!droneIds.includes(droneId)) cardsByDrone.delete(droneId);
  }
}

export function setServerTime(timestamp) {
  serverClockOffsetS = timestamp - Date.now() / 1000;
}

/** Returns Unix seconds by the server's clock, because a phone's clock may be wrong. */
export function getServerTime() {
  return Date.now() / 1000 + serverClockOffsetS;
}

/** `description` is null while the server and Redis are both reachable. */
export function setOutage(description) {
  outage = description;
}

export function getOutage() {
  return outage;
}

/** Returns the known headlines, the most urgent first. */
export function getHeadlines() {
  return Object.keys(config.headline_labels);
}

export function getHeadlineLabel(headline) {
  return config.headline_labels[headline] ?? formatIdentifier(headline);
}

/** Returns the types of alarms, the most severe first. */
export function getAlarmTypes() {
  return config.alarms;
}

/** The most severe level has the rank 0. */
export function getLevelRank(level) {
  return config.levels.indexOf(level);
}

/** Returns null for an unknown drone. */
export function getView(droneId) {
  if (!droneIds.includes(droneId)) return null;
  const { summary, ...otherCards } = cardsByDrone.get(droneId);
  const view = { ...otherCards, ...summary, headline: summary.alarm ?? summary.state, outage };
  return outage ? toOutageView(view) : view;
}

/** Returns all views, the most urgent first. */
export function getViews() {
  // `rank` predates an outage, which can add an alarm.
  const hasLiveAlarm = (view) => Boolean(view.alarm) && !view.replay;
  return droneIds.map(getView).sort((a, b) => hasLiveAlarm(b) - hasLiveAlarm(a) || a.rank - b.rank);
}

// During an outage nothing is current. So an alarm cannot clear, and a drone that was armed is unwatched.
function toOutageView(view) {
  const alarm = view.alarm ?? (view.armed ? "unwatched" : null);
  const isUnwatched = view.alarms.some(({ type, is_active: isActive }) => isActive && type === "unwatched");
  const outageAlarms = view.outage_alarm && !isUnwatched ? [view.outage_alarm] : [];
  return {
    ...view,
    alarm,
    alarms: [...view.alarms, ...outageAlarms],
    state: view.state === "lost" ? "lost" : "unknown",
    headline: alarm ?? "unknown",
    reasons: alarm ? [view.outage_reason, outage] : [],
    mode: NO_VALUE,
    mission: null,
    battery: NO_VALUE,
    is_battery_low: false,
    link: NO_VALUE,
    is_link_poor: false,
    ages: {},
    readings: {},
    vehicle: null,
    unmet_limits: [],
  };
}
