// Turns mouse, touch and keys on a canvas into: pan, zoom, hover, tap, and a box drawn and ended.

const SLIP = 4; // pixels that a tap may move
const KEY_STEP = 80;
const KEY_PANS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const KEY_ZOOMS = { "+": 2, "=": 2, "-": 0.5 };

const gap = ([x0, y0], [x1, y1]) => Math.hypot(x1 - x0, y1 - y0);
const pixelOf = (event) => [event.offsetX, event.offsetY];

export function listen(canvas, on) {
  const pointers = new Map();
  let drag = null;

  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, pixelOf(event));
    const isAlone = pointers.size === 1;
    const isBox = isAlone && (event.shiftKey || on.isDrawing());
    drag = { start: pixelOf(event), hasMoved: !isAlone, isBox };
    on.box(null);
  };

  canvas.onpointermove = (event) => {
    const [now, before] = [pixelOf(event), pointers.get(event.pointerId)];
    if (!before || !drag) return on.hover(now);
    drag.hasMoved ||= gap(drag.start, now) > SLIP;
    if (!drag.hasMoved) return;
    pointers.set(event.pointerId, now);
    const [, other] = [...pointers].find(([id]) => id !== event.pointerId) ?? [];
    if (other) on.zoom(Math.max(gap(other, now), 1) / Math.max(gap(other, before), 1), ...other);
    else if (drag.isBox) on.box([drag.start, now]);
    else on.pan(now[0] - before[0], now[1] - before[1]);
  };

  canvas.onpointerup = canvas.onpointercancel = (event) => {
    if (!pointers.delete(event.pointerId) || pointers.size) return;
    on.box(null);
    if (drag && event.type === "pointerup") {
      if (drag.isBox && drag.hasMoved) on.boxEnd([drag.start, pixelOf(event)]);
      else if (!drag.isBox && !drag.hasMoved) on.tap(pixelOf(event));
    }
    drag = null;
  };

  canvas.onpointerleave = () => on.hover(null);

  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    const rate = event.ctrlKey ? 0.01 : 0.004; // a touchpad's pinch comes in small steps
    on.zoom(2 ** Math.max(-1, Math.min(1, -pixels * rate)), ...pixelOf(event));
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });

  canvas.onkeydown = (event) => {
    const { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (key in KEY_PANS) on.pan(...KEY_PANS[key].map((step) => step * KEY_STEP));
    else if (key in KEY_ZOOMS) on.zoom(KEY_ZOOMS[key]);
    else if (key === "Enter") on.tap([canvas.clientWidth / 2, canvas.clientHeight / 2]);
    else if (key === "Escape") {
      drag = null;
      on.cancel();
    } else return;
    event.preventDefault();
  };
}
