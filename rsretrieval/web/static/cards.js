// Scenes as the page shows them: the grid of cards, and the query with its examples.

import { thumbnailAddress } from "./api.js";
import { $, chip, element } from "./dom.js";
import { centreOf, placeText } from "./places.js";
import * as state from "./state.js";

const MARKS = { like: "Like", unlike: "Unlike" };
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const thumbnail = (id) => element("img", { loading: "lazy", alt: "", src: thumbnailAddress(id) });

const placeOf = (scene) => scene.bbox && placeText(centreOf(scene.bbox));

const valueText = (value) => (typeof value === "object" ? JSON.stringify(value) : value);

const shortName = (id) => id.split("/").at(-1);

function attributesOf(scene) {
  return Object.entries(scene.attributes)
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${name}: ${valueText(value)}`);
}

function distanceText(distance) {
  const isPlain = distance === 0 || (distance >= 1e-3 && distance < 1e3);
  return isPlain ? distance.toFixed(3) : distance.toExponential(1);
}

function markButton(mark, id) {
  const properties = {
    className: mark,
    "aria-label": `${MARKS[mark]} ${id}`,
    "aria-pressed": state.current().getAll(mark).includes(id),
    "data-key": `${mark} ${id}`,
    onclick: () => state.toggleMark(mark, id),
  };
  return element("button", properties, MARKS[mark]);
}

function card(scene, point) {
  const { id, label, rank, distance } = scene;
  const open = {
    className: "open",
    "aria-label": `Search from ${id}`,
    onclick: () => state.searchFrom({ id }),
  };
  const marks = Object.keys(MARKS).map((mark) => markButton(mark, id));
  const item = element(
    "li",
    { className: "card panel", "data-id": id, title: [id, ...attributesOf(scene)].join("\n") },
    element("button", open, thumbnail(id)),
    rank && element("span", { className: "rank" }, `${rank}`),
    rank && element("span", { className: "distance" }, distanceText(distance ?? Infinity)),
    element(
      "div",
      { className: "text" },
      element("p", { className: "name" }, label ?? (placeOf(scene) || id)),
      label && scene.bbox && element("p", { className: "muted" }, placeOf(scene)),
      (label || scene.bbox) && element("p", { className: "muted" }, shortName(id)),
    ),
    rank && element("div", { className: "marks" }, ...marks),
  );
  for (const type of ["pointerenter", "focusin"]) item.addEventListener(type, () => point(id));
  for (const type of ["pointerleave", "focusout"]) item.addEventListener(type, () => point(null));
  return item;
}

/** `point` hears which scene the pointer or the focus is on. */
export function showCards(scenes, point) {
  $("grid").replaceChildren(...scenes.map((scene) => card(scene, point)));
}

export function pointAtCard(id) {
  for (const item of $("grid").children) item.classList.toggle("pointed", item.dataset.id === id);
}

/** Arrow keys go from card to card, and stay on the same kind of button. */
export function moveThroughGrid(event) {
  const step = STEPS[event.key];
  if (!step || event.altKey || event.metaKey) return;
  const cards = [...$("grid").children];
  const columns = cards.filter((item) => item.offsetTop === cards[0].offsetTop).length;
  const next = cards[cards.indexOf(event.target.closest("li")) + step[0] + step[1] * columns];
  next?.querySelector(`.${event.target.className}`).focus();
  event.preventDefault();
}

/** `subject` has a name, and may have a picture's address and a scene's record. */
export function showQuery(subject) {
  $("query").hidden = !subject;
  if (!subject) return;
  const { name, picture, scene } = subject;
  const facts = scene ? [scene.label, placeOf(scene), ...attributesOf(scene)] : [];
  $("subject").replaceChildren(
    ...(picture ? [element("img", { src: picture, alt: "The query" })] : []),
    element(
      "div",
      {},
      element("p", { className: "muted" }, "Scenes like"),
      element("h2", {}, name),
      element("p", { className: "muted" }, facts.filter(Boolean).join(" · ")),
    ),
    element("button", { "data-key": "clear", onclick: () => state.searchFrom({}) }, "Clear"),
  );
  const examples = state.only(Object.keys(MARKS)).map(([mark, id]) => {
    return chip(`${mark} ${shortName(id)}`, () => state.remove(mark, id), mark, thumbnail(id));
  });
  $("examples").replaceChildren(...examples);
}
