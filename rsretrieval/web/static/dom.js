// Elements are only ever made here, from properties and text nodes, so users' text stays text.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (/^(aria-|data-|scope$)/.test(name)) made.setAttribute(name, value);
    else made[name] = value;
  }
  made.append(...children.filter(Boolean));
  return made;
}

/** Show text in an element that is hidden while it has none. */
export function say(target, text) {
  target.textContent = text ?? "";
  target.hidden = !text;
}

/** A button that takes away what it names. */
export function chip(text, remove, className = "", picture = null) {
  const properties = { className: `chip ${className}`, title: text, onclick: remove };
  const label = { "aria-label": `Remove ${text}` };
  return element("button", { ...properties, ...label }, picture, element("span", {}, text));
}

export const counted = (count, noun) => {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
};

export function showError(message) {
  $("error-text").textContent = message ?? "";
  $("error").hidden = !message;
  if (message) $("error").scrollIntoView({ block: "nearest" });
}

/** A handler whose failure is shown on the page. */
export const reporting = (act) => (event) => act(event).catch((error) => showError(error.message));

/** Hand a response to the user, under the name that the server gave it. */
export async function save(response) {
  const [, download] = response.headers.get("Content-Disposition").match(/"(.*)"/);
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Rebuild a part of the page, and give the focus back to the control of the same data-key. */
export function keepingFocus(rebuild, fallback) {
  const before = document.activeElement;
  rebuild();
  if (before.isConnected && !before.closest("[hidden]")) return;
  const key = before.dataset.key;
  const same = [...document.querySelectorAll("[data-key]")].find((e) => e.dataset.key === key);
  (same ?? fallback).focus({ preventScroll: true });
}
