// A box is [west, south, east, north] in degrees, with west above east across the antimeridian.

const MOST_DIGITS = 7; // a centimetre

/** The longitude as it is within half a turn of another. */
export const near = (longitude, other) => longitude - 360 * Math.round((longitude - other) / 360);

export const widthOf = ([west, , east]) => east - west + (east < west ? 360 : 0);

export const centreOf = (box) => [near(box[0] + widthOf(box) / 2, 0), (box[1] + box[3]) / 2];

/** A proper box from edges that may have run past 180 degrees or a pole. */
export function boxOf(west, south, east, north) {
  const [low, high] = [south, north].map((y) => Math.max(-90, Math.min(90, y)));
  return east - west >= 360 ? [-180, low, 180, high] : [near(west, 0), low, near(east, 0), high];
}

/** The box around some boxes, cut at 180 or at 0 degrees, whichever leaves it narrower. */
export function around(boxes) {
  const [usual, turned] = [0, 180].map((middle) => {
    const centres = boxes.map((box) => near(centreOf(box)[0], middle));
    const west = Math.min(...boxes.map((box, i) => centres[i] - widthOf(box) / 2));
    return [west, Math.max(...boxes.map((box, i) => centres[i] + widthOf(box) / 2))];
  });
  const [west, east] = turned[1] - turned[0] < usual[1] - usual[0] - 1 ? turned : usual;
  const latitudes = boxes.flatMap(([, south, , north]) => [south, north]);
  return boxOf(west, Math.min(...latitudes), east, Math.max(...latitudes));
}

/** With only the digits that the box's size calls for. */
export function boxText(box) {
  const size = Math.max(Math.min(widthOf(box), box[3] - box[1]), 1e-6);
  const digits = Math.max(1, 2 - Math.floor(Math.log10(size)));
  return box.map((edge) => Number(edge.toFixed(digits))).join(",");
}

export function parseBox(text) {
  const box = (text ?? "").split(",").map(Number);
  return box.length === 4 && box.every(Number.isFinite) ? box : null;
}

function degreesText(value, sides, digits) {
  return `${Math.abs(value).toFixed(digits)}°${sides[Number(value < 0)]}`;
}

/** The decimals that tell these boxes, and their neighbours on the ground, apart. */
export function digitsFor(boxes) {
  const sizes = boxes.map((box) => Math.min(widthOf(box), box[3] - box[1])).filter(Boolean);
  const distinct = (digits) => new Set(boxes.map((box) => placeText(centreOf(box), digits))).size;
  const forSize = Math.ceil(-Math.log10(Math.min(1, ...sizes) / 2));
  let digits = Math.max(2, Math.min(MOST_DIGITS, forSize));
  while (distinct(digits) < distinct(MOST_DIGITS)) digits++;
  return digits;
}

export function placeText([longitude, latitude], digits) {
  return `${degreesText(latitude, "NS", digits)} ${degreesText(near(longitude, 0), "EW", digits)}`;
}
