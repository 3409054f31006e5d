// The view of `replay` and `compare`: a map of memory for each engine and for the recorded kernel.

const RECORDED = "Linux, as recorded";
const SHEET_COLUMNS = 32;
/** How much of the colour of free memory a cell takes on, for each number of free thirds. */
const PALENESS = [0, 0.2, 0.4, 0.6];
const FULLNESS = ["all in use", "up to a third free", "up to two thirds free", "over two thirds free"];

class MemoryMap {
  /** The cell that the keyboard is on. */
  #cursor = null;
  /** A pixel for each cell, with the tiles packed in rows. */
  #sheet;

  constructor({ name, film, mean, failed, words }) {
    Object.assign(this, { name, film, words });
    this.#sheet = element("canvas", { width: film.tileWidth * SHEET_COLUMNS, height: film.tileHeight * Math.ceil(film.tiles.length / SHEET_COLUMNS) });
    this.canvas = element("canvas", { tabIndex: 0, role: "img", ariaLabel: `Map of memory: ${name}` });
    this.pinned = element("b");
    const figures = element("span", {}, this.pinned, element("span", { className: "note" }, ` · ${grouped(mean, 1)} on average`));
    const tile = `${words.size(2 ** film.tileOrder)}${film.tileOrder === PAGEBLOCK_ORDER ? " pageblock" : " of pageblocks"}`;
    const dot = film.cellOrder ? `${words.size(2 ** film.cellOrder)}, paler if partly free` : "page";
    const failures = failed ? ` · ${counted(failed, "allocation")} failed` : "";
    byId("maps").append(
      element(
        "div",
        { className: "card" },
        element("div", { className: "card-head" }, element("h2", {}, name), figures),
        this.canvas,
        element("p", { className: "note" }, `Tile: ${tile} · dot: ${dot}${failures}`),
      ),
    );
    this.refreshTooltip = tooltip.follow(this.canvas, (x, y) => this.#describe(this.#cellAt(x, y)));
    this.canvas.addEventListener("keydown", (event) => this.#press(event));
    this.canvas.addEventListener("blur", () => {
      this.#cursor = null;
      tooltip.hide();
      this.#paint();
    });
  }

  /** Draws `moment`, no higher than `height` unless some cells would then have no pixel. */
  draw(moment, height) {
    this.film.seek(moment);
    this.pinned.textContent = `${grouped(this.film.moments[moment].pinned)} pinned`;
    this.#arrange(height * devicePixelRatio);
    this.#fillSheet();
    this.#paint();
    this.refreshTooltip();
  }

  /** Chooses the columns that give the largest tiles. Lengths are in the screen's own pixels. */
  #arrange(height) {
    const { tiles, tileWidth, tileHeight } = this.film;
    const width = Math.floor(this.canvas.clientWidth * devicePixelRatio);
    const border = Math.max(1, Math.floor(devicePixelRatio));
    const margin = 3 * border;
    const grid = (columns) => {
      const inner = Math.min(Math.floor((width + border) / columns) - margin, 12 * tileWidth * border);
      const size = [inner, Math.round((inner * tileHeight) / tileWidth)];
      const pitch = size.map((length) => length + margin);
      return { columns, border, size, pitch, height: Math.ceil(tiles.length / columns) * pitch[1] - border };
    };
    let columns = 1;
    while (grid(columns).height > height && grid(columns + 1).size[0] >= tileWidth) columns++;
    this.grid = grid(columns);
  }

  #fillSheet() {
    const { cells, tileCells, tileWidth } = this.film;
    const image = new ImageData(this.#sheet.width, this.#sheet.height);
    const palette = new Uint8Array(16 * 4);
    const colours = KINDS.map(colour);
    for (const state of upTo(16).filter((state) => state !== HOLE_CELL)) {
      const shade = blend(colours[kindOf(state)], colours[0], PALENESS[freeThirdsOf(state)]);
      palette.set([...channels(shade), 255], state * 4);
    }
    const [pixels, pixelOf] = [new Uint32Array(image.data.buffer), new Uint32Array(palette.buffer)];
    for (let cell = 0; cell < cells.length; cell += tileWidth) {
      const [x, y] = this.#placeOnSheet(Math.floor(cell / tileCells));
      const row = (y + (cell % tileCells) / tileWidth) * image.width + x;
      for (let step = 0; step < tileWidth; step++) pixels[row + step] = pixelOf[cells[cell + step]];
    }
    this.#sheet.getContext("2d").putImageData(image, 0, 0);
  }

  #placeOnSheet(tile) {
    return [(tile % SHEET_COLUMNS) * this.film.tileWidth, Math.floor(tile / SHEET_COLUMNS) * this.film.tileHeight];
  }

  /** The corner of the inside of `tile`. */
  #placeOf(tile) {
    const { columns, pitch, border } = this.grid;
    return [(tile % columns) * pitch[0] + border, Math.floor(tile / columns) * pitch[1] + border];
  }

  #paint() {
    const { size, border, height } = this.grid;
    const context = freshContext(this.canvas, height / devicePixelRatio);
    context.resetTransform();
    const [ink, rule, stripes] = [colour("ink"), colour("rule"), hatching(context)];
    for (const tile of this.film.tiles.keys()) {
      const [x, y] = this.#placeOf(tile);
      context.fillStyle = this.film.isPinned(tile) ? ink : rule;
      context.fillRect(x - border, y - border, size[0] + 2 * border, size[1] + 2 * border);
      this.#paintTile(context, tile, stripes, [x, y, ...size]);
    }
    if (this.#cursor === null) return;
    const [x, y] = this.#placeOf(Math.floor(this.#cursor / this.film.tileCells));
    Object.assign(context, { strokeStyle: colour("accent"), lineWidth: 3 * border });
    context.strokeRect(x - border, y - border, size[0] + 2 * border, size[1] + 2 * border);
    const { left, top } = this.canvas.getBoundingClientRect();
    tooltip.show(left + (x + size[0]) / devicePixelRatio, top + (y + size[1]) / devicePixelRatio, this.#describe(this.#cursor));
  }

  #paintTile(context, tile, stripes, box) {
    if (this.film.cellsOf(tile).includes(HOLE_CELL)) {
      context.fillStyle = stripes;
      context.fillRect(...box);
    }
    context.imageSmoothingEnabled = false;
    context.drawImage(this.#sheet, ...this.#placeOnSheet(tile), this.film.tileWidth, this.film.tileHeight, ...box);
  }

  /** The cell at a point of the canvas, or the nearest in its tile; null beyond the tiles. */
  #cellAt(...point) {
    const { columns, pitch, size, border } = this.grid;
    const { tiles, tileCells, tileWidth, tileHeight } = this.film;
    const pixel = point.map((at) => Math.max(0, Math.floor(at * devicePixelRatio)));
    const [column, row] = pixel.map((at, axis) => Math.floor(at / pitch[axis]));
    const tile = row * columns + column;
    if (column >= columns || tile >= tiles.length) return null;
    const [x, y] = [tileWidth, tileHeight].map((cells, axis) => {
      const inside = (pixel[axis] % pitch[axis]) - border + 0.5;
      return clamp(Math.floor((inside * cells) / size[axis]), 0, cells - 1);
    });
    return tile * tileCells + y * tileWidth + x;
  }

  #describe(cell) {
    if (cell === null) return null;
    const { cells, cellOrder, tileCells, tileOrder } = this.film;
    const [state, tile, [first, end]] = [cells[cell], Math.floor(cell / tileCells), this.film.framesOf(cell)];
    const isRecorded = this.name === RECORDED;
    let words = KINDS[kindOf(state)];
    if (state === HOLE_CELL) words = isRecorded ? "hole, or never used in the trace" : "hole";
    else if (state === 0 && isRecorded) words = "free, or not traced";
    else if (state !== 0 && cellOrder > 0) words = `holds ${words} pages, ${FULLNESS[freeThirdsOf(state)]}`;
    if (state === HOLE_CELL) return [this.words.range(first, end), words];

    const place = cellOrder ? this.words.range(first, end) : `${this.words.address(first)} (frame ${first})`;
    const tileStart = this.words.address(this.film.framesOf(tile * tileCells)[0]);
    const pinning = this.film.isPinned(tile) ? "pinned" : "not pinned";
    const noun = tileOrder === PAGEBLOCK_ORDER ? "Pageblock" : "Tile";
    return [place, words, `${noun} at ${tileStart}: ${pinning}`, this.#magnified(tile, cell % tileCells)];
  }

  /** A large picture of `tile`, with a ring round one of its cells. */
  #magnified(tile, cell) {
    const { tileWidth, tileHeight } = this.film;
    const zoom = 256 / tileWidth / (tileWidth === tileHeight ? 2 : 1);
    const canvas = element("canvas", { width: tileWidth * zoom, height: tileHeight * zoom });
    const context = canvas.getContext("2d");
    this.#paintTile(context, tile, hatching(context), [0, 0, canvas.width, canvas.height]);
    Object.assign(context, { strokeStyle: colour("ink"), lineWidth: 2 });
    context.strokeRect((cell % tileWidth) * zoom, Math.floor(cell / tileWidth) * zoom, zoom, zoom);
    return canvas;
  }

  #press(event) {
    const direction = { KeyW: [0, -1], KeyA: [-1, 0], KeyS: [0, 1], KeyD: [1, 0] }[event.code];
    if (!direction || !isShortcut(event)) return;
    const { cells, tileCells, tileWidth } = this.film;
    const [across, down] = event.shiftKey ? [1, tileWidth] : [tileCells, tileCells * this.grid.columns];
    const next = this.#cursor === null ? 0 : this.#cursor + direction[0] * across + direction[1] * down;
    if (next >= 0 && next < cells.length) this.#cursor = next;
    this.#paint();
  }
}

/** Sets up the view of a trace. Returns a function that draws all of it. */
function showTrace(data) {
  const hasPages = data.recorded.moments.at(-1).calls > 0;
  const hasObjects = data.engines[0].heap.length > 1;
  const timeline = hasPages ? showPages(data) : null;
  const drawHeap = hasObjects ? addHeapChart(data.engines) : null;
  if (!hasPages) {
    byId("summary").append(". No pages are allocated in this trace, so there is no map.");
    document.querySelector("footer").hidden = true;
  }
  return () => {
    timeline?.draw();
    drawHeap?.();
  };
}

function showPages({ engines, recorded, compacted, pageOrder }) {
  const subjects = engines.map(({ figures, film }, index) => ({
    name: figures.engine,
    film: new Film(film),
    mean: figures.pinned_blocks,
    failed: figures.failed_allocs,
    colour: `line-${index}`,
  }));
  const mean = engines[0].figures.pinned_blocks_recorded;
  subjects.splice(1, 0, { name: RECORDED, film: new Film(recorded), mean, colour: "ink" });
  // Linux's algorithm goes beside the kernel that ran it.
  const linux = subjects.findLastIndex(({ name }) => name === "linux");
  if (linux > 1) subjects.splice(2, 0, ...subjects.splice(linux, 1));

  const times = recorded.moments.map(({ calls }) => calls);
  const last = times.length - 1;
  const timeline = new Timeline({
    count: times.length,
    start: last,
    pause: clamp(15000 / last, 50, 500),
    jump: (index, direction) => index + direction * Math.ceil(last / 10),
    label: (index) =>
      compacted && index === last ? "after compaction" : `after ${grouped(times[index])} of ${counted(times[last], "call")}`,
  });

  const maps = subjects.map((subject) => new MemoryMap({ ...subject, words: frameWords(pageOrder) }));
  timeline.onDraw((moment) => maps.forEach((map) => map.draw(moment, maps.length > 2 ? 290 : 430)));

  const choice = byId("charted");
  byId("choice").hidden = false;
  choice.append(...subjects.map(({ name }) => element("option", {}, name)));
  choice.addEventListener("change", () => timeline.draw());
  const lines = subjects.map(({ name, film, colour }) => ({ name, colour, values: film.moments.map(({ pinned }) => pinned) }));
  addPageCharts({
    axis: { times, unit: "call", timeline },
    charted: () => ({ name: choice.value, points: subjects[choice.selectedIndex].film.moments }),
    pinnedLines: [...lines, minimumLine(recorded.moments)],
    orderLabels: upTo(PAGEBLOCK_ORDER + 1).map(String),
  });
  addLargePageCharts({ times, unit: "call", timeline }, subjects, engines[0].figures.gigantic_blocks);
  return timeline;
}

/** The recorded kernel is left out: the size of its memory is not known. */
function addLargePageCharts(axis, subjects, giganticBlocks) {
  const add = (title, note, value) => {
    const chart = new Chart({ ...axis, title, note });
    const engines = subjects.filter(({ name }) => name !== RECORDED);
    const lines = engines.map(({ name, film, colour }) => ({ name, colour, values: film.moments.map(value) }));
    axis.timeline.onDraw(() => chart.drawLines(lines));
  };
  add("Free huge pages", "without any move; more is better", ({ orders }) => orders[PAGEBLOCK_ORDER] ?? 0);
  if (giganticBlocks) add("Pinned gigantic blocks", `${grouped(giganticBlocks)} could be whole; fewer is better`, ({ gigantic }) => gigantic);
}

function addHeapChart(engines) {
  const [{ heap }] = engines;
  const times = heap.map(({ calls }) => calls);
  const chart = new Chart({ title: "The heap", note: "for the object events", times, unit: "call", format: humanSize, tickFormat: humanSize });
  const lines = engines.map(({ figures, heap }, index) => ({
    name: `held, on ${figures.engine}`,
    values: heap.map(({ held }) => held),
    colour: `line-${index}`,
  }));
  lines.push({ name: "asked for", values: heap.map(({ asked }) => asked), colour: "faint-ink", dashed: true });
  return () => chart.drawLines(lines);
}
