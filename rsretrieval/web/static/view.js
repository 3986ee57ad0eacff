// The part of the Earth in view. Longitude and latitude run evenly, and the world repeats.

import { boxOf, centreOf, near, widthOf } from "./places.js";

const MOST_SCALE = 2 ** 21; // pixels a degree: about 5 cm a pixel
const FIT_MARGIN = 56; // pixels, for the markers and the buttons
const LEAST_FIT = 0.02; // degrees, for a single point

export class View {
  width = 1;
  height = 1;
  longitude = 0;
  latitude = 0;
  scale = 1; // pixels a degree of latitude

  constructor(extent) {
    // Shapes are about true at the collection's middle latitude. In eighths, so that the squares
    // of the ground are a whole number of the server's thumbnails wide.
    this.squeeze = Math.max(2, Math.round(8 * Math.cos((centreOf(extent)[1] * Math.PI) / 180))) / 8;
  }

  get scaleX() {
    return this.scale * this.squeeze;
  }

  x(longitude) {
    return this.width / 2 + (longitude - this.longitude) * this.scaleX;
  }

  y(latitude) {
    return this.height / 2 - (latitude - this.latitude) * this.scale;
  }

  place(x, y) {
    const longitude = this.longitude + (x - this.width / 2) / this.scaleX;
    return [longitude, this.latitude - (y - this.height / 2) / this.scale];
  }

  /** [x, y, width, height] of the box, in the copy of the world that is nearest the centre. */
  rectangle(box) {
    const west = near(centreOf(box)[0], this.longitude) - widthOf(box) / 2;
    const size = [widthOf(box) * this.scaleX, (box[3] - box[1]) * this.scale];
    return [this.x(west), this.y(box[3]), ...size];
  }

  /** The box between two pixels. */
  box([x0, y0], [x1, y1]) {
    const southWest = this.place(Math.min(x0, x1), Math.max(y0, y1));
    return boxOf(...southWest, ...this.place(Math.max(x0, x1), Math.min(y0, y1)));
  }

  pan(dx, dy) {
    this.longitude = near(this.longitude - dx / this.scaleX, 0);
    const reach = Math.max(0, 90 - this.height / 2 / this.scale);
    this.latitude = Math.max(-reach, Math.min(reach, this.latitude + dy / this.scale));
  }

  /** The place under the pixel stays there. */
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const [longitude, latitude] = this.place(x, y);
    const least = Math.min(this.width / 360 / this.squeeze, this.height / 180);
    this.scale = Math.max(least, Math.min(MOST_SCALE, this.scale * factor));
    this.pan(x - this.x(longitude), y - this.y(latitude));
  }

  fit(box) {
    [this.longitude, this.latitude] = centreOf(box);
    const [across, down] = [widthOf(box) * this.squeeze, box[3] - box[1]];
    const tall = across + down === 0 ? LEAST_FIT : down;
    const room = (side) => Math.max(1, side - 2 * FIT_MARGIN);
    this.scale = Math.min(room(this.width) / across, room(this.height) / tall);
    this.zoom(1);
  }
}
