// Charts over time. Each has a row of values for each of its series, and a value for each position.

const CHART_HEIGHT = 160;

class Chart {
  /**
   * `times` are the positions' places along the axis, in `unit`. A chart with a `timeline` marks
   * its position, and moves it when it is clicked.
   */
  constructor({ title, note, times, unit, timeline, format = grouped, tickFormat = abridged }) {
    Object.assign(this, { times, unit, timeline, format, tickFormat });
    this.canvas = element("canvas", { role: "img", ariaLabel: `Chart: ${title}` });
    this.note = element("span", { className: "note" }, note);
    this.legend = element("ul", { className: "legend" });
    const head = element("div", { className: "card-head" }, element("h2", {}, title), this.note);
    byId("charts").append(element("div", { className: "card" }, head, this.canvas, this.legend));

    tooltip.follow(this.canvas, (x) => {
      const index = this.#indexAt(x);
      const values = this.series.map(({ name, values }) => `${name}: ${format(values[index])}`);
      return [`After ${counted(times[index], unit)}`, ...values];
    });
    for (const type of ["pointerdown", "pointermove"]) {
      this.canvas.addEventListener(type, (event) => {
        if (event.buttons === 1) timeline?.seek(this.#indexAt(event.offsetX));
      });
    }
  }

  /** Draws `series` as lines. Each has a `name`, `values`, a `colour` and perhaps is `dashed`. */
  drawLines(series) {
    const context = this.#begin(series, 52, 8);
    const y = this.#drawScale(context, largest(series.map(({ values }) => largest(values))));
    for (const line of [...series].reverse()) {
      this.#trace(context, line.values, y);
      context.setLineDash(line.dashed ? [4, 3] : []);
      Object.assign(context, { strokeStyle: colour(line.colour), lineWidth: 1.75, lineJoin: "round" });
      context.stroke();
    }
    this.#finish(context);
    this.#drawLegend(({ colour, dashed }) => ({
      className: "line",
      style: `border-color: var(--${colour}); border-style: ${dashed ? "dashed" : "solid"}`,
    }));
  }

  /** Draws `series` stacked, the first at the bottom. Each is named for a kind of page. */
  drawAreas(series) {
    const context = this.#begin(series, 52, 8);
    let sums = this.times.map(() => 0);
    const tops = series.map(({ values }) => (sums = sums.map((sum, index) => sum + values[index])));
    const y = this.#drawScale(context, largest(sums));
    for (const layer of upTo(series.length).reverse()) {
      this.#trace(context, tops[layer], y);
      context.lineTo(this.right, y(0));
      context.lineTo(this.left, y(0));
      context.fillStyle = colour(series[layer].name);
      context.fill();
    }
    this.#finish(context);
    this.#drawLegend(({ name }) => ({ className: name }));
  }

  /** Draws `series` as rows, the first at the bottom, shaded by the logarithm of their values. */
  drawRows(series) {
    const context = this.#begin(series, 28, 52);
    const most = largest(series.map(({ values }) => largest(values)));
    const [none, full, faint] = ["free", "accent", "faint-ink"].map(colour);
    const shades = upTo(33).map((shade) => blend(none, full, shade && 0.15 + (0.85 * shade) / 32));
    const height = (this.bottom - this.top) / series.length;
    const columns = upTo(Math.max(0, this.right - this.left)).map((x) => this.#indexAt(this.left + x));
    const labelled = Math.ceil(11 / height);
    series.forEach(({ label, values }, row) => {
      const [top, bottom] = [row + 1, row].map((edge) => Math.round(this.bottom - edge * height));
      columns.forEach((index, x) => {
        context.fillStyle = shades[Math.ceil((32 * Math.log1p(values[index])) / Math.log1p(most || 1))];
        context.fillRect(this.left + x, top, 1, bottom - top - 1);
      });
      if (row % labelled) return;
      const [now, middle] = [values[this.timeline.index], (top + bottom) / 2];
      write(context, label, this.left - 6, middle, "right", faint);
      write(context, now < 1e5 ? grouped(now) : abridged(now), this.right + 48, middle, "right", colour("ink"));
    });
    this.#finish(context);
    const key = `Stronger colour for more blocks, up to ${grouped(most)}. On the right: now.`;
    this.legend.replaceChildren(element("li", { className: "note" }, key));
  }

  #begin(series, leftMargin, rightMargin) {
    const context = freshContext(this.canvas, CHART_HEIGHT);
    const right = this.canvas.clientWidth - rightMargin;
    Object.assign(this, { series, left: leftMargin, right, top: 7, bottom: CHART_HEIGHT - 20 });
    return context;
  }

  /** Draws the scale for values up to `most`. Returns the height at which a value lies. */
  #drawScale(context, most) {
    const decade = 10 ** Math.floor(Math.log10(Math.max(most / 4, 1)));
    const roundStep = [1, 2, 5, 10].map((factor) => factor * decade).find((step) => step * 4 >= most);
    const step = this.tickFormat === humanSize ? 2 ** Math.ceil(Math.log2(Math.max(most / 4, 1))) : roundStep;
    const ticks = Math.max(1, Math.ceil(most / step));
    const y = (value) => this.bottom - ((this.bottom - this.top) * value) / (ticks * step);
    for (const tick of upTo(ticks + 1)) {
      write(context, this.tickFormat(tick * step), this.left - 6, y(tick * step), "right");
      context.fillStyle = colour("rule");
      context.fillRect(this.left, Math.round(y(tick * step)), this.right - this.left, 1);
    }
    return y;
  }

  #trace(context, values, y) {
    context.beginPath();
    values.forEach((value, index) => context.lineTo(this.#x(index), y(value)));
  }

  #finish(context) {
    write(context, "0", this.left, this.bottom + 12);
    write(context, counted(this.times.at(-1), this.unit), this.right, this.bottom + 12, "right");
    if (!this.timeline) return;
    context.fillStyle = colour("ink");
    context.fillRect(Math.round(this.#x(this.timeline.index)), this.top - 4, 1, this.bottom - this.top + 8);
  }

  #drawLegend(swatch) {
    const items = this.series.map((one) => {
      const value = element("b", {}, this.format(one.values.at(this.timeline?.index ?? -1)));
      return element("li", {}, element("i", swatch(one)), one.name, value);
    });
    this.legend.replaceChildren(...items);
  }

  #x(index) {
    return this.left + ((this.right - this.left) * this.times[index]) / (this.times.at(-1) || 1);
  }

  /** The position that is nearest to `x`. */
  #indexAt(x) {
    const time = ((x - this.left) / (this.right - this.left)) * this.times.at(-1);
    const after = firstIndex(this.times.length - 1, (index) => this.times[index] >= time);
    return after > 0 && time - this.times[after - 1] < this.times[after] - time ? after - 1 : after;
  }
}

/** The first index below `count` from which on `holds` is true, or else `count`. */
function firstIndex(count, holds) {
  let [low, high] = [0, count];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (holds(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/**
 * Adds the three charts of page memory. `charted` gives the `name` and the `points` that the first
 * and the last show, and `orderLabels` names the rows of the last.
 */
function addPageCharts({ axis, charted, pinnedLines, orderLabels }) {
  const pages = new Chart({ ...axis, title: "Pages in use", note: "" });
  const pinned = new Chart({ ...axis, title: "Pinned blocks", note: `fewer is better${pinnedLines.length > 3 ? "; lines may coincide" : ""}` });
  const orders = new Chart({ ...axis, title: "Free blocks by order", note: "" });
  axis.timeline.onDraw(() => {
    const { name, points } = charted();
    pages.note.textContent = orders.note.textContent = name;
    pages.drawAreas([3, 2, 1].map((kind) => ({ name: KINDS[kind], values: points.map(({ pages }) => pages[kind]) })));
    pinned.drawLines(pinnedLines);
    orders.drawRows(
      orderLabels.map((label, order) => ({
        label,
        name: `order ${label}`,
        values: points.map(({ orders }) => orders[order] ?? 0),
      })),
    );
  });
}

/** The line of the fewest blocks that could hold the pinned pages of `points`. */
function minimumLine(points) {
  return { name: "minimum", values: points.map(({ minimum }) => minimum), colour: "faint-ink", dashed: true };
}
