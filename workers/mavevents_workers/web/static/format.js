// Formats what depends on the browser: dates and times in its locale and time zone. The server formats other values.

const MAX_TIMESTAMP_S = 1e12; // Intl.DateTimeFormat throws a RangeError for much larger values

function createTimeFormatter(options) {
  const formatter = new Intl.DateTimeFormat([], options);
  return (timestamp) => (Math.abs(timestamp) < MAX_TIMESTAMP_S ? formatter.format(timestamp * 1000) : "?");
}

// Each takes Unix seconds. The `long` time style names the zone.
export const formatTime = createTimeFormatter({ timeStyle: "long", hourCycle: "h23" });
export const formatDate = createTimeFormatter({ dateStyle: "full" });
export const formatDateTime = createTimeFormatter({ dateStyle: "medium", timeStyle: "long", hourCycle: "h23" });

/** Turns an identifier such as `nose_down` into display text. */
export function formatIdentifier(identifier) {
  return identifier.replaceAll("_", " ");
}

/** Joins the non-empty `texts`, and adds a full stop between two unless the first ends with punctuation. */
export function joinSentences(texts) {
  const sentences = texts.filter(Boolean);
  const needsFullStop = (text, index) => index < sentences.length - 1 && !/[.!?]$/.test(text);
  return sentences.map((text, index) => (needsFullStop(text, index) ? `${text}.` : text)).join(" ");
}
