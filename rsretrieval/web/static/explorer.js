// Shows what the address asks for: a gallery, a query's hits, a round, or the layer's best scenes.

import { address, getJson, postJson, search, thumbnailAddress } from "./api.js";
import { enlarge, onCardKey, pointAtCard, showCards, showQuery, unlikeTheRest } from "./cards.js";
import { $, counted, keepingFocus, reporting, save, say, showError } from "./dom.js";
import { setUpFilters, showFilters } from "./filters.js";
import { askForLayer, setUpLayer, updateLayer } from "./layer.js";
import { SceneMap } from "./map.js";
import * as marks from "./marks.js";
import * as state from "./state.js";
import { nextRound, setUpTray } from "./tray.js";
import { setUpUploads, showBandsField, uploadedFile } from "./uploads.js";

const GALLERY = 30;
const HIT_COUNTS = [10, 20, 50, 100, 200];
const USUAL_HITS = "20";
const SEARCH = [...state.FILTERS, ...state.EXCLUSIONS, "id", "bands", "like", "unlike"];
const BEST = 60;
const MOST_EXAMPLES = 100; // of each kind, in the address of a search

const newSeed = () => Math.floor(Math.random() * 2 ** 31);

const records = new Map(); // of the scenes on show and the query, by id
let index = null;
let map = null;
let seed = newSeed();
let running = new AbortController();
let shownSubject = null;

function subjectOf(asked) {
  if (asked.has("upload")) {
    const key = asked.get("upload");
    return { key, name: uploadedFile(key)?.name ?? "an image" };
  }
  const id = asked.get("id");
  if (id !== null) {
    return { key: id, name: id, picture: thumbnailAddress(id), scene: records.get(id) };
  }
  return asked.has("like") ? { key: "", name: "these examples" } : null;
}

function askedFile(asked) {
  if (!asked.has("upload")) return null;
  const file = uploadedFile(asked.get("upload"));
  if (!index.encoder) throw new Error("This index has no encoder for images. Pick a scene.");
  if (!file) throw new Error("The page no longer has that image. Choose it again.");
  if (file.size > index.upload.bytes) {
    throw new Error(`${file.name} is over the limit of ${index.upload.bytes / 1e6} MB.`);
  }
  return file;
}

async function fetchHits(format, signal) {
  const asked = state.current();
  const parameters = [...state.only(SEARCH), ["k", asked.get("k") ?? USUAL_HITS]];
  return search([...parameters, ["format", format]], askedFile(asked), signal);
}

async function loadHits(subject, signal) {
  const { hits, warnings, preview } = await (await fetchHits("json", signal)).json();
  subject.picture ??= preview;
  subject.scene ??= hits.find((hit) => hit.id === subject.key);
  const status = `${counted(hits.length, "scene")}, by ${index.metric} distance`;
  return { scenes: hits, status, warnings };
}

async function loadGallery(signal) {
  const parameters = [...state.only(state.FILTERS), ["count", GALLERY], ["seed", seed]];
  const { scenes, total } = await getJson(address("scenes", parameters), { signal });
  const advice = index.encoder ? "Pick one, or drop an image here." : "Pick one to search from.";
  const status = total ? `${scenes.length} of ${total.toLocaleString("en")}. ${advice}` : "";
  return { scenes, status };
}

/** A round keeps its cards through a reload, and through a search and Back. */
async function loadRound(signal) {
  const number = Number(state.current().get("round")) || 1;
  const filters = state.only(state.FILTERS);
  const last = marks.lastRound();
  if (last.number === number && last.filters === JSON.stringify(filters)) return last.outcome;
  const { hits, warnings } = await (await postJson("suggest", filters, marks.all(), signal)).json();
  const status = "Mark these. Keys: L likes, U unlikes, N goes on.";
  const empty = "Every scene that passes the filters is marked.";
  const outcome = { scenes: hits, status, warnings, empty };
  marks.keepRound({ number, filters: JSON.stringify(filters), outcome });
  return outcome;
}

async function loadBest(signal) {
  const { hits, count, warnings } = await (await askForLayer({ k: BEST }, signal)).json();
  const status = `${hits.length} of ${count.toLocaleString("en")}, by score`;
  return { scenes: hits, status, warnings, empty: "No scene reaches the cut-off." };
}

function viewOf(asked, subject) {
  if (subject) return { heading: "Hits", load: (signal) => loadHits(subject, signal) };
  if (asked.has("round")) return { heading: `Round ${asked.get("round")}`, load: loadRound };
  if (asked.has("best")) return { heading: "Best of the layer", load: loadBest };
  return { heading: "Gallery", load: loadGallery };
}

function showBusy(subject, { heading, load }) {
  showFilters();
  if (subject?.key !== shownSubject) showQuery(subject);
  $("heading").textContent = heading;
  $("status").textContent = subject ? "Searching…" : "Loading…";
  $("shuffle").hidden = load !== loadGallery;
  $("unlike-rest").hidden = load !== loadRound;
  $("hit-tools").hidden = !subject;
  $("k").value = state.current().get("k") ?? USUAL_HITS;
  $("results").setAttribute("aria-busy", "true");
  map?.showFilters();
}

function showOutcome(subject, { scenes = [], status = "", warnings = [], empty, error }) {
  const isNew = subject?.key !== shownSubject;
  shownSubject = subject?.key;
  records.clear();
  for (const scene of [subject?.scene ?? [], scenes].flat()) records.set(scene.id, scene);
  showCards(scenes, (id) => map?.pointAt(id));
  showQuery(subject);
  showError(error);
  showBandsField(error ?? warnings.join());
  say($("warning"), warnings.join(" "));
  const why = index.scenes ? "No scene passes these filters." : "This index holds no scenes.";
  say($("empty"), scenes.length || error ? null : (empty ?? why));
  $("status").textContent = status;
  $("csv").disabled = $("geojson").disabled = !scenes.length;
  $("results").setAttribute("aria-busy", "false");
  map?.showScenes(scenes, subject?.scene, isNew);
  if (isNew || !subject) scrollTo(0, 0);
}

async function refresh() {
  running.abort();
  const { signal } = (running = new AbortController());
  const subject = subjectOf(state.current());
  const view = viewOf(state.current(), subject);
  $("enlarged").close();
  keepingFocus(() => showBusy(subject, view), $("heading"));
  const outcome = await view.load(signal).catch((error) => ({ error: error.message }));
  if (signal.aborted) return;
  keepingFocus(() => showOutcome(subject, outcome), $("heading"));
  if (view.load === loadRound) $("grid").querySelector("button")?.focus({ preventScroll: true });
  updateLayer();
}

/** Whether a search began. A round's own scenes are enlarged, so that its cards stay. */
function pickFromMap(scene) {
  const isCard = state.current().has("round") && records.has(scene.id);
  records.set(scene.id, scene);
  if (isCard) enlarge(scene.id);
  else state.searchFrom({ id: scene.id });
  return !isCard;
}

function refine() {
  const { like, unlike } = marks.all();
  state.change({ like: like.slice(-MOST_EXAMPLES), unlike: unlike.slice(-MOST_EXAMPLES) });
}

function onPageKey(event) {
  const isTyping = event.target.matches("input:not([type=range], [type=checkbox]), select");
  const isPlain = !(event.altKey || event.metaKey || event.ctrlKey || event.repeat);
  if (event.key.toLowerCase() === "n" && isPlain && !isTyping) nextRound();
}

function setUp() {
  document.title = `${index.name} · rsretrieval`;
  const encoder = index.encoder ?? `${index.dimension}-d embeddings`;
  $("about").textContent = [index.name, counted(index.scenes, "scene"), encoder].join(" · ");
  setUpFilters(index);
  setUpUploads(index);
  if (index.bbox) map = new SceneMap(index, { pick: pickFromMap, point: pointAtCard });
  marks.setUpMarks(index);
  setUpTray();
  setUpLayer((parameters) => map?.showLayer(parameters));
  $("refine").onclick = refine;
  $("unlike-rest").onclick = unlikeTheRest;
  $("k").append(...HIT_COUNTS.map((count) => new Option(`${count} hits`, count)));
  $("k").onchange = ({ target }) => state.change({ k: target.value });
  $("shuffle").onclick = () => {
    seed = newSeed();
    refresh();
  };
  for (const format of ["csv", "geojson"]) {
    $(format).onclick = reporting(async () => save(await fetchHits(format)));
  }
  for (const id of ["grid", "enlarged"]) $(id).addEventListener("keydown", onCardKey);
  addEventListener("keydown", onPageKey);
  addEventListener("hashchange", refresh);
}

async function start() {
  if (!index) {
    try {
      index = await getJson("api/index");
    } catch (error) {
      $("status").textContent = "";
      return showError(error.message);
    }
    setUp();
  }
  map?.retry();
  await refresh();
}

$("retry").onclick = start;
start();
