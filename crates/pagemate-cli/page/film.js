// One machine's memory at any moment of a trace. `src/picture/trace` describes the data.

/** The state of a cell with no memory. Others are a kind of page, plus 4 for each free third. */
const HOLE_CELL = 4;
const kindOf = (state) => state & 3;
const freeThirdsOf = (state) => state >> 2;

class Film {
  #deltas;
  #moment = -1;

  constructor({ atlas, moments }) {
    Object.assign(this, atlas, { moments });
    const cellsOrder = this.tileOrder - this.cellOrder;
    this.tileCells = 2 ** cellsOrder;
    /** A tile is drawn as a rectangle of so many cells. */
    this.tileWidth = 2 ** Math.ceil(cellsOrder / 2);
    this.tileHeight = this.tileCells / this.tileWidth;
    this.cells = new Uint8Array(this.tiles.length * this.tileCells);
    this.#deltas = moments.map(({ delta }) => atob(delta));
  }

  /** Brings `cells` to their state at `moment`. */
  seek(moment) {
    while (this.#moment < moment) this.#apply(this.#deltas[++this.#moment]);
    while (this.#moment > moment) this.#apply(this.#deltas[this.#moment--]);
  }

  cellsOf(tile) {
    return this.cells.subarray(tile * this.tileCells, (tile + 1) * this.tileCells);
  }

  isPinned(tile) {
    return this.cellsOf(tile).some((state) => kindOf(state) > KINDS.indexOf("movable"));
  }

  /** The first frame of `cell` and the one after its last. A tile that is all hole counts as one cell. */
  framesOf(cell) {
    const tile = Math.floor(cell / this.tileCells);
    const start = (index) => BigInt(this.tiles[index]) << BigInt(this.tileOrder);
    if (this.cellsOf(tile).every((state) => state === HOLE_CELL)) return [start(tile), start(tile + 1)];
    const size = 1n << BigInt(this.cellOrder);
    const first = start(tile) + BigInt(cell % this.tileCells) * size;
    return [first, first + size];
  }

  #apply(delta) {
    let [at, cell] = [0, 0];
    const number = () => {
      for (let value = 0, shift = 0; ; shift += 7) {
        const byte = delta.charCodeAt(at++);
        value |= (byte & 0x7f) << shift;
        if (byte < 0x80) return value;
      }
    };
    while (at < delta.length) {
      cell += number();
      const run = number();
      for (const end = cell + (run >> 4) + 1; cell < end; cell++) this.cells[cell] ^= run & 0xf;
    }
  }
}
