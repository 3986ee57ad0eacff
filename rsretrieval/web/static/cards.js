// Scenes as the page shows them: the grid of cards, an enlarged card, and the query.

import { address, thumbnailAddress } from "./api.js";
import { $, chip, element } from "./dom.js";
import * as marks from "./marks.js";
import { boxOf, centreOf, digitsFor, placeText, widthOf } from "./places.js";
import * as state from "./state.js";

const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const MARK_KEYS = { l: "like", u: "unlike" };
const LARGE = 768;
const LEAST_SURROUNDINGS = 0.25; // degrees around a scene that is only a point

let shown = [];
let digits = 2;

const thumbnail = (id) => element("img", { loading: "lazy", alt: "", src: thumbnailAddress(id) });

const placeOf = (scene) => scene.bbox && placeText(centreOf(scene.bbox), digits);

const valueText = (value) => (typeof value === "object" ? JSON.stringify(value) : value);

const shortName = (id) => id.split("/").at(-1);

function attributesOf(scene) {
  return Object.entries(scene.attributes)
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${name}: ${valueText(value)}`);
}

function factsOf(scene) {
  const facts = [scene.label, placeOf(scene), ...attributesOf(scene)];
  return element("p", { className: "muted" }, facts.filter(Boolean).join(" · "));
}

function measureOf({ score, distance }) {
  if (typeof score === "number") return score.toFixed(2);
  const isPlain = distance === 0 || (distance >= 1e-3 && distance < 1e3);
  return isPlain ? distance.toFixed(3) : (distance ?? Infinity).toExponential(1);
}

function markButtons(id) {
  return Object.entries(marks.KINDS).map(([kind, text]) => {
    const properties = {
      className: kind,
      "aria-label": `${text} ${id}`,
      "aria-pressed": marks.kindOf(id) === kind,
      "data-marks": id,
      "data-key": `${kind} ${id}`,
      onclick: () => marks.toggle(id, kind),
    };
    return element("button", properties, text);
  });
}

// Only the buttons change, so the cards hold still.
marks.onChange(() => {
  for (const button of document.querySelectorAll("[data-marks]")) {
    button.setAttribute("aria-pressed", marks.kindOf(button.dataset.marks) === button.className);
  }
});

function card(scene, point) {
  const { id, label, rank } = scene;
  const enlarging = { "aria-label": `Enlarge ${id}`, title: "Enlarge", onclick: () => enlarge(id) };
  const searching = { "aria-label": `Search from ${id}`, onclick: () => state.searchFrom({ id }) };
  // In a round, a stray click must not take the cards away.
  const isRound = state.current().has("round");
  const item = element(
    "li",
    { className: "card panel", "data-id": id, title: [id, ...attributesOf(scene)].join("\n") },
    element("button", { className: "open", ...(isRound ? enlarging : searching) }, thumbnail(id)),
    rank && element("span", { className: "rank" }, `${rank}`),
    rank && element("span", { className: "distance" }, measureOf(scene)),
    element(
      "div",
      { className: "text" },
      element("p", { className: "name" }, label ?? (placeOf(scene) || id)),
      label && scene.bbox && element("p", { className: "muted" }, placeOf(scene)),
      (label || scene.bbox) && element("p", { className: "muted" }, shortName(id)),
    ),
    element(
      "div",
      { className: "marks" },
      ...markButtons(id),
      !isRound && element("button", { className: "enlarge", ...enlarging }, "⤢"),
    ),
  );
  for (const type of ["pointerenter", "focusin"]) item.addEventListener(type, () => point(id));
  for (const type of ["pointerleave", "focusout"]) item.addEventListener(type, () => point(null));
  return item;
}

/** `point` hears which scene the pointer or the focus is on. */
export function showCards(scenes, point) {
  shown = scenes;
  digits = digitsFor(scenes.map((scene) => scene.bbox).filter(Boolean));
  $("grid").replaceChildren(...scenes.map((scene) => card(scene, point)));
}

export function pointAtCard(id) {
  for (const item of $("grid").children) item.classList.toggle("pointed", item.dataset.id === id);
}

export function unlikeTheRest() {
  marks.set(shown.filter(({ id }) => !marks.kindOf(id)).map(({ id }) => [id, "unlike"]));
}

/** A tile is shown within its image, and any other scene among its neighbours on the map. */
function surroundingsOf({ id, window, bbox }) {
  if (window) return { src: thumbnailAddress(id, { size: LARGE, surroundings: true }) };
  if (!bbox) return null;
  const [x, y] = centreOf(bbox);
  const sizes = [widthOf(bbox), bbox[3] - bbox[1]];
  const [across, up] = sizes.map((size) => 2.5 * size || LEAST_SURROUNDINGS);
  const view = boxOf(x - across, y - up, x + across, y + up).join(",");
  const src = address("map", { view, width: LARGE, height: LARGE, layer: "imagery" });
  const isFramed = sizes.every(Boolean) && Math.abs(y) + up <= 90 && across < 180;
  return { src, className: isFramed ? "framed" : "" };
}

function figure(caption, { src, className = "" }) {
  const picture = element("img", { src, alt: caption });
  const frame = element("div", { className: `picture ${className}` }, picture);
  return element("figure", {}, frame, element("figcaption", { className: "muted" }, caption));
}

export function enlarge(id) {
  const scene = shown.find((own) => own.id === id);
  const dialog = $("enlarged");
  const surroundings = surroundingsOf(scene);
  const search = () => {
    dialog.close();
    state.searchFrom({ id });
  };
  const close = element("button", { onclick: () => dialog.close() }, "Close");
  dialog.dataset.id = id;
  dialog.replaceChildren(
    element(
      "div",
      { className: "bar" },
      element("h2", {}, id),
      ...markButtons(id),
      element("button", { onclick: search }, "Search from here"),
      close,
    ),
    element(
      "div",
      { className: "views" },
      figure("The scene", { src: thumbnailAddress(id, { size: LARGE }) }),
      surroundings && figure("Its surroundings", surroundings),
    ),
    factsOf(scene),
  );
  if (!dialog.open) dialog.showModal();
  close.focus();
}

/** Arrows go from card to card. L and U mark one and go on to the next, and E enlarges it. */
export function onCardKey(event) {
  if (event.altKey || event.metaKey || event.ctrlKey) return;
  const { id } = event.target.closest("[data-id]").dataset;
  const key = event.key.toLowerCase();
  const kind = MARK_KEYS[key];
  if (key === "e") return enlarge(id);
  const step = kind ? STEPS.ArrowRight : STEPS[event.key];
  if (!step) return;
  event.preventDefault();
  if (kind) marks.set([[id, kind]]);
  const cards = [...$("grid").children];
  const columns = cards.filter((item) => item.offsetTop === cards[0].offsetTop).length;
  const next = cards[shown.findIndex((scene) => scene.id === id) + step[0] + step[1] * columns];
  if (next && $("enlarged").open) enlarge(next.dataset.id);
  else next?.querySelector(`.${event.target.className}`).focus();
}

/** `subject` has a name, and may have a picture's address and a scene's record. */
export function showQuery(subject) {
  $("query").hidden = !subject;
  if (!subject) return;
  const { name, picture, scene } = subject;
  $("subject").replaceChildren(
    ...(picture ? [element("img", { src: picture, alt: "The query" })] : []),
    element(
      "div",
      {},
      element("p", { className: "muted" }, "Scenes like"),
      element("h2", {}, name),
      scene && factsOf(scene),
    ),
    element("button", { "data-key": "clear", onclick: () => state.searchFrom({}) }, "Clear"),
  );
  const examples = state.only(Object.keys(marks.KINDS)).map(([kind, id]) => {
    return chip(`${kind} ${shortName(id)}`, () => state.remove(kind, id), kind, thumbnail(id));
  });
  $("examples").replaceChildren(...examples);
}
