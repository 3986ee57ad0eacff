// The tray's second row: every scene of the marked kind, with its count, cut-off and export.

import { postJson } from "./api.js";
import { $, counted, reporting, save } from "./dom.js";
import * as marks from "./marks.js";
import * as state from "./state.js";

const PAUSE = 400; // milliseconds after a mark, since another usually follows
const SLOW = 2000; // a layer that takes longer waits for the next round

let draw;
let layer = null;
let cutOff = null; // null leaves it to the model
let asked = "";
let isSlow = false;
let running = new AbortController();
let timer;

const threshold = () => (cutOff === null ? [] : [["threshold", cutOff]]);

/** Ask for the layer as it is set on the page. */
export function askForLayer(parameters, signal) {
  const all = [...state.only(state.FILTERS), ...threshold(), ...Object.entries(parameters)];
  return postJson("find", all, marks.all(), signal);
}

function showCount() {
  const count = cutOff === null ? layer.count : layer.counts[Math.round(cutOff * 100)];
  $("found").textContent = [`Layer: ${counted(count, "scene")}.`, ...layer.warnings].join(" ");
  $("found").title = layer.warnings.join(" ");
  $("cut-off").value = cutOff ?? layer.suggested_threshold;
  $("cut-off-value").value = (cutOff ?? layer.suggested_threshold).toFixed(2);
  $("auto").setAttribute("aria-pressed", cutOff === null);
}

function show(message) {
  $("layer").disabled = !layer;
  if (layer) showCount();
  else $("found").textContent = $("found").title = message;
  $("tray").setAttribute("aria-busy", "false");
  draw(layer && [["found", layer.key], ...threshold()]);
}

/** Bring the layer up to date with the marks and the filters. */
export async function updateLayer() {
  clearTimeout(timer);
  const filters = state.only(state.FILTERS);
  const wanted = JSON.stringify([marks.all(), filters]);
  if (wanted === asked) return layer && show();
  asked = wanted;
  running.abort();
  const { signal } = (running = new AbortController());
  if (!marks.ids("like").length) {
    layer = null;
    return show("Like a few scenes of one kind to find all the others.");
  }
  $("tray").setAttribute("aria-busy", "true");
  const start = performance.now();
  try {
    layer = await (await postJson("find", [...filters, ["k", 0]], marks.all(), signal)).json();
    isSlow = performance.now() - start > SLOW;
    show();
  } catch (error) {
    if (signal.aborted) return;
    [layer, asked] = [null, ""];
    show(error.message);
  }
}

function afterMark() {
  clearTimeout(timer);
  if (isSlow && layer && marks.ids("like").length) {
    $("found").textContent = "The layer takes the new marks in with the next round.";
    return;
  }
  $("tray").setAttribute("aria-busy", "true");
  timer = setTimeout(updateLayer, PAUSE);
}

/** `onLayer` is given the parameters by which the map draws the layer, or null. */
export function setUpLayer(onLayer) {
  draw = onLayer;
  marks.onChange(afterMark);
  $("cut-off").oninput = ({ target }) => {
    cutOff = target.valueAsNumber;
    showCount();
  };
  $("cut-off").onchange = updateLayer;
  $("auto").onclick = () => {
    cutOff = null;
    updateLayer();
  };
  // The time makes each click a new address, and so a new set of cards.
  $("show-best").onclick = () => state.searchFrom({ best: Date.now() });
  $("export").onclick = reporting(async () => {
    await updateLayer();
    await save(await askForLayer({ format: $("layer-format").value, merge: $("merge").checked }));
  });
}
