// Synthesizes the alarm tunes. An alarm is a looping audio buffer, because a browser throttles a hidden tab's timers.

const BEEP_DURATION_S = 0.18;
const FADE_DURATION_S = 0.01;
const AMPLITUDE = 0.8;
// The frequency of each beep in Hz; 0 is a pause.
const TUNES = {
  emergency: [1400, 1000, 1400, 1000, 1400, 1000, 0, 0],
  alarm: [880, 0, 880, 0, 880, 0, 0, 0, 0, 0, 0, 0, 0, 0],
  replay: [520, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
  test: [660, 880],
};
let audioContext = null;
let loopingTune = null;
let loopingSource = null;

/** Creates the audio context, and resumes it if the browser allows that. */
export function enableAudio(onStateChange) {
  if (!window.AudioContext) return;
  if (!audioContext) {
    // Otherwise the silent switch of an iPhone mutes the page.
    if (navigator.audioSession) navigator.audioSession.type = "playback";
    audioContext = new AudioContext();
    audioContext.addEventListener("statechange", onStateChange);
  }
  const needsGesture = navigator.userActivation?.hasBeenActive === false;
  if (audioContext.state !== "running" && !needsGesture) audioContext.resume().catch(() => {});
}

/** Returns why no sound can be played, or null. */
export function getSoundWarning() {
  if (!audioContext) return "This browser cannot play sound, so alarms are silent.";
  if (audioContext.state === "running") return null;
  if (navigator.userActivation?.hasBeenActive) return "Alarms cannot sound. Click this page, and check the speaker.";
  return "Alarms cannot sound until you click this page.";
}

export function playOnce(tune) {
  if (audioContext) startTune(tune, { loop: false });
}

/** `tune` is null for silence. */
export function setLoopingTune(tune) {
  if (!audioContext || tune === loopingTune) return;
  loopingSource?.stop();
  loopingTune = tune;
  loopingSource = tune ? startTune(tune, { loop: true }) : null;
}

function startTune(tune, { loop }) {
  const source = new AudioBufferSourceNode(audioContext, { buffer: synthesizeBeeps(TUNES[tune]), loop });
  source.connect(audioContext.destination);
  source.start();
  return source;
}

function synthesizeBeeps(frequenciesHz) {
  const { sampleRate } = audioContext;
  const samplesPerBeep = Math.round(BEEP_DURATION_S * sampleRate);
  const buffer = audioContext.createBuffer(1, samplesPerBeep * frequenciesHz.length, sampleRate);
  const samples = buffer.getChannelData(0);
  for (let index = 0; index < samples.length; index++) {
    const frequencyHz = frequenciesHz[Math.floor(index / samplesPerBeep)];
    const timeS = (index % samplesPerBeep) / sampleRate;
    const envelope = Math.min(1, timeS / FADE_DURATION_S, (BEEP_DURATION_S - timeS) / FADE_DURATION_S);
    samples[index] = AMPLITUDE * envelope * Math.sin(2 * Math.PI * frequencyHz * timeS);
  }
  return buffer;
}
