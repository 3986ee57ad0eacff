// A marker for each card's scene. Scenes whose markers would overlap share that of the best one.

import { thumbnailAddress } from "./api.js";
import { element } from "./dom.js";
import * as L from "./leaflet.js";
import { centreOf, near, widthOf } from "./places.js";

export const MARKER = 34;
const GAP = 3;

/** A box on the copy of the world that is nearest to a longitude. */
export function boundsOf(box, longitude) {
  const west = near(centreOf(box)[0], longitude) - widthOf(box) / 2;
  return L.latLngBounds([box[1], west], [box[3], west + widthOf(box)]);
}

export class Markers {
  #layer = L.layerGroup();
  #scenes = []; // the best first
  #query = null;
  #groups = [];

  /** `on` hears of a group's scenes to `open`, and of a scene's id to `point` at. */
  constructor(map, on) {
    Object.assign(this, { map, on });
    this.#layer.addTo(map);
    map.on("moveend", () => this.#lay());
  }

  get boxes() {
    return this.#scenes.map((scene) => scene.bbox);
  }

  show(scenes, query) {
    [this.#scenes, this.#query] = [scenes, query];
    this.#lay();
  }

  pointAt(id) {
    for (const { scenes, marker } of this.#groups) {
      marker.getElement().classList.toggle("pointed", scenes.some((scene) => scene.id === id));
    }
  }

  #lay() {
    this.#layer.clearLayers();
    this.#groups = [];
    for (const scene of this.#scenes) {
      const bounds = boundsOf(scene.bbox, this.map.getCenter().lng);
      const pixel = this.map.project(bounds.getCenter());
      const touches = ({ pixel: { x, y } }) => {
        return Math.max(Math.abs(x - pixel.x), Math.abs(y - pixel.y)) < MARKER + GAP;
      };
      const group = this.#groups.find(touches);
      if (group) group.scenes.push(scene);
      else this.#groups.push({ pixel, place: bounds.getCenter(), scenes: [scene] });
      const style = { color: "#fff", weight: 1, fill: false, interactive: false };
      L.rectangle(bounds, style).addTo(this.#layer);
    }
    for (const group of this.#groups) group.marker = this.#marker(group).addTo(this.#layer);
  }

  #marker({ place, scenes }) {
    const [best] = scenes;
    const isQuery = best === this.#query;
    const html = element(
      "div",
      {},
      element("img", { src: thumbnailAddress(best.id), alt: "" }),
      !isQuery && element("span", { className: "rank" }, `${best.rank}`),
      scenes.length > 1 && element("span", { className: "others" }, `+${scenes.length - 1}`),
    );
    const className = isQuery ? "marker subject" : "marker";
    const icon = L.divIcon({ html, className, iconSize: [MARKER, MARKER] });
    return L.marker(place, { icon, keyboard: false }).on({
      click: () => this.on.open(scenes),
      mouseover: () => this.on.point(best.id),
      mouseout: () => this.on.point(null),
    });
  }
}
