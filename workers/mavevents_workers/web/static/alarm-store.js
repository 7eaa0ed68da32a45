// Stores the two inputs of alarm-logic.js that belong to this browser: the acknowledged uids and the episodes.
// All tabs share them, and they outlast a reload.

import { listConditions, selectAlarms } from "./alarm-logic.js";
import { getAlarmTypes, getServerTime, getViews } from "./fleet-state.js";
import { loadValue, saveValue, watchValue } from "./storage.js";

const MAX_ACKNOWLEDGED_UIDS = 2000;
const UNWATCHED_DELAY_MS = 5000; // a worker restart or a reconnection takes less
const CHANGE_DELAY_MS = 2000; // by which a change can follow its condition
// By condition key: when its episode is due, or Infinity once this tab has begun or adopted it.
let dueTimesMs = new Map();
let changeListener = () => {};

/** Calls `listener` when an alarm is marked as seen, or another tab changes the store. */
export function watchAlarms(listener) {
  changeListener = listener;
  watchValue("acknowledged", listener);
  watchValue("episodes", listener);
}

/** Returns the result of `selectAlarms` for the current state. */
export function getAlarmEntries() {
  const state = { views: getViews(), episodes: loadValue("episodes") ?? [], alarmTypes: getAlarmTypes() };
  return selectAlarms(state, new Set(loadValue("acknowledged")));
}

export function markAsSeen(uids) {
  acknowledgeUids(uids);
  changeListener();
}

/** Call whenever the views may have changed, and at least every second. */
export function updateAlarmStore() {
  const views = getViews();
  const isFirstVisit = loadValue("acknowledged") === null;
  if (isFirstVisit) acknowledgeUids(listChangeUids(views, (alarm) => !alarm.is_active));
  updateEpisodes(views);
}

function listChangeUids(views, predicate) {
  return views.flatMap((view) => view.alarms.filter((alarm) => alarm.uid && predicate(alarm)).map(({ uid }) => uid));
}

// The uids that are still listed move to the end, so that the limit evicts only others.
function acknowledgeUids(newUids) {
  const oldUids = new Set(loadValue("acknowledged"));
  const listedUids = listChangeUids(getViews(), ({ uid }) => oldUids.has(uid));
  for (const uid of listedUids) oldUids.delete(uid);
  saveValue("acknowledged", [...oldUids, ...listedUids, ...newUids].slice(-MAX_ACKNOWLEDGED_UIDS));
}

// Keeps the latest episode of each drone and type.
function updateEpisodes(views) {
  const conditions = views.flatMap(listConditions);
  dueTimesMs = new Map(conditions.map((condition) => [condition.conditionKey, getDueTimeMs(condition)]));
  const storedEpisodes = loadValue("episodes") ?? [];
  let episodes = storedEpisodes
    .filter((episode) => views.some((view) => view.drone_id === episode.droneId))
    .map((episode) => ({ ...episode, is_active: episode.is_active && dueTimesMs.has(episode.conditionKey) }));
  for (const condition of conditions) {
    const { conditionKey, droneId, type } = condition;
    const hasEpisode = episodes.some((episode) => episode.is_active && episode.conditionKey === conditionKey);
    if (!hasEpisode && performance.now() < dueTimesMs.get(conditionKey)) continue;
    dueTimesMs.set(conditionKey, Infinity);
    if (hasEpisode) continue;
    const timestamp = getServerTime();
    episodes = episodes.filter((episode) => episode.droneId !== droneId || episode.type !== type);
    episodes.push({ ...condition, uid: `${conditionKey} ${timestamp}`, timestamp });
  }
  if (JSON.stringify(episodes) !== JSON.stringify(storedEpisodes)) saveValue("episodes", episodes);
}

function getDueTimeMs({ conditionKey, type }) {
  const delayMs = type === "unwatched" ? UNWATCHED_DELAY_MS : CHANGE_DELAY_MS;
  return dueTimesMs.get(conditionKey) ?? performance.now() + delayMs;
}
