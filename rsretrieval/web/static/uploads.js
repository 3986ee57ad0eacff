// Images that are chosen, dropped or pasted.

import { $ } from "./dom.js";
import * as state from "./state.js";

const MOST_KEPT = 20;

// The address can hold only a key; the files stay here, so that Back finds them.
const files = new Map();

export const uploadedFile = (key) => files.get(key);

function searchBy(file) {
  if (!file) return;
  const key = Math.random().toString(36).slice(2, 8);
  files.set(key, file);
  if (files.size > MOST_KEPT) files.delete(files.keys().next().value);
  state.searchFrom({ upload: key });
}

/** Most images need no word on their bands, so the field waits until the server speaks of them. */
export function showBandsField(message) {
  const asked = state.current();
  $("bands-field").hidden = !asked.has("upload") || !(asked.has("bands") || /band/.test(message));
  $("bands").value = asked.get("bands") ?? "";
}

export function setUpUploads(index) {
  $("choose").hidden = !index.encoder;
  $("choose").onclick = () => $("file").click();
  $("file").onchange = ({ target }) => {
    searchBy(target.files[0]);
    target.value = ""; // or the same file could not be chosen again
  };
  $("bands").onchange = ({ target }) => state.change({ bands: target.value.trim() || null });
  document.addEventListener("paste", (event) => searchBy(event.clipboardData.files[0]));

  const carriesFile = (event) => event.dataTransfer.types.includes("Files");
  document.addEventListener("dragover", (event) => {
    if (!carriesFile(event)) return;
    event.preventDefault();
    $("drop").hidden = false;
  });
  document.addEventListener("dragleave", (event) => {
    if (!event.relatedTarget) $("drop").hidden = true;
  });
  document.addEventListener("drop", (event) => {
    $("drop").hidden = true;
    if (!carriesFile(event)) return;
    event.preventDefault();
    searchBy(event.dataTransfer.files[0]);
  });
}
