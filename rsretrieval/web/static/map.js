// The map: the collection as its ground, the hits on top, and a box that filters by area.

import { address, getJson, thumbnailAddress } from "./api.js";
import { $, element } from "./dom.js";
import { listen } from "./gestures.js";
import * as marks from "./marks.js";
import { around, boxText, centreOf, parseBox, placeText } from "./places.js";
import * as state from "./state.js";
import { Tiles } from "./tiles.js";
import { View } from "./view.js";

const REACHES = [0.5, 4, marks.MARKER / 2]; // pixels around a tap, tried in turn

export class SceneMap {
  #canvas = $("map").querySelector("canvas");
  #markers = []; // the topmost first
  #gallery = [];
  #pointed = null;
  #dragged = null;
  #frame = 0;
  #holdStill = false;

  /** `on` hears of a scene to `pick`, a scene's id to `point` at, and a message if calls `fail`. */
  constructor(extent, on) {
    this.on = on;
    this.view = new View(extent);
    this.tiles = new Tiles(this.view, () => this.#redraw());
    $("map").hidden = false;
    this.#measure();
    this.view.fit(extent);
    new ResizeObserver(() => this.#move(() => this.#measure())).observe(this.#canvas);
    this.#canvas.onfocus = this.#canvas.onblur = () => this.#redraw();
    listen(this.#canvas, {
      pan: (dx, dy) => this.#move((view) => view.pan(dx, dy)),
      zoom: (...how) => this.#move((view) => view.zoom(...how)),
      hover: (pixel) => this.#hover(pixel),
      tap: (pixel) => this.#tap(pixel).catch((error) => on.fail(error.message)),
      isDrawing: () => $("map").classList.contains("drawing"),
      box: (corners) => this.#move(() => (this.#dragged = corners)),
      boxEnd: (corners) => this.#filterTo(corners),
      cancel: () => this.#setDrawing(false),
    });
    $("zoom-in").onclick = () => this.#move((view) => view.zoom(2));
    $("zoom-out").onclick = () => this.#move((view) => view.zoom(0.5));
    $("fit-all").onclick = () => this.#move((view) => view.fit(extent));
    $("fit-hits").onclick = () => this.#fitHits();
    $("draw").onclick = () => this.#setDrawing(!$("map").classList.contains("drawing"));
    $("use-view").onclick = () => this.#filterTo([[0, 0], [this.view.width, this.view.height]]);
  }

  showFilters() {
    this.tiles.filter(state.only(state.CONDITIONS));
    this.#redraw();
  }

  /** Hits get markers; the gallery's scenes only while their card is pointed at. */
  showScenes(scenes, query, isNewQuery) {
    const located = scenes.filter((scene) => scene.bbox);
    const hits = located.filter((scene) => scene.rank && scene.id !== query?.id);
    this.#gallery = located.filter((scene) => !scene.rank);
    this.#markers = [...(query?.bbox ? [query] : []), ...hits].map((scene) => {
      return this.#marker(scene, scene === query);
    });
    this.#pointed = null;
    $("fit-hits").disabled = !this.#markers.length;
    // A map that jumped after a click on it would take away what was being looked at.
    if (isNewQuery && !this.#holdStill && this.#markers.length) this.#fitHits();
    this.#holdStill = false;
    this.#redraw();
  }

  pointAt(id) {
    const scene = this.#gallery.find((own) => own.id === id);
    this.#pointed = scene ? this.#marker(scene) : this.#markers.find((m) => m.scene.id === id);
    this.#redraw();
  }

  retry() {
    this.tiles.forgetFailures();
  }

  #marker(scene, isQuery = false) {
    const onload = () => this.#redraw();
    return { scene, isQuery, picture: element("img", { onload, src: thumbnailAddress(scene.id) }) };
  }

  #fitHits() {
    this.#move((view) => view.fit(around(this.#markers.map(({ scene }) => scene.bbox))));
  }

  #markerAt([x, y]) {
    return this.#markers.find(({ scene }) => {
      const [left, top, width, height] = marks.markerRectangle(this.view, scene.bbox);
      return x >= left && x <= left + width && y >= top && y <= top + height;
    });
  }

  #hover(pixel) {
    const place = pixel && this.view.place(...pixel);
    const digits = Math.max(1, Math.ceil(Math.log10(this.view.scale)));
    $("position").textContent = place && Math.abs(place[1]) <= 90 ? placeText(place, digits) : "";
    const marker = pixel && this.#markerAt(pixel);
    if ((marker ?? null) === this.#pointed) return;
    this.#pointed = marker ?? null;
    this.#canvas.classList.toggle("over-hit", Boolean(marker));
    this.on.point(marker?.scene.id);
    this.#redraw();
  }

  async #tap(pixel) {
    const scene = this.#markerAt(pixel)?.scene ?? (await this.#sceneNear(pixel));
    if (!scene || scene.id === state.current().get("id")) return;
    this.#holdStill = true;
    this.on.pick(scene);
  }

  async #sceneNear([x, y]) {
    if (Math.abs(this.view.place(x, y)[1]) > 90) return null;
    const away = (scene) => {
      const [left, top] = this.view.rectangle([...centreOf(scene.bbox), ...centreOf(scene.bbox)]);
      return Math.hypot(left - x, top - y);
    };
    for (const reach of REACHES) {
      const bbox = this.view.box([x - reach, y - reach], [x + reach, y + reach]).join(",");
      const parameters = [...state.only(state.CONDITIONS), ["bbox", bbox]];
      const { scenes } = await getJson(address("scenes", parameters));
      if (scenes.length) return scenes.sort((a, b) => away(a) - away(b))[0];
    }
    return null;
  }

  #setDrawing(isOn) {
    $("map").classList.toggle("drawing", isOn);
    $("draw").setAttribute("aria-pressed", isOn);
    this.#move(() => (this.#dragged = null));
  }

  #filterTo(corners) {
    this.#setDrawing(false);
    state.change({ bbox: boxText(this.view.box(...corners)) });
  }

  #measure() {
    this.view.width = Math.max(1, this.#canvas.clientWidth);
    this.view.height = Math.max(1, this.#canvas.clientHeight);
    this.view.zoom(1);
  }

  #move(change) {
    change(this.view);
    this.#redraw();
  }

  #redraw() {
    $("map").setAttribute("aria-busy", "true");
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
      $("map").setAttribute("aria-busy", this.tiles.isBusy);
    });
  }

  #draw() {
    const { view } = this;
    this.#canvas.width = Math.round(view.width * devicePixelRatio); // this also clears it
    this.#canvas.height = Math.round(view.height * devicePixelRatio);
    const pen = this.#canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.tiles.draw(pen);
    marks.drawGraticule(pen, view);
    const area = this.#dragged ? view.box(...this.#dragged) : parseBox(state.current().get("bbox"));
    if (area) marks.drawArea(pen, view.rectangle(area));
    for (const marker of [...this.#markers].reverse()) marks.drawMarker(pen, view, marker, false);
    if (this.#pointed) marks.drawMarker(pen, view, this.#pointed, true);
    if (this.#canvas.matches(":focus-visible")) marks.drawCrosshair(pen, view);
  }
}
