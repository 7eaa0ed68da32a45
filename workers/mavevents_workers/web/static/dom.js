// Creates and updates elements. A string always becomes a text node, so a vehicle's text cannot inject markup.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "polygon", "polyline"]);

export function getElement(id) {
  return document.getElementById(id);
}

/** Omits children that are null, undefined, false or empty. */
export function createElement(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children.filter(Boolean));
  return element;
}

export function createLink(href, className, ...children) {
  const link = createElement("a", className, ...children);
  link.href = href;
  return link;
}

export function createLevelTag(level) {
  return createElement("span", `level level-${level}`, level);
}

/** `key` identifies the element across calls of `updateContent`. */
export function createDisclosure(key, summaryChildren, body) {
  const details = createElement("details", "", createElement("summary", "", ...summaryChildren), body);
  details.dataset.key = key;
  return details;
}

/** Creates the help text of a problem or an event. Returns null if it has none. */
export function createHelp({ description, parameters, links }) {
  const paragraphs = [];
  if (description) paragraphs.push(createElement("p", "", description));
  if (parameters.length > 0) {
    const names = parameters.map((name) => createElement("code", "", name));
    paragraphs.push(createElement("p", "", "Parameters: ", ...names));
  }
  for (const url of links.filter((link) => /^https?:\/\//i.test(link))) {
    const link = createLink(url, "", url);
    link.target = "_blank";
    link.rel = "noopener noreferrer";
    paragraphs.push(createElement("p", "", link));
  }
  return paragraphs.length > 0 ? createElement("div", "help", ...paragraphs) : null;
}

/** Converts a node of the server's element tree (presentation/html/markup.py) to a DOM node or a string. */
export function createFromTree(node) {
  if (typeof node === "string") return node;
  const { style, ...attributes } = node.attributes;
  const element = SVG_TAGS.has(node.tag) ? document.createElementNS(SVG_NAMESPACE, node.tag) : createElement(node.tag);
  element.append(...node.children.map(createFromTree));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  // The Content Security Policy forbids the style attribute, but allows setting single properties.
  for (const declaration of style?.split(";") ?? []) element.style.setProperty(...declaration.split(":"));
  return element;
}

/** Replaces the content of `container` only if it differs. Preserves the focus and the open disclosures. */
export function updateContent(container, ...children) {
  const replacement = createElement("div", "", ...children);
  const openKeys = new Set([...container.querySelectorAll("details[open]")].map((details) => details.dataset.key));
  for (const details of replacement.querySelectorAll("details")) details.open = openKeys.has(details.dataset.key);
  if (replacement.innerHTML === container.innerHTML) return;

  const focused = container.contains(document.activeElement) ? document.activeElement.closest("[data-key]") : null;
  container.replaceChildren(...replacement.childNodes);
  if (!focused) return;
  const keyedElements = [...container.querySelectorAll("[data-key]")];
  const successor = keyedElements.find((element) => element.dataset.key === focused.dataset.key);
  const focusTarget = successor?.querySelector("summary") ?? successor;
  focusTarget?.focus({ preventScroll: true });
}

/**
 * Calls `update`. If that moves the focused element of `container`, the element keeps the focus. If it hides or removes
 * the element, the first visible one of `fallbacks` gets the focus.
 */
export function preserveFocus(container, fallbacks, update) {
  const focused = document.activeElement;
  const hadFocus = container.contains(focused);
  update();
  if (!hadFocus) return;
  const target = [focused, ...fallbacks].find((element) => element?.getClientRects().length > 0);
  if (target !== document.activeElement) target?.focus({ preventScroll: true });
}

/** Makes `elements` the children of `parent`. Moves as few as possible, because a moved element loses the focus. */
export function arrangeChildren(parent, elements) {
  const expected = new Set(elements);
  for (const child of [...parent.children]) {
    if (!expected.has(child)) child.remove();
  }
  for (const [index, element] of elements.entries()) {
    if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
  }
}
