// What is drawn over the map's ground: the graticule, the area, and a marker for each scene.

import { degreesText, near } from "./places.js";

export const MARKER = 30;
const LEAST_FOOTPRINT = 20;
const [QUERY, POINTED, PLAIN, DARK] = ["#f59e0b", "#5ec8be", "#fff", "#0b141b"];
const FONT = "11px system-ui, sans-serif";

export function drawGraticule(pen, view) {
  const least = 90 / view.scaleX;
  const unit = 10 ** Math.floor(Math.log10(least));
  const steps = unit >= 10 ? [15, 30, 60, 90, 180] : [1, 2, 5, 10].map((n) => n * unit);
  const step = steps.find((degrees) => degrees >= least) ?? 180;
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const [[west, north], [east, south]] = [view.place(0, 0), view.place(view.width, view.height)];
  const [top, bottom] = [Math.max(0, view.y(90)), Math.min(view.height, view.y(-90))];
  const line = (...rectangle) => {
    pen.fillStyle = "#ffffff1c";
    pen.fillRect(...rectangle.map(Math.round));
    pen.fillStyle = "#ffffffa0";
  };
  Object.assign(pen, { font: FONT, textAlign: "left", textBaseline: "bottom" });
  for (let i = Math.ceil(west / step); i * step < east; i++) {
    const x = view.x(i * step);
    line(x, top, 1, bottom - top);
    pen.fillText(degreesText(near(i * step, 0), "EW", digits), x + 4, view.height - 30);
  }
  for (let i = Math.ceil(Math.max(south, -90) / step); i * step <= Math.min(north, 90); i++) {
    const y = view.y(i * step);
    line(0, y, view.width, 1);
    if (y > 60 && y < view.height - 44) pen.fillText(degreesText(i * step, "NS", digits), 4, y - 2);
  }
}

export function drawArea(pen, [x, y, width, height]) {
  Object.assign(pen, { fillStyle: "#f59e0b0f", strokeStyle: QUERY, lineWidth: 2 });
  pen.setLineDash([6, 4]);
  // Close up, an outline millions of pixels long would take a dash for each.
  const [left, top] = [Math.max(x, -9), Math.max(y, -9)];
  const right = Math.min(x + width, pen.canvas.clientWidth + 9);
  const bottom = Math.min(y + height, pen.canvas.clientHeight + 9);
  if (left < right && top < bottom) {
    pen.fillRect(left, top, right - left, bottom - top);
    pen.strokeRect(left, top, right - left, bottom - top);
  }
  pen.setLineDash([]);
}

/** [x, y, width, height] of a scene's marker: its footprint, unless that is too small to see. */
export function markerRectangle(view, box) {
  const [x, y, width, height] = view.rectangle(box);
  if (Math.min(width, height) >= LEAST_FOOTPRINT) return [x, y, width, height];
  return [x + (width - MARKER) / 2, y + (height - MARKER) / 2, MARKER, MARKER];
}

export function drawMarker(pen, view, { scene, picture, isQuery }, isPointed) {
  const rectangle = markerRectangle(view, scene.bbox);
  const colour = isQuery ? QUERY : isPointed ? POINTED : PLAIN;
  Object.assign(pen, { fillStyle: "#222f36", strokeStyle: DARK, lineWidth: isPointed ? 7 : 4 });
  pen.strokeRect(...rectangle);
  if (picture?.naturalWidth) pen.drawImage(picture, ...rectangle);
  else pen.fillRect(...rectangle);
  Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: isPointed ? 4 : 2 });
  pen.strokeRect(...rectangle);
  if (!scene.rank || isQuery) return;
  const [x, y] = rectangle;
  Object.assign(pen, { font: `bold ${FONT}`, textAlign: "center", textBaseline: "middle" });
  const width = pen.measureText(scene.rank).width + 6;
  pen.fillRect(x, y, width, 13);
  pen.fillStyle = DARK;
  pen.fillText(scene.rank, x + width / 2, y + 7);
}

export function drawCrosshair(pen, view) {
  pen.fillStyle = QUERY;
  pen.fillRect(view.width / 2 - 9, view.height / 2 - 1, 18, 2);
  pen.fillRect(view.width / 2 - 1, view.height / 2 - 9, 2, 18);
}
