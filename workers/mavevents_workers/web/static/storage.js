// Persists JSON values in localStorage, separately for each board path. Falls back to memory if that is unavailable.

const fallbackValues = new Map();

function getStorageKey(name) {
  return `mavevents-${name} ${location.pathname}`;
}

/** Returns null if there is no value. */
export function loadValue(name) {
  if (fallbackValues.has(name)) return fallbackValues.get(name);
  try {
    return JSON.parse(localStorage.getItem(getStorageKey(name)));
  } catch {
    return null;
  }
}

export function saveValue(name, value) {
  try {
    localStorage.setItem(getStorageKey(name), JSON.stringify(value));
    fallbackValues.delete(name);
  } catch {
    fallbackValues.set(name, value);
  }
}

/** Calls `listener` when another tab changes the value. */
export function watchValue(name, listener) {
  addEventListener("storage", (event) => {
    if (event.key === getStorageKey(name)) listener();
  });
}
