// Themes, and what all canvases share.

/** The kinds of page, in the order in which the data counts them. */
const KINDS = ["free", "movable", "reclaimable", "unmovable"];
const PAGEBLOCK_ORDER = 9;

/** The value of one of the style sheet's colours, as `#rrggbb`. */
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

/** The colour that lies `share` of the way from `from` to `to`. */
function blend(from, to, share) {
  const ends = channels(to);
  const mixed = channels(from).map((start, index) => Math.round(start + (ends[index] - start) * share));
  return `#${mixed.map((value) => value.toString(16).padStart(2, "0")).join("")}`;
}

/** Black or white, whichever is easier to read on `background`. */
function inkOn(background) {
  const [red, green, blue] = channels(background);
  return 0.3 * red + 0.59 * green + 0.11 * blue > 130 ? "#101319" : "#ffffff";
}

/** Follows the system's theme, and calls `redraw` whenever the theme changes. */
function startThemes(redraw) {
  const { dataset } = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const use = (dark) => {
    dataset.theme = dark ? "dark" : "light";
    byId("theme").textContent = dark ? "Light" : "Dark";
    redraw();
  };
  system.addEventListener("change", () => use(system.matches));
  byId("theme").addEventListener("click", () => use(dataset.theme !== "dark"));
  use(system.matches);
}

/** Clears `canvas` and gives it `height`. Returns a context that draws in CSS pixels. */
function freshContext(canvas, height) {
  canvas.style.height = `${height}px`;
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  // Thousands of small rectangles are drawn in memory, which this asks for, and not on the GPU.
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11.5px system-ui, sans-serif";
  context.textBaseline = "middle";
  return context;
}

function write(context, text, x, y, align = "left", ink = colour("faint-ink")) {
  context.textAlign = align;
  context.fillStyle = ink;
  context.fillText(text, x, y);
}

/** Writes the first of `texts` that fits into a box, if any does. */
function writeInside(context, texts, x, y, width, ink) {
  const text = width > 10 && texts.find((one) => context.measureText(one).width < width - 4);
  if (text) write(context, text, x + width / 2, y, "center", ink);
}

/** The stripes that mark a hole. */
function hatching(context) {
  const tile = element("canvas", { width: 4, height: 4 });
  const stripes = tile.getContext("2d");
  stripes.fillStyle = colour("card");
  stripes.fillRect(0, 0, 4, 4);
  stripes.fillStyle = colour("hole");
  for (const x of upTo(4)) stripes.fillRect(x, 3 - x, 1, 1);
  return context.createPattern(tile, "repeat");
}
