// The ground of the map, in squares that the server draws. The page never holds the footprints,
// so it is as quick with a million scenes as with ten.

import { address, request } from "./api.js";

const SIDE = 256;
const MOST_KEPT = 160;
const AT_ONCE = 2; // of a browser's six connections; the rest are for searches and thumbnails
const REST = 120; // milliseconds without movement before anything is fetched
const COARSER = 4; // levels that may stand in for a square that has not come yet
const LAYERS = ["footprints", "imagery"];

/** Columns and rows. Each square is four of the next level. */
const grid = (level) => [2 * 2 ** level, 2 ** level];

export class Tiles {
  #kept = new Map();
  #wanted = [];
  #fetching = 0;
  #conditions = [];
  #timer;

  constructor(view, changed) {
    this.view = view;
    this.changed = changed;
    this.size = [SIDE * view.squeeze, SIDE];
  }

  get isBusy() {
    return this.#wanted.some((tile) => tile.pending.length);
  }

  /** Draw only scenes that pass these parameters. */
  filter(conditions) {
    if (JSON.stringify(conditions) === JSON.stringify(this.#conditions)) return;
    this.#conditions = conditions;
    this.#kept.clear();
    this.#wanted = [];
  }

  forgetFailures() {
    for (const [key, tile] of this.#kept) if (tile.failed) this.#kept.delete(key);
  }

  draw(pen) {
    const level = Math.max(0, Math.round(Math.log2((this.view.scale * 180) / SIDE)));
    const squares = this.#cover(level);
    this.#wanted = squares.map((square) => this.#keep(level, ...square));
    while (this.#kept.size > Math.max(MOST_KEPT, 2 * squares.length)) {
      this.#kept.delete(this.#kept.keys().next().value);
    }
    for (const square of squares) this.#drawSquare(pen, level, ...square);
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#fetchMore(), REST);
  }

  /** The squares in view. Their columns run on past the antimeridian. */
  #cover(level) {
    const [columns, rows] = grid(level);
    const [[left, top], [right, bottom]] = [[0, 0], [this.view.width, this.view.height]]
      .map((pixel) => this.view.place(...pixel))
      .map(([x, y]) => [((x + 180) / 360) * columns, ((90 - y) / 180) * rows]);
    const squares = [];
    for (let row = Math.max(0, Math.floor(top)); row < Math.min(rows, bottom); row++) {
      for (let column = Math.floor(left); column < right; column++) squares.push([column, row]);
    }
    return squares;
  }

  #edges(level, column, row) {
    const [columns, rows] = grid(level);
    const [west, east] = [column, column + 1].map((x) => (x * 360) / columns - 180);
    return [west, 90 - ((row + 1) * 180) / rows, east, 90 - (row * 180) / rows];
  }

  #key(level, column, row) {
    const [columns] = grid(level);
    return this.#edges(level, ((column % columns) + columns) % columns, row).join(",");
  }

  #keep(level, column, row) {
    const view = this.#key(level, column, row);
    const [width, height] = this.size;
    const asked = [["view", view], ["width", width], ["height", height], ...this.#conditions];
    const tile = this.#kept.get(view) ?? {
      pending: LAYERS.map((layer) => address("map", [...asked, ["layer", layer]])),
      pictures: 0,
    };
    this.#kept.delete(view); // a Map keeps its order, so the first is the least recently seen
    this.#kept.set(view, tile);
    return tile;
  }

  #drawSquare(pen, level, column, row) {
    const [west, south, east, north] = this.#edges(level, column, row);
    const [left, right] = [west, east].map((x) => Math.round(this.view.x(x)));
    const [top, bottom] = [north, south].map((y) => Math.round(this.view.y(y)));
    const choices = [];
    for (let up = 0; up <= Math.min(COARSER, level); up++) {
      const [x, y] = [column / 2 ** up, row / 2 ** up];
      const tile = this.#kept.get(this.#key(level - up, Math.floor(x), Math.floor(y)));
      const shares = [x - Math.floor(x), y - Math.floor(y), 2 ** -up, 2 ** -up];
      const part = shares.map((share, i) => share * this.size[i % 2]);
      if (tile?.canvas) choices.push({ tile, part });
    }
    // Blurred imagery is better than bare footprints that flash up at each step of a zoom.
    const best = choices.find(({ tile }) => !tile.pending.length) ?? choices[0];
    if (best) pen.drawImage(best.tile.canvas, ...best.part, left, top, right - left, bottom - top);
  }

  /** Every square's footprints come before any imagery. */
  #fetchMore() {
    while (this.#fetching < AT_ONCE) {
      const waiting = this.#wanted.filter((tile) => tile.pending.length && !tile.isFetching);
      const [tile] = waiting.sort((a, b) => a.pictures - b.pictures);
      if (!tile) return;
      this.#fetching++;
      tile.isFetching = true;
      fetchPicture(tile).then(() => {
        this.#fetching--;
        tile.isFetching = false;
        this.changed();
        this.#fetchMore();
      });
    }
  }
}

async function fetchPicture(tile) {
  try {
    const response = await request(tile.pending[0]);
    const picture = await createImageBitmap(await response.blob());
    tile.canvas ??= new OffscreenCanvas(picture.width, picture.height);
    tile.canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
    tile.pictures++;
    const next = response.headers.get("Link")?.match(/<(.*)>/);
    tile.pending.splice(0, 1, ...(next ? [new URL(next[1], response.url)] : []));
  } catch {
    // The results say what is wrong: they have the same server and the same filters.
    tile.pending = [];
    tile.failed = true;
  }
}
