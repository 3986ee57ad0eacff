// The tray's first row: the marks, their file, and the button for the next round.

import { address, getJson, postJson, thumbnailAddress } from "./api.js";
import { $, counted, element, keepingFocus, reporting, save } from "./dom.js";
import * as marks from "./marks.js";
import * as state from "./state.js";

export function nextRound() {
  if (marks.ids("like").length) state.searchFrom({ round: marks.lastRound().number + 1 });
}

function markedScene([id, kind]) {
  const properties = {
    className: kind,
    title: `${marks.KINDS[kind]}: ${id}. Click to take the mark off.`,
    "aria-label": `Take the mark off ${id}`,
    onclick: () => marks.set([[id, null]]),
  };
  const picture = { loading: "lazy", alt: "", src: thumbnailAddress(id) };
  return element("li", {}, element("button", properties, element("img", picture)));
}

function showMarks() {
  const { like, unlike } = marks.all();
  const isEmpty = !like.length && !unlike.length;
  const caution = marks.isKept ? "" : " (save them: this browser cannot keep them)";
  $("tally").textContent = `${like.length} liked, ${unlike.length} unliked${caution}`;
  const items = marks.entries().reverse().map(markedScene);
  keepingFocus(() => $("marked").replaceChildren(...items), $("load-marks"));
  $("save-marks").disabled = $("clear-marks").disabled = isEmpty;
  $("next-round").disabled = !like.length;
}

/** A file adds to the marks that are there, so that loading loses none. */
async function load({ target }) {
  const [body] = target.files;
  target.value = ""; // or the same file could not be chosen again
  const headers = { "Content-Type": "text/csv" };
  const loaded = await getJson(address("marks", {}), { method: "POST", headers, body });
  marks.set(Object.keys(marks.KINDS).flatMap((kind) => loaded[kind].map((id) => [id, kind])));
}

function clear() {
  const marked = marks.entries();
  if (!confirm(`Take off ${counted(marked.length, "mark")}?`)) return;
  marks.keepRound({ number: 0 });
  marks.set(marked.map(([id]) => [id, null]));
  if (state.only(["round", "best"]).length) state.searchFrom({});
}

export function setUpTray() {
  $("open-tray").onclick = ({ target }) => {
    target.setAttribute("aria-expanded", target.getAttribute("aria-expanded") === "false");
  };
  $("save-marks").onclick = reporting(async () => {
    await save(await postJson("marks", { format: "csv" }, marks.all()));
  });
  $("load-marks").onclick = () => $("marks-file").click();
  $("marks-file").onchange = reporting(load);
  $("clear-marks").onclick = clear;
  $("next-round").onclick = nextRound;
  marks.onChange(showMarks);
  showMarks();
}
