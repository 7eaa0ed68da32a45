// The event stream from the server (see web/feed.py), with a watchdog and reconnection.

import { parseJson } from "./api.js";
import { loadValue, saveValue } from "./storage.js";

const WATCHDOG_TIMEOUT_MS = 2500; // the server sends a heartbeat about every second
const STALL_TIMEOUT_MS = 6000;
const RETRY_DELAY_MS = 1000;
const POLL_DELAY_MS = 500;
const UNAUTHORIZED_STATUS = 401;

// The server counts the open streams of each browser. `crypto.randomUUID` would require https.
function getBrowserId() {
  if (!loadValue("browser")) saveValue("browser", crypto.getRandomValues(new Uint32Array(2)).join("-"));
  return loadValue("browser");
}

export class Connection {
  /** The id of the last event, from which a new stream resumes. Empty until the server has sent one. */
  cursor = "";

  #handlers;
  #onDisconnect;
  #source = null;
  #watchdogTimer = null;
  #reconnectTimer = null;
  #lastMessageTimeMs = 0;
  #isUnauthorized = false;

  /**
   * `handlers` maps each event name to a function of the event's data.
   * `onDisconnect` takes { isUnauthorized }, and may be called repeatedly.
   */
  constructor(handlers, onDisconnect) {
    this.#handlers = handlers;
    this.#onDisconnect = () => onDisconnect({ isUnauthorized: this.#isUnauthorized });
    document.addEventListener("visibilitychange", () => this.#onVisibilityChange());
  }

  open() {
    this.#source?.close();
    this.#source = new EventSource(`stream?${new URLSearchParams({ after: this.cursor, browser: getBrowserId() })}`);
    this.#scheduleReconnect(STALL_TIMEOUT_MS);
    this.#source.addEventListener("error", () => this.#onError());
    this.#source.addEventListener("end", () => this.#onEnd());
    for (const name of Object.keys(this.#handlers)) {
      this.#source.addEventListener(name, (message) => this.#onMessage(message));
    }
  }

  #onMessage(message) {
    this.#lastMessageTimeMs = Date.now();
    this.#isUnauthorized = false;
    clearTimeout(this.#watchdogTimer);
    this.#watchdogTimer = setTimeout(this.#onDisconnect, WATCHDOG_TIMEOUT_MS);
    this.#scheduleReconnect(STALL_TIMEOUT_MS);
    if (message.lastEventId) this.cursor = message.lastEventId;
    this.#handlers[message.type](parseJson(message.data));
  }

  // The server has answered with a single poll, because this browser has too many open streams.
  #onEnd() {
    this.#source.close();
    this.#scheduleReconnect(POLL_DELAY_MS);
  }

  // An EventSource does not reveal the status of its response, so a second request checks the token.
  async #onError() {
    this.#source.close();
    this.#onDisconnect();
    this.#scheduleReconnect(RETRY_DELAY_MS);
    const response = await fetch("./", { method: "HEAD" }).catch(() => null);
    if (response?.status !== UNAUTHORIZED_STATUS) return;
    this.#isUnauthorized = true;
    this.#onDisconnect();
  }

  // A suspended page has not run its timers, and its queued messages are stale.
  #onVisibilityChange() {
    if (document.hidden || Date.now() - this.#lastMessageTimeMs < WATCHDOG_TIMEOUT_MS) return;
    this.#onDisconnect();
    this.open();
  }

  #scheduleReconnect(delayMs) {
    clearTimeout(this.#reconnectTimer);
    this.#reconnectTimer = setTimeout(() => this.open(), delayMs);
  }
}
