// Shows what the address asks for: a gallery, or the hits of a query.

import { address, getJson, search, thumbnailAddress } from "./api.js";
import { moveThroughGrid, pointAtCard, showCards, showQuery } from "./cards.js";
import { $, element, keepingFocus, say } from "./dom.js";
import { setUpFilters, showFilters } from "./filters.js";
import { SceneMap } from "./map.js";
import * as state from "./state.js";
import { setUpUploads, showBandsField, uploadedFile } from "./uploads.js";

const GALLERY = 30;
const HIT_COUNTS = [10, 20, 50, 100, 200];
const USUAL_HITS = "20";
const SEARCH = [...state.FILTERS, "id", "bands", "like", "unlike", "exclude_source"];

const newSeed = () => Math.floor(Math.random() * 2 ** 31);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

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

function showError(message) {
  $("error-text").textContent = message ?? "";
  $("error").hidden = !message;
}

function showBusy(subject) {
  showFilters();
  if (subject?.key !== shownSubject) showQuery(subject);
  $("heading").textContent = subject ? "Hits" : "Gallery";
  $("status").textContent = subject ? "Searching…" : "Loading…";
  $("shuffle").hidden = Boolean(subject);
  $("hit-tools").hidden = !subject;
  $("k").value = state.current().get("k") ?? USUAL_HITS;
  $("results").setAttribute("aria-busy", "true");
  map?.showFilters();
}

function showOutcome(subject, { scenes = [], status = "", warnings = [], error }) {
  const isNew = subject?.key !== shownSubject;
  shownSubject = subject?.key;
  records.clear();
  for (const scene of [subject?.scene ?? [], scenes].flat()) records.set(scene.id, scene);
  showQuery(subject);
  showCards(scenes, (id) => map?.pointAt(id));
  showError(error);
  showBandsField(error ?? warnings.join());
  say($("warning"), warnings.join(" "));
  const why = index.scenes ? "No scene passes these filters." : "This index holds no scenes.";
  say($("empty"), scenes.length || error ? null : why);
  $("status").textContent = status;
  $("csv").disabled = $("geojson").disabled = !scenes.length;
  $("results").setAttribute("aria-busy", "false");
  map?.showScenes(scenes, subject?.scene, isNew);
  if (isNew) scrollTo(0, 0);
}

async function refresh() {
  running.abort();
  const { signal } = (running = new AbortController());
  const subject = subjectOf(state.current());
  keepingFocus(() => showBusy(subject), $("heading"));
  const loading = subject ? loadHits(subject, signal) : loadGallery(signal);
  const outcome = await loading.catch((error) => ({ error: error.message }));
  if (!signal.aborted) keepingFocus(() => showOutcome(subject, outcome), $("heading"));
}

async function download(format) {
  try {
    const href = URL.createObjectURL(await (await fetchHits(format)).blob());
    element("a", { href, download: `hits.${format}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    showError(error.message);
  }
}

function searchFromMap(scene) {
  records.set(scene.id, scene);
  state.searchFrom({ id: scene.id });
}

function setUp() {
  document.title = `${index.name} · rsretrieval`;
  const encoder = index.encoder ?? `${index.dimension}-d embeddings`;
  $("about").textContent = [index.name, counted(index.scenes, "scene"), encoder].join(" · ");
  setUpFilters(index);
  setUpUploads(index);
  if (index.bbox) {
    map = new SceneMap(index.bbox, { pick: searchFromMap, point: pointAtCard, fail: showError });
  }
  $("k").append(...HIT_COUNTS.map((count) => new Option(`${count} hits`, count)));
  $("k").onchange = ({ target }) => state.change({ k: target.value });
  $("shuffle").onclick = () => {
    seed = newSeed();
    refresh();
  };
  for (const format of ["csv", "geojson"]) $(format).onclick = () => download(format);
  $("grid").onkeydown = moveThroughGrid;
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
