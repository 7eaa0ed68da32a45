// Requests and parses the server's JSON.

// Bidirectional overrides, such as U+202E, reorder the text around them. JSON does not escape them.
const BIDI_CONTROLS = /[\u202a-\u202e\u2066-\u2069]/g;

/** Parses `json`, and replaces each bidirectional override in its strings with a visible escape sequence. */
export function parseJson(json) {
  return JSON.parse(json.replace(BIDI_CONTROLS, (character) => `\\\\u${character.charCodeAt(0).toString(16)}`));
}

/** Throws an Error with the server's message if the status is not 2xx. */
export async function fetchJson(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`);
  const body = parseJson(await response.text());
  if (!response.ok) throw new Error(body.error);
  return body;
}
