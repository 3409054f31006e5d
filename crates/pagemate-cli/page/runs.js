// A script's memory at any step. `src/picture/script` describes the data.

/** The owner of a run is one of these, or a later holder. */
const [HOLE, FREE, FIRST_HOLDER] = [0, 1, 2];

class Runs {
  /** All frames, ascending. A run is `first..end`, of blocks of `size` frames that `owner` has. */
  all = [{ first: 0, end: 2 ** 53, owner: HOLE, size: 1 }];
  /** For each step that is done, what puts the runs back as they were. */
  #undo = [];

  constructor(steps) {
    this.steps = steps;
    this.changes = steps.map(({ first, runs }) => {
      let end = first;
      return upTo(runs.length / 3).map((index) => {
        const [frames, owner, size] = runs.slice(index * 3, index * 3 + 3);
        return { first: end, end: (end += frames), owner, size };
      });
    });
  }

  seek(step) {
    while (this.#undo.length <= step) this.#undo.push(this.#paint(this.changes[this.#undo.length]));
    while (this.#undo.length > step + 1) this.#splice(...this.#undo.pop());
  }

  /** The frames that `step` changes, as their first and their end; null if there are none. */
  changedBy(step) {
    const runs = this.changes[step];
    return runs.length ? [runs[0].first, runs.at(-1).end] : null;
  }

  /** The stretches of frames that are memory at any step, ascending. */
  extents() {
    const runs = this.changes.flat().filter(({ owner }) => owner !== HOLE);
    const extents = [];
    for (const { first, end } of runs.sort((a, b) => a.first - b.first)) {
      const last = extents.at(-1);
      if (last && first <= last[1]) last[1] = Math.max(last[1], end);
      else extents.push([first, end]);
    }
    return extents;
  }

  /** The runs that have frames in `first..end`. */
  within(first, end) {
    return this.all.slice(this.#indexOf(first), this.#indexOf(end - 1) + 1);
  }

  /** The block that holds `frame`, or the whole of the hole. */
  blockAt(frame) {
    const run = this.all[this.#indexOf(frame)];
    if (run.owner === HOLE) return run;
    const first = frame - ((frame - run.first) % run.size);
    return { ...run, first, end: first + run.size };
  }

  #indexOf(frame) {
    return firstIndex(this.all.length, (index) => this.all[index].end > frame);
  }

  #paint(runs) {
    if (!runs.length) return [0, 0, []];
    const [first, end] = [runs[0].first, runs.at(-1).end];
    const [low, high] = [this.#indexOf(first), this.#indexOf(end - 1)];
    const edged = [{ ...this.all[low], end: first }, ...runs, { ...this.all[high], first: end }];
    const fresh = edged.filter((run) => run.first < run.end);
    return [low, fresh.length, this.#splice(low, high + 1 - low, fresh)];
  }

  /** As an array's `splice`, which cannot take very many items. */
  #splice(at, count, runs) {
    if (runs.length < 1000) return this.all.splice(at, count, ...runs);
    const removed = this.all.slice(at, at + count);
    this.all = this.all.slice(0, at).concat(runs, this.all.slice(at + count));
    return removed;
  }
}
