// The page forbids markup made from strings. Leaflet needs these few constants, and no others.

const ALLOWED = ["", "<svg/>", '<v:shape adj="1"/>'];

window.trustedTypes?.createPolicy("default", {
  createHTML: (markup) => (ALLOWED.includes(markup) ? markup : null),
});
