// A position of a drone, with a copy button and a map link. Its elements persist, to preserve a text selection.

import { createElement, createLink, updateContent } from "./dom.js";
import { formatDateTime } from "./format.js";

const COPY_FEEDBACK_MS = 2000;

export class LastPosition {
  #label = createElement("span", "label");
  #coordinates = createElement("b", "coordinates");
  #heightAndAge = createElement("span");
  #copyButton = createElement("button", "", "Copy");
  #mapLink = createLink("", "", "Open in a map");

  constructor() {
    const heading = createElement("span", "", this.#label, " ", this.#coordinates);
    const actions = createElement("span", "actions", this.#copyButton, this.#mapLink);
    this.element = createElement("p", "last-position", heading, this.#heightAndAge, actions);
    this.#copyButton.addEventListener("click", () => this.#copyCoordinates());
  }

  /** `position` is a card's position or null. Without an `age`, as during an outage, its time is shown. */
  render(position, age) {
    updateContent(this.#label, position ? (position.label ?? "Last position") : "No position is known");
    for (const part of [this.#coordinates, this.#heightAndAge, this.#copyButton, this.#mapLink])
      part.hidden = !position;
    if (!position) return;
    const time = age ?? `at ${formatDateTime(position.timestamp)}`;
    updateContent(this.#coordinates, position.coordinates);
    updateContent(this.#heightAndAge, position.height ? `${position.height}, ${time}` : time);
    this.#mapLink.href = position.map_url;
  }

  async #copyCoordinates() {
    if (!(await copyText(this.#coordinates))) return;
    updateContent(this.#copyButton, "Copied");
    setTimeout(() => updateContent(this.#copyButton, "Copy"), COPY_FEEDBACK_MS);
  }
}

// Returns whether it succeeded. The Clipboard API requires https, which a board in the field rarely has.
async function copyText(element) {
  getSelection().selectAllChildren(element);
  try {
    await navigator.clipboard.writeText(element.textContent);
    return true;
  } catch {
    return document.execCommand("copy");
  }
}
