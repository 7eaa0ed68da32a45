// Shows a browser notification for each unseen alarm, and closes it when the alarm is marked as seen.

import { getHeadlineLabel } from "./fleet-state.js";
import { getDroneUrl } from "./location.js";

const SERVICE_WORKER_URL = "service-worker.js";
const notificationsByDrone = new Map(); // each value is { uid, notificationPromise }
let hasFailed = false;

/** Returns why no notification can be shown, or null. */
export function getNotificationWarning() {
  if (!isSecureContext) return "No notifications: they need https or localhost";
  if (!window.Notification || hasFailed) return "No notifications: this browser shows none";
  return Notification.permission === "granted" ? null : "No notifications: allow them in the browser";
}

export async function requestNotificationPermission() {
  hasFailed = false;
  if (isSecureContext) await window.Notification?.requestPermission();
}

/** Shows exactly one notification for each of `alarms`. Calls `onFailure` if the browser cannot show one. */
export function updateNotifications(alarms, onFailure) {
  for (const [droneId, { notificationPromise }] of notificationsByDrone) {
    if (alarms.some((alarm) => alarm.droneId === droneId)) continue;
    notificationPromise.then((notification) => notification?.close());
    notificationsByDrone.delete(droneId);
  }
  if (getNotificationWarning()) return;
  for (const alarm of alarms) {
    if (notificationsByDrone.get(alarm.droneId)?.uid === alarm.uid) continue;
    const notificationPromise = showNotification(alarm).catch(() => {
      hasFailed = true;
      onFailure();
    });
    notificationsByDrone.set(alarm.droneId, { uid: alarm.uid, notificationPromise });
  }
}

async function showNotification({ droneId, type, text, isReplay }) {
  const title = `${isReplay ? "Replay · " : ""}${getHeadlineLabel(type)}: ${droneId}`;
  const options = { body: text, tag: `mavevents ${droneId}`, renotify: true, requireInteraction: true };
  try {
    const notification = new Notification(title, options);
    notification.addEventListener("click", () => {
      window.focus();
      location.hash = getDroneUrl(droneId);
    });
    return notification;
  } catch {
    return showThroughServiceWorker(title, options); // the constructor throws on Android
  }
}

async function showThroughServiceWorker(title, options) {
  // The Content Security Policy requires a Trusted Types URL.
  const policy = window.trustedTypes?.createPolicy("service-worker", { createScriptURL: () => SERVICE_WORKER_URL });
  await navigator.serviceWorker.register(policy?.createScriptURL("") ?? SERVICE_WORKER_URL);
  const registration = await navigator.serviceWorker.ready;
  await registration.showNotification(title, options);
  const [notification] = await registration.getNotifications({ tag: options.tag });
  return notification;
}
