// Speaks each alarm once, one at a time and in the given order, with the browser's speech synthesis.

const UTTERANCE_TIMEOUT_MS = 15000; // some synthesizers never report the end of an utterance
let alarms = [];
let spokenUids = new Set();
let current = null; // { uid, utterance, timer, hasStarted }; the reference also keeps the utterance's events alive
let stateListener = () => {};

/** Calls `listener` when `isSpeaking` may have changed. */
export function watchSpeech(listener) {
  stateListener = listener;
}

/** Whether the synthesizer has reported that it is speaking. Always false in a browser without one. */
export function isSpeaking() {
  return Boolean(current?.hasStarted);
}

/** Speaks those of `newAlarms` that have not been spoken. Stops an alarm that is no longer among them. */
export function speakAlarms(newAlarms) {
  if (!window.speechSynthesis) return;
  alarms = newAlarms;
  const uids = new Set(alarms.map((alarm) => alarm.uid));
  spokenUids = new Set([...spokenUids].filter((uid) => uids.has(uid)));
  if (current && !uids.has(current.uid)) cancelUtterance();
  speakNextAlarm();
}

/** Call during a user gesture: iOS allows speech only once a gesture has started some. */
export function speakTestPhrase() {
  window.speechSynthesis?.speak(createUtterance("Sound is on"));
}

function createUtterance(text) {
  const utterance = new SpeechSynthesisUtterance(text);
  utterance.lang = "en";
  return utterance;
}

function speakNextAlarm() {
  const alarm = alarms.find(({ uid }) => !spokenUids.has(uid));
  const needsGesture = navigator.userActivation?.hasBeenActive === false;
  if (current || !alarm || needsGesture) return;
  spokenUids.add(alarm.uid);
  const utterance = createUtterance(alarm.speech);
  current = { uid: alarm.uid, utterance, timer: setTimeout(onTimeout, UTTERANCE_TIMEOUT_MS), hasStarted: false };
  utterance.addEventListener("start", () => onStart(utterance));
  utterance.addEventListener("end", () => onEnd(utterance));
  utterance.addEventListener("error", () => onEnd(utterance));
  speechSynthesis.speak(utterance);
}

function clearUtterance() {
  clearTimeout(current.timer);
  current = null;
}

function cancelUtterance() {
  clearUtterance();
  speechSynthesis.cancel();
}

function onStart(utterance) {
  if (utterance !== current?.utterance) return;
  current.hasStarted = true;
  stateListener();
}

function onEnd(utterance) {
  if (utterance !== current?.utterance) return;
  clearUtterance();
  stateListener();
}

function onTimeout() {
  cancelUtterance();
  stateListener();
}
