// Elements, numbers and the tooltip. Text only ever enters the page as text nodes.

const byId = (id) => document.getElementById(id);

/** A new element with these properties. Children that are strings become text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** 0, 1, ... up to `count`, which is left out. */
const upTo = (count) => Array.from({ length: count }, (_, index) => index);
const clamp = (value, least, most) => Math.max(least, Math.min(most, value));
const largest = (values) => values.reduce((a, b) => Math.max(a, b), 0);

const grouped = (count, places = 0) => count.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places });
const abridged = new Intl.NumberFormat("en-US", { notation: "compact" }).format;
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;

function humanSize(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = clamp(Math.floor(Math.log2(bytes) / 10), 0, units.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}

/** Words for frames, on a machine whose pages have 2 to the power of `pageOrder` bytes. */
function frameWords(pageOrder) {
  const address = (frame) => `0x${(BigInt(frame) << BigInt(pageOrder)).toString(16)}`;
  return {
    address,
    range: (first, end) => `${address(first)}..${address(end)}`,
    size: (frames) => humanSize(Number(frames) * 2 ** pageOrder),
  };
}

const tooltip = {
  /** Shows lines of text, or elements, beside a point of the window. */
  show(x, y, lines) {
    const box = byId("tooltip");
    box.replaceChildren(...lines.map((line) => element("p", {}, line)));
    Object.assign(box.style, { left: 0, top: 0 });
    box.hidden = false;
    const beside = (at, size, room) => Math.max(4, at + 16 + size < room ? at + 16 : at - 16 - size);
    const { clientWidth, clientHeight } = document.documentElement;
    Object.assign(box.style, {
      left: `${beside(x, box.offsetWidth, clientWidth)}px`,
      top: `${beside(y, box.offsetHeight, clientHeight)}px`,
    });
  },

  hide() {
    byId("tooltip").hidden = true;
  },

  /**
   * Shows what `describe` gives for the point of `target` that is under the pointer. Returns a
   * function that brings the tooltip up to date, for when the picture changes under the pointer.
   */
  follow(target, describe) {
    let pointer = null;
    const refresh = () => {
      if (!pointer) return;
      const { left, top } = target.getBoundingClientRect();
      const lines = describe(pointer.clientX - left, pointer.clientY - top);
      if (lines) this.show(pointer.clientX, pointer.clientY, lines);
      else this.hide();
    };
    for (const type of ["pointermove", "pointerdown"]) {
      target.addEventListener(type, (event) => {
        pointer = event;
        refresh();
      });
    }
    target.addEventListener("pointerleave", (event) => {
      pointer = null;
      // A finger leaves as soon as it has tapped.
      if (event.pointerType !== "touch") this.hide();
    });
    return refresh;
  },
};
