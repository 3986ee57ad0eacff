// The filter form, and the chips that show what is in force.

import { $, chip, element } from "./dom.js";
import * as state from "./state.js";

const MOST_LABELS = 2000; // more are reached through the attribute `label`
const PREFIXES = { label: "label: ", since: "from ", until: "until ", where: "", bbox: "area: " };
const EXCLUDED = { exclude_source: "not the query’s image", exclude_overlap: "no overlaps" };

const checkbox = (name) => $(name.replace("_", "-"));

const typed = (id) => $(id).value.trim() || null;

function onSubmit(id, act) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

/** Offer only the filters that this index has something for. */
export function setUpFilters(index) {
  const labels = index.labels.slice(0, MOST_LABELS);
  $("label-field").hidden = !labels.length;
  $("dates").hidden = !index.dated;
  $("area").hidden = !index.bbox;
  $("label").append(...labels.map((label) => new Option(label, label)));
  // The index's own attributes come after label and path, and are the likelier choice.
  const columns = [...index.columns.slice(2), ...index.columns.slice(0, 2)];
  $("column").append(...columns.map((name) => new Option(name, name)));

  onSubmit("label-field", () => state.add("label", $("label").value));
  onSubmit("dates", () => state.change({ since: typed("since"), until: typed("until") }));
  onSubmit("area", () => state.change({ bbox: typed("bbox") }));
  onSubmit("condition", () => {
    state.add("where", $("column").value + $("sign").value + $("value").value.trim());
    $("value").value = "";
  });
  for (const name of state.EXCLUSIONS) {
    checkbox(name).onchange = ({ target }) => state.change({ [name]: target.checked || null });
  }
}

export function showFilters() {
  const asked = state.current();
  for (const name of ["since", "until", "bbox"]) $(name).value = asked.get(name) ?? "";
  const chips = state.only(state.FILTERS).map(([name, value]) => {
    return chip(PREFIXES[name] + value, () => state.remove(name, value));
  });
  for (const name of state.EXCLUSIONS) {
    checkbox(name).checked = asked.has(name);
    if (asked.has(name)) chips.push(chip(EXCLUDED[name], () => state.change({ [name]: null })));
  }
  if (chips.length > 1) {
    const onclick = () => state.change(state.none([...state.FILTERS, ...state.EXCLUSIONS]));
    chips.push(element("button", { onclick }, "Clear filters"));
  }
  $("active").replaceChildren(...chips);
}
