// Unit tests of the page's alarm logic. test_alarm_logic.py runs them.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  listConditions,
  selectAlarms,
  selectAudibleAlarms,
} from "../../workers/mavevents_workers/web/static/alarm-logic.js";

const ALARM_TYPES = ["emergency", "failsafe", "lost", "unwatched"];

function makeActive(type, uid = type) {
  return { uid, type, is_active: true };
}

function makeEnded(type, uid = type) {
  return { uid, type, is_active: false };
}

function makeView(droneId, ...alarms) {
  return { drone_id: droneId, replay: droneId.startsWith("replay"), flight_id: "flight-1", alarms };
}

function makeEpisode(view) {
  return { ...listConditions(view)[0], uid: "episode-1" };
}

function selectEntries(views, acknowledgedUids = [], episodes = []) {
  return selectAlarms({ views, episodes, alarmTypes: ALARM_TYPES }, new Set(acknowledgedUids));
}

function getDroneIds(items) {
  return items.map((item) => item.droneId);
}

test("active alarms are ordered by severity", () => {
  const views = ALARM_TYPES.toReversed().map((type) => makeView(type, makeActive(type)));
  assert.deepEqual(getDroneIds(selectEntries(views)), ALARM_TYPES);
});

test("every active alarm outranks every ended one, also if it is seen", () => {
  for (const activeType of ALARM_TYPES) {
    for (const endedType of ALARM_TYPES) {
      for (const acknowledgedUids of [[], ["active"]]) {
        const ended = makeEnded(endedType, "ended");
        const active = makeActive(activeType, "active");
        const entries = selectEntries([makeView("a", ended), makeView("b", active)], acknowledgedUids);
        assert.deepEqual(getDroneIds(entries), ["b", "a"]);
        assert.equal(selectEntries([makeView("a", ended, active)], acknowledgedUids)[0].alarm.uid, "active");
      }
    }
  }
});

test("an unseen failsafe outranks a seen emergency", () => {
  const views = [makeView("crashed", makeActive("emergency")), makeView("scout", makeActive("failsafe"))];
  const entries = selectEntries(views, ["emergency"]);
  assert.deepEqual(getDroneIds(entries), ["scout", "crashed"]);
  assert.deepEqual(getDroneIds(selectAudibleAlarms(entries)), ["scout"]);
});

test("an ended alarm is listed only until it is acknowledged", () => {
  const views = [makeView("scout", makeEnded("failsafe"))];
  assert.deepEqual(selectEntries(views)[0].uids, ["failsafe"]);
  assert.deepEqual(selectEntries(views, ["failsafe"]), []);
});

test("an ended unseen alarm sounds behind a seen active one", () => {
  const entries = selectEntries([makeView("scout", makeActive("lost"), makeEnded("failsafe"))], ["lost"]);
  assert.equal(selectAudibleAlarms(entries)[0].uid, "failsafe");
});

test("a second alarm of the same type is unseen", () => {
  const [entry] = selectEntries([makeView("scout", makeActive("failsafe", "second"))], ["first"]);
  assert.equal(entry.unseenAlarm.uid, "second");
});

test("a replay is last and silent while any live alarm is listed", () => {
  const replay = makeView("replay-1", makeActive("emergency"));
  const entries = selectEntries([replay, makeView("scout", makeEnded("unwatched"))]);
  assert.deepEqual(getDroneIds(entries), ["scout", "replay-1"]);
  assert.deepEqual(getDroneIds(selectAudibleAlarms(entries)), ["scout"]);
  assert.deepEqual(getDroneIds(selectAudibleAlarms(selectEntries([replay]))), ["replay-1"]);
});

test("a condition without a change is listed at once, and sounds once it has an episode", () => {
  const view = makeView("scout", makeActive("unwatched", null));
  assert.equal(selectEntries([view])[0].unseenAlarm, null);
  assert.deepEqual(selectEntries([view], [], [makeEpisode(view)])[0].uids, ["episode-1"]);
});

test("an episode has ended once its condition is absent", () => {
  const episode = makeEpisode(makeView("scout", makeActive("unwatched", null)));
  assert.equal(selectEntries([makeView("scout")], [], [episode])[0].alarm.is_active, false);
});

test("an acknowledged episode does not identify the condition of a later flight", () => {
  const view = makeView("scout", makeActive("unwatched", null));
  const [entry] = selectEntries([{ ...view, flight_id: "flight-2" }], ["episode-1"], [makeEpisode(view)]);
  assert.equal(entry.alarm.uid, null);
});

test("the inputs are not modified", () => {
  const view = makeView("scout", makeEnded("failsafe"), makeActive("unwatched", null));
  const inputs = [[view], ["failsafe"], [makeEpisode(view)]];
  const expected = structuredClone(inputs);
  selectEntries(...inputs);
  assert.deepEqual(inputs, expected);
});
