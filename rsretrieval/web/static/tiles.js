// The ground of the map, in squares. The server draws the scenes, so the page never holds the
// footprints, and is as quick with a million scenes as with ten.

import { address, request } from "./api.js";
import { element } from "./dom.js";
import * as L from "./leaflet.js";

const SIDE = 256;
const AT_ONCE = 2; // of a browser's six connections; the rest are for searches and thumbnails
const STRIP = 4; // rows of the Blue Marble that are stretched alike

const waiting = [];
let fetching = 0;

const square = () => element("canvas", { width: SIDE, height: SIDE });

const placeOf = (map, { x, y, z }, right, down) => {
  return map.unproject([x * SIDE + right, y * SIDE + down], z);
};

/** Lower layers come first: footprints are quick, and imagery can be slow. */
function fetchMore() {
  waiting.sort((a, b) => a.turn - b.turn);
  while (fetching < AT_ONCE && waiting.length) {
    const job = waiting.shift();
    if (!job.canvas.isConnected) continue;
    fetching++;
    fetchPicture(job).then(() => {
      fetching--;
      fetchMore();
    });
  }
}

async function fetchPicture(job) {
  try {
    const response = await request(job.url);
    const picture = await createImageBitmap(await response.blob());
    job.canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
    const next = response.headers.get("Link")?.match(/<(.*)>/);
    if (next) waiting.push({ ...job, url: new URL(next[1], response.url), turn: job.turn + 1 });
    else job.done(null, job.canvas);
  } catch (error) {
    job.done(error, job.canvas); // the results say what is wrong: they have the same server
  }
}

/** Squares from /api/map. `turn` orders the layers' requests. */
export const SceneTiles = L.GridLayer.extend({
  options: { maxZoom: 24, updateWhenZooming: false, updateWhenIdle: true },

  /** Draw by these parameters, or nothing if they are null. */
  show(map, parameters) {
    if (JSON.stringify(parameters) === JSON.stringify(this.parameters)) return;
    this.parameters = parameters;
    if (!parameters) this.remove();
    else if (map.hasLayer(this)) this.redraw();
    else (this.map = map).addLayer(this);
  },

  createTile(coords, done) {
    const [first, last] = [0, SIDE].map((pixel) => placeOf(this.map, coords, pixel, pixel));
    const view = [first.lng, last.lat, last.lng, first.lat].map((edge) => edge.toFixed(12));
    const projection = this.map.options.crs === L.CRS.EPSG3857 ? "mercator" : "degrees";
    const shape = Object.entries({ view: view.join(","), width: SIDE, height: SIDE, projection });
    const canvas = square();
    const url = address("map", [...shape, ...this.parameters]);
    queueMicrotask(() => {
      waiting.push({ url, canvas, done, turn: this.options.turn });
      fetchMore();
    });
    return canvas;
  },
});

/** One picture of the whole Earth, cut up here and stretched to the map's projection. */
export async function addBlueMarble(map) {
  const earth = await createImageBitmap(await (await request("static/blue-marble.jpg")).blob());
  const perDegree = earth.width / 360;
  const createTile = (coords) => {
    const canvas = square();
    for (let top = 0; top < SIDE; top += STRIP) {
      const [first, last] = [placeOf(map, coords, 0, top), placeOf(map, coords, SIDE, top + STRIP)];
      const part = [first.lng + 180, 90 - first.lat, last.lng - first.lng, first.lat - last.lat];
      const pixels = part.map((degrees) => degrees * perDegree);
      canvas.getContext("2d").drawImage(earth, ...pixels, 0, top, SIDE, STRIP);
    }
    return canvas;
  };
  const options = { zIndex: 1, maxZoom: 24, opacity: 0.75, className: "blue-marble" };
  new (L.GridLayer.extend({ createTile }))(options).addTo(map);
}
