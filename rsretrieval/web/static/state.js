// What is asked lives in the address's fragment, under the API's own parameter names.
// So Back, Forward, reloading and bookmarks all work.

export const CONDITIONS = ["label", "since", "until", "where"];
export const FILTERS = [...CONDITIONS, "bbox"];
export const QUERY = ["id", "upload", "bands", "like", "unlike", "round", "best"];
export const EXCLUSIONS = ["exclude_source", "exclude_overlap"];

export const current = () => new URLSearchParams(location.hash.slice(1));

/** The current values of these parameters, as pairs. */
export const only = (names) => [...current()].filter(([name]) => names.includes(name));

/** Give parameters a value, a list of values, or null for none. */
export function change(changes) {
  const state = current();
  for (const [name, values] of Object.entries(changes)) {
    state.delete(name);
    for (const value of [values ?? []].flat()) state.append(name, value);
  }
  location.hash = state.toString();
}

export const without = (name, value) => current().getAll(name).filter((v) => v !== value);

export const add = (name, value) => change({ [name]: [...without(name, value), value] });

export const remove = (name, value) => change({ [name]: without(name, value) });

export const none = (names) => Object.fromEntries(names.map((name) => [name, null]));

/** Start from a new query. The filters and the marks stay. */
export const searchFrom = (subject) => change({ ...none(QUERY), ...subject });
