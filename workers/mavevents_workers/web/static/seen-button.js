// The behavior of each "Mark as seen" button. Marking moves the layout, so another control can appear under the finger.

import { markAsSeen } from "./alarm-store.js";

const DOUBLE_TAP_INTERVAL_MS = 600;
const DOUBLE_TAP_RADIUS_PX = 30;
let lastMarkingClick = null;

/** `getUids` returns the uids that `button` acknowledges: those that are displayed, and none that arrived since. */
export function bindSeenButton(button, getUids) {
  button.addEventListener("click", (event) => {
    lastMarkingClick = event;
    markAsSeen(getUids());
  });
}

function isSecondTap(event) {
  const isFromKeyboard = event.detail === 0;
  if (!lastMarkingClick || isFromKeyboard) return false;
  const distancePx = Math.hypot(event.clientX - lastMarkingClick.clientX, event.clientY - lastMarkingClick.clientY);
  return event.timeStamp - lastMarkingClick.timeStamp < DOUBLE_TAP_INTERVAL_MS && distancePx < DOUBLE_TAP_RADIUS_PX;
}

function suppressSecondTap(event) {
  if (!isSecondTap(event)) return;
  event.preventDefault();
  event.stopPropagation();
}

addEventListener("click", suppressSecondTap, { capture: true });
