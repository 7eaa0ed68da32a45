// Decides which alarms the page shows and sounds, and in which order. The functions are pure.
//
// - An alarm is identified by the `uid` of its change. web/alarms.py lists the active and the ended ones of each drone.
// - An active alarm without a change is identified by an episode: one occurrence of its condition in this browser.
//   It is shown at once, and becomes unseen when its episode begins.
// - An alarm is unseen until its uid is acknowledged. An ended alarm is shown only while it is unseen.
// - The order is: live before replayed, active before ended, unseen before seen, then by the severity of the type.

/**
 * Returns { droneId, isReplay, alarm, unseenAlarm, uids } for each drone that has an alarm, the most urgent first.
 * `alarm` is the drone's first alarm, `unseenAlarm` is its first unseen one or null, and `uids` acknowledge them all.
 *
 * `views` are those of fleet-state.js, and `alarmTypes` are ordered by severity. `acknowledgedUids` is a Set.
 */
export function selectAlarms({ views, episodes, alarmTypes }, acknowledgedUids) {
  function compareAlarms(a, b) {
    const statusOrder = a.isReplay - b.isReplay || b.is_active - a.is_active || b.isUnseen - a.isUnseen;
    return statusOrder || alarmTypes.indexOf(a.type) - alarmTypes.indexOf(b.type);
  }

  const entries = [];
  for (const view of views) {
    const alarms = listAlarms(view, episodes)
      .map((alarm) => ({ ...alarm, isUnseen: alarm.uid !== null && !acknowledgedUids.has(alarm.uid) }))
      .filter((alarm) => alarm.is_active || alarm.isUnseen)
      .sort(compareAlarms);
    if (alarms.length === 0) continue;
    const unseenAlarms = alarms.filter((alarm) => alarm.isUnseen);
    entries.push({
      droneId: view.drone_id,
      isReplay: view.replay,
      alarm: alarms[0],
      unseenAlarm: unseenAlarms[0] ?? null,
      uids: unseenAlarms.map((alarm) => alarm.uid),
    });
  }
  return entries.sort((a, b) => compareAlarms(a.alarm, b.alarm));
}

/** Returns the unseen alarms that sound, speak and notify. A replay is silent while any live alarm is shown. */
export function selectAudibleAlarms(entries) {
  const liveEntries = entries.filter((entry) => !entry.isReplay);
  const audibleEntries = liveEntries.length > 0 ? liveEntries : entries;
  return audibleEntries.map((entry) => entry.unseenAlarm).filter(Boolean);
}

/** Returns the active alarms of `view` that have no change. Each has a `conditionKey`, which its episodes share. */
export function listConditions(view) {
  const conditions = view.alarms.filter((alarm) => alarm.uid === null);
  const flightId = view.flight_id ?? "";
  return conditions.map((alarm) => ({
    ...alarm,
    droneId: view.drone_id,
    // An emergency outlasts its flight.
    conditionKey: `${view.drone_id} ${alarm.type} ${alarm.type === "emergency" ? "" : flightId}`,
  }));
}

function listAlarms(view, episodes) {
  const droneEpisodes = episodes.filter((episode) => episode.droneId === view.drone_id);
  const conditions = listConditions(view);
  const openEpisodes = droneEpisodes.filter((episode) => episode.is_active);
  const episodesByKey = new Map(openEpisodes.map((episode) => [episode.conditionKey, episode]));
  const activeAlarms = conditions.map((condition) => episodesByKey.get(condition.conditionKey) ?? condition);
  const endedEpisodes = droneEpisodes.filter((episode) => !activeAlarms.includes(episode));
  const alarms = [
    ...view.alarms.filter((alarm) => alarm.uid !== null),
    ...activeAlarms,
    ...endedEpisodes.map((episode) => ({ ...episode, is_active: false })),
  ];
  return alarms.map((alarm) => ({ ...alarm, droneId: view.drone_id, isReplay: view.replay }));
}
