// Drives the speech, the beeps and the notifications from the alarms and the sound toggle. Warns if they cannot work.
//
// The beeps pause only while the synthesizer reports that it is speaking, so an alarm sounds without a synthesizer too.

import { getElement, updateContent } from "./dom.js";
import { getNotificationWarning, requestNotificationPermission, updateNotifications } from "./notifications.js";
import { enableAudio, getSoundWarning, playOnce, setLoopingTune } from "./sound.js";
import { isSpeaking, speakAlarms, speakTestPhrase, watchSpeech } from "./speech.js";
import { loadValue, saveValue, watchValue } from "./storage.js";

let unseenAlarms = [];
let wakeLockRequest = null;

/** `alarms` is the result of `selectAudibleAlarms`. */
export function setAudibleAlarms(alarms) {
  unseenAlarms = alarms;
  updateOutputs();
}

function isSoundOn() {
  return loadValue("sound") === true;
}

function selectTune(alarms) {
  if (alarms.length === 0 || isSpeaking()) return null;
  if (alarms[0].isReplay) return "replay";
  return alarms.some(({ type }) => type === "emergency") ? "emergency" : "alarm";
}

function updateOutputs() {
  const isOn = isSoundOn();
  const audibleAlarms = isOn ? unseenAlarms : [];
  if (isOn) enableAudio(updateOutputs);
  speakAlarms(audibleAlarms);
  setLoopingTune(selectTune(audibleAlarms));
  updateNotifications(audibleAlarms, updateOutputs);

  const toggle = getElement("sound-toggle");
  toggle.classList.toggle("is-off", !isOn);
  updateContent(toggle, isOn ? "Turn sound off" : "Turn sound on");
  updateContent(getElement("sound-status"), isOn ? getNotificationWarning() : "Alarms are silent");
  const soundWarning = isOn ? getSoundWarning() : null;
  updateContent(getElement("sound-warning"), soundWarning);
  getElement("sound-warning").hidden = !soundWarning;
}

// A phone suspends the page when its screen turns off. The browser releases the lock whenever the page is hidden.
async function renewWakeLock() {
  const previousRequest = wakeLockRequest;
  wakeLockRequest = isSoundOn() ? navigator.wakeLock?.request("screen").catch(() => null) : null;
  const previousLock = await previousRequest;
  previousLock?.release();
}

function applySoundSetting() {
  updateOutputs();
  renewWakeLock();
}

function toggleSound() {
  saveValue("sound", !isSoundOn());
  if (isSoundOn()) speakTestPhrase();
  applySoundSetting();
  if (!isSoundOn()) return;
  playOnce("test");
  requestNotificationPermission().then(updateOutputs);
}

getElement("sound-toggle").addEventListener("click", toggleSound);
// A browser allows audio to start only after a user gesture.
addEventListener("click", updateOutputs);
addEventListener("keydown", updateOutputs);
document.addEventListener("visibilitychange", applySoundSetting);
watchSpeech(updateOutputs);
watchValue("sound", applySoundSetting);
applySoundSetting();
