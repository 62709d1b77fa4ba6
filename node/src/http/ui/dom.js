// Elements are made from text alone, so nothing that a key or a value holds becomes markup.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no ${type.name} #${id}`);
  return element;
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function html(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 */
export function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  setAttributes(element, attributes);
  return element;
}

/**
 * @param {Element} element
 * @param {Record<string, string | number>} attributes
 */
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
}

/**
 * Leaves equal text alone, which keeps a selection and spares a screen reader the repeat.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Says how something went.
 * @param {string} id
 * @param {string} text
 * @param {"good" | "busy" | "bad"} [tone]
 */
export function tell(id, text, tone = "busy") {
  setText(part(id), text);
  part(id).dataset.tone = tone;
}

/**
 * Only marks a button, since `disabled` would take the focus from it. Its listener must check for itself.
 * @param {HTMLElement} button
 * @param {boolean} isDisabled
 */
export const setDisabled = (button, isDisabled) => button.setAttribute("aria-disabled", String(isDisabled));

/**
 * Makes a change above `element`, and scrolls so that it stays in place if the user is working in it.
 * @param {HTMLElement} element
 * @param {() => void} change
 */
export function keepInPlace(element, change) {
  const { top } = element.getBoundingClientRect();
  const isInUse = top < innerHeight && element.matches(":hover, :focus-within");
  change();
  const shift = element.getBoundingClientRect().top - top;
  if (isInUse && Math.abs(shift) >= 1) scrollBy(0, shift);
}

const COLOURS = 8;
/** @type {Map<string, number>} */
const colours = new Map();

/**
 * Gives an element a member's colour, which stays the same whatever the member's role.
 * @template {HTMLElement | SVGElement} T
 * @param {T} element
 * @param {string} member
 */
export function paint(element, member) {
  if (!colours.has(member)) colours.set(member, colours.size % COLOURS);
  element.style.setProperty("--member", `var(--member-${colours.get(member)})`);
  return element;
}
