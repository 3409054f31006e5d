// A script's memory as a strip, and above it the tree of a buddy system's splits.

const GUTTER = 104;
const ROW_HEIGHT = 28;
const STRIP_HEIGHT = 34;
/** The most rows of the tree. Memory of more orders is shown through a window that follows the steps. */
const ROW_LIMIT = 7;
/** The width of a hole in the strip of all memory, as a share of that memory. */
const HOLE_SHARE = 0.03;

class Diagram {
  /** What the pointer can be on: each has a `top`, a `bottom` and a function from x to lines of text. */
  #bands = [];

  constructor(runs, { holders, topOrder }, words) {
    Object.assign(this, { runs, holders, topOrder, words, canvas: byId("diagram"), extents: runs.extents() });
    const [first, end] = [this.extents[0][0], this.extents.at(-1)[1]];
    /** The smallest aligned block that holds all memory. */
    this.root = enclosingBlock(first, end);
    this.rows = topOrder === null ? 0 : Math.min(this.root.order + 1, ROW_LIMIT);
    this.hasWindow = this.root.order >= ROW_LIMIT;
    this.refreshTooltip = tooltip.follow(this.canvas, (x, y) => {
      const band = this.#bands.find(({ top, bottom }) => top <= y && y < bottom);
      return x >= this.left && x < this.right ? band?.describe(x) : null;
    });
  }

  draw(step) {
    const overview = this.hasWindow ? STRIP_HEIGHT + 40 : 0;
    const stripTop = overview + this.rows * ROW_HEIGHT + 10;
    this.context = freshContext(this.canvas, stripTop + STRIP_HEIGHT + 22);
    this.isNarrow = this.canvas.clientWidth < 520;
    [this.left, this.right] = [this.isNarrow ? 52 : GUTTER, this.canvas.clientWidth - 2];
    this.paints = Object.fromEntries([...KINDS, "ink", "faint-ink", "card", "rule", "hole"].map((name) => [name, colour(name)]));
    this.stripes = hatching(this.context);
    this.changed = step > 0 ? this.runs.changedBy(step) : null;
    this.#bands = [];

    const shown = this.#windowAt(step);
    const scale = this.#scale([[shown.first, shown.first + 2 ** shown.order]]);
    if (this.hasWindow) this.#drawOverview(scale, overview);
    if (this.rows) this.#drawTree(shown, scale, overview + 2);
    this.#drawStrip(scale, stripTop, this.hasWindow ? "Detail" : "Memory");
    if (this.changed) this.#outline(scale, ...this.changed, stripTop, STRIP_HEIGHT);
    this.refreshTooltip();
  }

  /** The aligned block that is shown in detail: one round the latest change. */
  #windowAt(step) {
    if (!this.hasWindow) return this.root;
    while (!this.runs.changedBy(step)) step--;
    const [first, end] = this.runs.changedBy(step);
    // Going by every third order keeps the window still for several splits in a row.
    const needed = enclosingBlock(first, end).order + 1;
    const order = clamp(Math.ceil(needed / 3) * 3, ROW_LIMIT - 1, this.root.order);
    return { first: first - (first % 2 ** order), order };
  }

  /** Lays `extents` of frames along the width, with a short stretch for each hole between two. */
  #scale(extents) {
    const total = extents.reduce((sum, [first, end]) => sum + end - first, 0);
    const hole = total * Math.min(HOLE_SHARE, 0.3 / extents.length);
    const unit = (this.right - this.left) / (total + hole * (extents.length - 1));
    const stops = [];
    for (const [first, end] of extents) {
      const x = stops.length ? stops.at(-1).x + hole * unit : this.left;
      stops.push({ frame: first, x }, { frame: end, x: x + (end - first) * unit });
    }
    const convert = (from, to) => (value) => {
      const index = clamp(firstIndex(stops.length, (at) => stops[at][from] > value), 1, stops.length - 1);
      const [low, high] = [stops[index - 1], stops[index]];
      return low[to] + clamp((value - low[from]) / (high[from] - low[from]), 0, 1) * (high[to] - low[to]);
    };
    const [x, frame] = [convert("frame", "x"), convert("x", "frame")];
    const [first, end] = [stops[0].frame, stops.at(-1).frame];
    return { extents, unit, first, end, x: (at) => Math.round(x(at)), frameAt: (at) => Math.min(Math.floor(frame(at)), end - 1) };
  }

  #drawOverview(detail, bottom) {
    const { context } = this;
    const scale = this.#scale(this.extents);
    this.#drawStrip(scale, 2, "Memory");
    const [from, to] = [scale.x(detail.first), scale.x(detail.end)];
    const funnel = [[from, STRIP_HEIGHT + 2], [Math.max(to, from + 2), STRIP_HEIGHT + 2], [this.right, bottom], [this.left, bottom]];
    context.beginPath();
    for (const corner of funnel) context.lineTo(...corner);
    context.fillStyle = `${colour("accent")}26`;
    context.fill();
    context.fillStyle = colour("accent");
    context.fillRect(from, STRIP_HEIGHT + 2, Math.max(to - from, 3), 3);
  }

  #drawTree(root, scale, top) {
    const rowTop = (order) => top + (root.order - order) * ROW_HEIGHT;
    const lowest = root.order - this.rows + 1;
    const drawNode = (first, order) => {
      const end = first + 2 ** order;
      const box = [scale.x(first), rowTop(order), scale.x(end) - scale.x(first), ROW_HEIGHT - 4];
      const block = this.#wholeBlock(first, end);
      if (block) return this.#drawBlock(block, ...box);
      this.#drawSplit(order > this.topOrder ? [] : ["split"], ...box);
      if (order > lowest) for (const half of [first, (first + end) / 2]) drawNode(half, order - 1);
    };
    drawNode(root.first, root.order);

    for (let order = lowest; order <= root.order; order++) {
      const size = 2 ** order;
      const label = this.isNarrow ? `order ${order}` : `order ${order} · ${this.words.size(size)}`;
      this.context.textAlign = "left";
      this.context.fillStyle = this.paints["faint-ink"];
      this.context.fillText(label, 0, rowTop(order) + ROW_HEIGHT / 2 - 2, this.left - 6);
      const describe = (x) => {
        const first = Math.floor(scale.frameAt(x) / size) * size;
        if (this.#wholeBlock(first, first + size)) return this.#describe(first);
        return [this.words.range(first, first + size), order > this.topOrder ? "above the top order" : "split"];
      };
      this.#bands.push({ top: rowTop(order), bottom: rowTop(order) + ROW_HEIGHT, describe });
    }

    if (!this.changed) return;
    // A split changes the two halves, and anything else that fills a node changes that node.
    const [first, end] = this.changed;
    const { order } = enclosingBlock(first, end);
    const row = this.#wholeBlock(first, end) ? order : order - 1;
    if (end - first === 2 ** order && row >= lowest) this.#outline(scale, first, end, rowTop(row), ROW_HEIGHT - 4);
  }

  /** The block or hole that covers all of `first..end`, if there is one. */
  #wholeBlock(first, end) {
    const block = this.runs.blockAt(first);
    if (block.end >= end) return block;
    const isHole = ({ owner }) => owner === HOLE;
    return isHole(block) && this.runs.within(first, end).every(isHole) ? block : null;
  }

  #drawStrip(scale, top, title) {
    const { context } = this;
    write(context, title, 0, top + STRIP_HEIGHT / 2);
    // A column of pixels that several blocks share shows the kind that is hardest to move.
    const columns = new Int8Array(Math.max(0, this.right + 1)).fill(-1);
    const wide = [];
    for (const run of this.runs.within(scale.first, scale.end)) {
      const [from, to] = [scale.x(run.first), scale.x(run.end)];
      const kind = KINDS.indexOf(this.#kindOf(run));
      for (let x = from; x < Math.max(to, from + 1); x++) columns[x] = Math.max(columns[x], kind);
      if (run.owner !== HOLE && run.size * scale.unit >= 4) wide.push(run);
    }
    for (let x = this.left; x < this.right; x++) {
      context.fillStyle = this.paints[KINDS[columns[x]]] ?? this.stripes;
      context.fillRect(x, top, 1, STRIP_HEIGHT);
    }
    for (const run of wide) {
      const start = this.runs.blockAt(Math.max(run.first, scale.first)).first;
      for (let first = start; first < Math.min(run.end, scale.end); first += run.size) {
        const x = scale.x(first);
        this.#drawBlock(run, x, top, scale.x(first + run.size) - x, STRIP_HEIGHT);
      }
    }
    context.strokeStyle = this.paints.hole;
    context.strokeRect(this.left + 0.5, top + 0.5, this.right - this.left - 1, STRIP_HEIGHT - 1);
    this.#drawAxis(scale, top + STRIP_HEIGHT);
    this.#bands.push({ top, bottom: top + STRIP_HEIGHT, describe: (x) => this.#describe(scale.frameAt(x)) });
  }

  /** Marks the borders of pageblocks, and writes as many round addresses as there is room for. */
  #drawAxis(scale, top) {
    const { context } = this;
    const multiples = (step) =>
      scale.extents.flatMap(([first, end]) => {
        const lowest = Math.ceil(first / step);
        return upTo(Math.floor(end / step) + 1 - lowest).map((index) => (lowest + index) * step);
      });
    context.fillStyle = this.paints.ink;
    if (2 ** PAGEBLOCK_ORDER * scale.unit >= 6) {
      for (const frame of multiples(2 ** PAGEBLOCK_ORDER)) context.fillRect(Math.min(scale.x(frame), this.right - 1), top - 6, 1, 6);
    }
    const room = context.measureText(this.words.address(scale.end)).width + 14;
    let free = this.left;
    for (const frame of [scale.first, ...multiples(2 ** Math.max(0, Math.ceil(Math.log2(room / scale.unit))))]) {
      const x = scale.x(frame);
      if (x < free || x + room - 12 > this.right) continue;
      write(context, this.words.address(frame), x + 3, top + 12);
      context.fillRect(x, top, 1, 14);
      free = x + room - 1;
    }
  }

  #drawBlock(block, x, y, width, height) {
    const { context } = this;
    const paint = this.paints[this.#kindOf(block)];
    context.fillStyle = block.owner === HOLE ? this.stripes : paint;
    context.fillRect(x, y, width, height);
    context.strokeStyle = block.owner < FIRST_HOLDER ? this.paints.hole : this.paints.card;
    context.strokeRect(x + 0.5, y + 0.5, width - 1, height - 1);
    if (block.owner === HOLE) return;
    const name = this.holders[block.owner - FIRST_HOLDER]?.name ?? "free";
    const labels = [`${name} · ${this.words.size(block.size)}`, name];
    writeInside(context, labels, x, y + height / 2, width, inkOn(paint));
  }

  #drawSplit(labels, x, y, width, height) {
    const { context } = this;
    context.strokeStyle = this.paints.hole;
    context.setLineDash([2, 3]);
    context.strokeRect(x + 0.5, y + 0.5, width - 1, height - 1);
    context.setLineDash([]);
    writeInside(context, labels, x, y + height / 2, width, this.paints["faint-ink"]);
  }

  #outline(scale, first, end, top, height) {
    Object.assign(this.context, { strokeStyle: this.paints.ink, lineWidth: 2 });
    this.context.strokeRect(scale.x(first), top, Math.max(scale.x(end) - scale.x(first), 2), height);
    this.context.lineWidth = 1;
  }

  #kindOf({ owner }) {
    return owner === HOLE ? "hole" : (this.holders[owner - FIRST_HOLDER]?.kind ?? "free");
  }

  #describe(frame) {
    const block = this.runs.blockAt(frame);
    if (block.owner === HOLE) return [this.words.address(frame), "hole"];
    const holder = this.holders[block.owner - FIRST_HOLDER];
    const state = holder ? `${holder.kind}, held by ${holder.name}` : "free";
    return [this.words.range(block.first, block.end), state, `${counted(block.size, "page")} (${this.words.size(block.size)})`];
  }
}

/** The smallest block, aligned to its size, that holds the frames `first..end`. */
function enclosingBlock(first, end) {
  let order = 0;
  while (Math.floor(first / 2 ** order) !== Math.floor((end - 1) / 2 ** order)) order++;
  return { first: first - (first % 2 ** order), order };
}
