// The map: the collection as its ground, the layer and the hits on top, and a box that filters.

import "./trusted.js"; // before Leaflet
import { address, getJson } from "./api.js";
import { $, reporting } from "./dom.js";
import * as L from "./leaflet.js";
import { MARKER, Markers, boundsOf } from "./markers.js";
import { around, boxOf, boxText, centreOf, parseBox, placeText } from "./places.js";
import * as state from "./state.js";
import { SceneTiles, addBlueMarble } from "./tiles.js";

const REACHES = [0.5, 4, MARKER / 2]; // pixels around a tap, tried in turn
const MERCATOR_LIMIT = 85;
const CLOSEST_FIT = 20;
const AREA = { color: "#f59e0b", weight: 2, dashArray: "6 4", fillOpacity: 0.06 };

const boxBetween = (first, second) => {
  const bounds = L.latLngBounds(first, second);
  return boxOf(bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth());
};

export class SceneMap {
  #map;
  #markers;
  #footprints = new SceneTiles({ zIndex: 2, turn: 0 });
  #imagery = new SceneTiles({ zIndex: 3, turn: 2 });
  #found = new SceneTiles({ zIndex: 4, turn: 1, className: "found" });
  #area = L.rectangle([[0, 0], [0, 0]], { ...AREA, interactive: false });
  #spot = L.circleMarker([0, 0], { color: "#5ec8be", radius: 12, interactive: false });
  #gallery = [];
  #holdStill = false;
  #hasDrawn = false;

  /** `on` hears of a scene to `pick`, and of a scene's id to `point` at. */
  constructor(index, on) {
    this.on = on;
    $("map").hidden = false;
    // Web Mercator keeps shapes and suits XYZ tiles, but does not reach the poles.
    const isPolar = Math.max(-index.bbox[1], index.bbox[3]) > MERCATOR_LIMIT && !index.basemap;
    const isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;
    const map = (this.#map = L.map("ground", {
      crs: isPolar ? L.CRS.EPSG4326 : L.CRS.EPSG3857,
      maxZoom: 24,
      attributionControl: false,
      zoomControl: false,
      boxZoom: false,
      doubleClickZoom: false, // a click searches
      zoomAnimation: !isCalm,
      fadeAnimation: !isCalm,
      inertia: !isCalm,
    }));
    this.#fit(index.bbox);
    this.#addBase(index);
    this.#markers = new Markers(map, { open: (scenes) => this.#open(scenes), point: on.point });
    this.#listen();
    $("zoom-in").onclick = () => map.zoomIn();
    $("zoom-out").onclick = () => map.zoomOut();
    $("fit-all").onclick = () => this.#fit(index.bbox);
    $("fit-hits").onclick = () => this.#fit(around(this.#markers.boxes));
    $("draw").onclick = () => this.#setDrawing(!$("map").classList.contains("drawing"));
    $("use-view").onclick = () => {
      this.#filterTo(map.getBounds().getSouthWest(), map.getBounds().getNorthEast());
    };
  }

  showFilters() {
    const conditions = state.only(state.CONDITIONS);
    this.#footprints.show(this.#map, [...conditions, ["layer", "footprints"]]);
    this.#imagery.show(this.#map, [...conditions, ["layer", "imagery"]]);
    const box = parseBox(state.current().get("bbox"));
    if (box) this.#area.setBounds(boundsOf(box, this.#map.getCenter().lng)).addTo(this.#map);
    else this.#area.remove();
  }

  showLayer(parameters) {
    this.#found.show(this.#map, parameters);
  }

  /** Hits get markers; the gallery's scenes only while their card is pointed at. */
  showScenes(scenes, query, isNewQuery) {
    const located = scenes.filter((scene) => scene.bbox);
    const hits = located.filter((scene) => scene.rank && scene.id !== query?.id);
    this.#gallery = located.filter((scene) => !scene.rank);
    this.#markers.show([...(query?.bbox ? [query] : []), ...hits], query);
    this.#spot.remove();
    const { boxes } = this.#markers;
    $("fit-hits").disabled = !boxes.length;
    // A map that jumped after a click on it would take away what was being looked at.
    if (isNewQuery && !this.#holdStill && boxes.length) this.#fit(around(boxes));
    this.#holdStill = false;
  }

  pointAt(id) {
    this.#markers.pointAt(id);
    const scene = this.#gallery.find((own) => own.id === id);
    if (!scene) return this.#spot.remove();
    const place = boundsOf(scene.bbox, this.#map.getCenter().lng).getCenter();
    this.#spot.setLatLng(place).addTo(this.#map);
  }

  retry() {
    for (const tiles of [this.#footprints, this.#imagery, this.#found]) tiles.redraw();
  }

  #addBase({ basemap, blue_marble }) {
    if (basemap) {
      // Public tile servers ask who is calling, and the page's own policy would not say.
      const options = { zIndex: 1, maxZoom: 24, maxNativeZoom: 19, referrerPolicy: "origin" };
      L.tileLayer(basemap, options).addTo(this.#map);
      $("credit").textContent = `Map: ${basemap.split("/")[2].replace("{s}.", "")}`;
    } else if (blue_marble) {
      $("credit").textContent = "Blue Marble: NASA";
      reporting(addBlueMarble)(this.#map);
    }
  }

  #listen() {
    const [map, ground] = [this.#map, $("ground")];
    const tap = reporting((place) => this.#tap(place));
    new ResizeObserver(() => map.invalidateSize()).observe(ground);
    map.on("click", ({ latlng }) => this.#hasDrawn || tap(latlng));
    map.on("moveend", () => this.showFilters());
    map.on("mouseout", () => ($("position").textContent = ""));
    map.on("mousemove", ({ latlng: { lng, lat } }) => {
      const digits = Math.max(1, Math.ceil(Math.log10(2 ** map.getZoom() * 1.5)));
      $("position").textContent = Math.abs(lat) <= 90 ? placeText([lng, lat], digits) : "";
    });
    ground.addEventListener("pointerdown", (event) => this.#press(event), { capture: true });
    ground.addEventListener("keydown", ({ key }) => {
      if (key === "Enter") tap(map.getCenter());
      if (key === "Escape") this.#setDrawing(false);
    });
    const layers = [this.#footprints, this.#imagery, this.#found];
    const showBusy = () => {
      $("map").setAttribute("aria-busy", layers.some((it) => map.hasLayer(it) && it.isLoading()));
    };
    for (const tiles of layers) tiles.on("loading load remove", showBusy);
  }

  #fit(box) {
    const options = { padding: [MARKER, MARKER + 16], maxZoom: CLOSEST_FIT, animate: false };
    this.#map.fitBounds(boundsOf(box, centreOf(box)[0]), options);
  }

  /** A shared marker zooms in until its scenes part. Scenes at one place never do. */
  #open(scenes) {
    if (this.#hasDrawn) return;
    const box = around(scenes.map(({ bbox }) => [...centreOf(bbox), ...centreOf(bbox)]));
    const isOnePlace = box[0] === box[2] && box[1] === box[3];
    const zoom = this.#map.getZoom();
    if (!isOnePlace) this.#fit(around(scenes.map((scene) => scene.bbox)));
    if (this.#map.getZoom() <= zoom) this.#pick(scenes[0]);
  }

  #pick(scene) {
    if (!scene || scene.id === state.current().get("id")) return;
    this.#holdStill = this.on.pick(scene);
  }

  async #tap(place) {
    if (Math.abs(place.lat) > 90) return;
    const map = this.#map;
    const away = (scene) => place.distanceTo(boundsOf(scene.bbox, place.lng).getCenter());
    for (const reach of REACHES) {
      const corners = [-reach, reach].map((by) => map.unproject(map.project(place).add([by, by])));
      const parameters = [...state.only(state.CONDITIONS), ["bbox", boxBetween(...corners).join()]];
      const { scenes } = await getJson(address("scenes", parameters));
      if (scenes.length) return this.#pick(scenes.sort((a, b) => away(a) - away(b))[0]);
    }
  }

  #setDrawing(isOn) {
    $("map").classList.toggle("drawing", isOn);
    $("draw").setAttribute("aria-pressed", isOn);
    this.#map.dragging[isOn ? "disable" : "enable"]();
  }

  /** With Shift, or after Draw area, a drag draws a box in place of moving the map. */
  #press(event) {
    this.#hasDrawn = event.shiftKey || $("map").classList.contains("drawing");
    if (!this.#hasDrawn) return;
    this.#setDrawing(true);
    const placeOf = (pointer) => this.#map.mouseEventToLatLng(pointer);
    const start = placeOf(event);
    const drag = new AbortController();
    const listen = (type, act) => addEventListener(type, act, { signal: drag.signal });
    listen("pointermove", (to) => this.#area.setBounds([start, placeOf(to)]).addTo(this.#map));
    for (const type of ["pointerup", "pointercancel"]) {
      listen(type, (to) => {
        drag.abort();
        const isBox = to.clientX !== event.clientX && to.clientY !== event.clientY;
        if (type === "pointerup" && isBox) return this.#filterTo(start, placeOf(to));
        this.#setDrawing(false);
        this.showFilters();
      });
    }
  }

  #filterTo(first, second) {
    this.#setDrawing(false);
    state.change({ bbox: boxText(boxBetween(first, second)) });
  }
}
