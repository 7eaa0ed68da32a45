// The launch checklist: which drone misses which limit of `mavevents web`, and whether the firmware versions differ.

import { createElement, createLink, getElement, updateContent } from "./dom.js";
import { getOutage, getViews } from "./fleet-state.js";
import { getDroneUrl } from "./location.js";

/** `outline` is that of web/vehicle_cards.py, or null if the server has no launch limits. */
export function renderChecklist(outline) {
  const panel = getElement("checklist");
  panel.hidden = !outline;
  if (!outline) return;
  if (getOutage()) {
    updateContent(panel.lastElementChild, createElement("p", "empty", "The launch limits cannot be checked now."));
    return;
  }
  const views = getViews().filter((view) => !view.replay);
  const passingCount = views.filter((view) => view.unmet_limits?.length === 0).length; // that card may arrive later
  const items = views.filter((view) => view.unmet_limits?.length > 0).map(createDroneItem);
  const notes = createElement(
    "div",
    "notes",
    createElement("p", "hint", `Drones that meet the limits: ${passingCount} of ${views.length}`),
    createElement("p", outline.firmware_differs ? "note" : "hint", outline.firmware),
  );
  updateContent(panel.lastElementChild, notes, createElement("ol", "entries", ...items));
}

function createDroneItem({ drone_id: droneId, unmet_limits: reasons }) {
  const lines = reasons.map((reason) => createElement("span", "", reason));
  const link = createLink(getDroneUrl(droneId), "entry", createElement("b", "", droneId), ...lines);
  link.dataset.key = droneId;
  return createElement("li", "", link);
}
