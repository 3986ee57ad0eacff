// The user's marks, and the cards of the last round. The browser keeps them for each index.

export const KINDS = { like: "Like", unlike: "Unlike" };

const listeners = [];
let storageKey;
let marks = new Map(); // from id to kind, oldest first
let round = { number: 0 };

function restore() {
  try {
    const kept = JSON.parse(localStorage.getItem(storageKey));
    if (kept?.version === 1) [marks, round] = [new Map(kept.marks), kept.round];
  } catch {
    // Storage is off, or holds something else.
  }
}

export let isKept = true;

function store() {
  try {
    localStorage.setItem(storageKey, JSON.stringify({ version: 1, marks: [...marks], round }));
    isKept = true;
  } catch {
    isKept = false;
  }
}

function announce() {
  for (const listener of listeners) listener();
}

export function setUpMarks(index) {
  storageKey = `rsretrieval marks ${index.key}`;
  restore();
  // Without this, two tabs would write over each other's marks.
  addEventListener("storage", ({ key }) => {
    if (key !== storageKey) return;
    restore();
    announce();
  });
}

export const onChange = (listener) => listeners.push(listener);

export const kindOf = (id) => marks.get(id);

export const entries = () => [...marks];

export const ids = (kind) => entries().flatMap(([id, own]) => (own === kind ? [id] : []));

/** As the API takes them. */
export const all = () => ({ like: ids("like"), unlike: ids("unlike") });

/** Takes pairs of an id and its kind, or null for no mark. */
export function set(changes) {
  for (const [id, kind] of changes) {
    marks.delete(id);
    if (kind) marks.set(id, kind);
  }
  store();
  announce();
}

export const toggle = (id, kind) => set([[id, kindOf(id) === kind ? null : kind]]);

export const lastRound = () => round;

export function keepRound(next) {
  round = next;
  store();
}
