// The URL fragment holds the page and its state, so that Back and a reload restore both.
//
// The page is empty for the fleet, `drone-ID` for a drone, and `drone-ID/FLIGHT` with a flight. The parameters follow a
// `?`, and one with its default value is omitted.

const FILTER_PARAMETERS = ["view", "level", "text"]; // a link keeps these
const LIST_PARAMETERS = ["flights", "rows"]; // a link to a page of the same drone keeps these too

export function getDroneUrl(droneId, flightId) {
  const droneUrl = `#drone-${encodeURIComponent(droneId)}`;
  return flightId ? `${droneUrl}/${flightId}` : droneUrl;
}

/** Returns `droneId` and `flightId`, each null if it is not selected. */
export function getCurrentPage() {
  const { droneId, flightId } = parseFragment(location.hash);
  return { droneId, flightId };
}

/** Returns null if the parameter is absent. */
export function getParameter(name) {
  return parseFragment(location.hash).parameters.get(name);
}

/** Returns the parameter as an integer from `minimum` to `maximum`. The default is `minimum`. */
export function getIntegerParameter(name, minimum, maximum) {
  const value = Number.parseInt(getParameter(name)) || minimum;
  return Math.min(Math.max(value, minimum), maximum);
}

/** Changes the current history entry. A value of null removes its parameter. */
export function setParameters(values) {
  const { page, parameters } = parseFragment(location.hash);
  for (const [name, value] of Object.entries(values)) {
    if (value === null) parameters.delete(name);
    else parameters.set(name, value);
  }
  const query = String(parameters);
  const fragment = query ? `${page}?${query}` : page;
  const isUnchanged = fragment === location.hash.slice(1) && history.state !== null;
  if (!isUnchanged) history.replaceState("visited", "", fragment ? `#${fragment}` : location.pathname);
}

/** Copies parameters from `previousUrl`, unless the history entry has been visited or has parameters of its own. */
export function inheritParameters(previousUrl) {
  const previous = parseFragment(new URL(previousUrl).hash);
  const current = parseFragment(location.hash);
  if (history.state !== null || String(current.parameters)) return;
  const names = current.droneId === previous.droneId ? [...FILTER_PARAMETERS, ...LIST_PARAMETERS] : FILTER_PARAMETERS;
  setParameters(Object.fromEntries(names.map((name) => [name, previous.parameters.get(name)])));
}

function parseFragment(fragment) {
  const [, page, query] = fragment.match(/^#?([^?]*)\??(.*)$/);
  const match = page.match(/^drone-([\w.-]+)(?:\/([\w.-]+))?$/);
  return { page, droneId: match?.[1] ?? null, flightId: match?.[2] ?? null, parameters: new URLSearchParams(query) };
}

setParameters({}); // marks the first history entry as visited
