// The view of `run`: the script, and what each step of it does to memory.

/** The most addresses that are written for one free list, and the most free runs. */
const LISTED_BLOCKS = 6;
const LISTED_RUNS = 50;

/** Sets up the view of a script. Returns a function that draws all of it. */
function showScript(data) {
  const { steps, topOrder } = data;
  if (!steps.length) return () => {};
  byId("lesson").hidden = false;
  const [runs, words] = [new Runs(steps), frameWords(data.pageOrder)];
  const endsStatement = (index) => steps[index].line !== steps[index + 1]?.line;
  const timeline = new Timeline({
    count: steps.length,
    start: 0,
    pause: 1500,
    label: (index) => `step ${grouped(index)} of ${grouped(steps.length - 1)}${index ? `, line ${steps[index].line}` : ""}`,
    jump(index, direction) {
      do index += direction;
      while (steps[index] && !endsStatement(index));
      return index;
    },
  });

  const markLine = addListing(data, timeline);
  const diagram = new Diagram(runs, data, words);
  byId("free-title").textContent = topOrder === null ? "Free runs" : "Free lists";
  timeline.onDraw((index) => {
    const { line, title, caption, output } = steps[index];
    runs.seek(index);
    byId("caption").replaceChildren(element("b", {}, title), " ", caption);
    byId("output").textContent = output ?? "";
    const free = runs.all.filter(({ owner }) => owner === FREE);
    const rows = topOrder === null ? freeRuns(free, words) : freeLists(free, words);
    const cells = rows.flatMap(([term, text]) => [element("dt", {}, term), element("dd", {}, text)]);
    byId("free-lists").replaceChildren(...(cells.length ? cells : [element("dt", {}, "Nothing is free.")]));
    diagram.draw(index);
    markLine(line);
  });

  addPageCharts({
    axis: { times: upTo(steps.length), unit: "step", timeline },
    charted: () => ({ name: "", points: steps }),
    pinnedLines: [{ name: "pinned", values: steps.map(({ pinned }) => pinned), colour: "line-0" }, minimumLine(steps)],
    orderLabels: upTo(largest(steps.map(({ orders }) => orders.length))).map(String),
  });
  return () => timeline.draw();
}

/** Lists the script, in which a click goes to a statement. Returns a function that marks a line. */
function addListing({ listing, steps }, timeline) {
  const list = byId("listing");
  const items = listing.map((text) => {
    const [, code, comment] = text.match(/^([^#]*)(.*)$/s);
    return element("li", {}, code || (comment ? "" : " "), element("span", { className: "comment" }, comment));
  });
  list.append(...items);
  steps.forEach(({ line }, index) => {
    if (index === 0 || line === steps[index - 1].line) return;
    items[line - 1].className = "statement";
    items[line - 1].addEventListener("click", () => timeline.seek(index));
  });
  return (line) => {
    list.querySelector("[aria-current]")?.removeAttribute("aria-current");
    const item = items[line - 1];
    if (!item) return;
    item.setAttribute("aria-current", "step");
    const lowest = item.offsetTop + item.offsetHeight * 2 - list.clientHeight;
    list.scrollTop = clamp(list.scrollTop, lowest, item.offsetTop - item.offsetHeight);
  };
}

/** The first addresses of the blocks of `run`, up to `limit` of them. */
const firstBlocks = ({ first, end, size }, limit) => upTo(Math.min((end - first) / size, limit)).map((index) => first + index * size);

function freeLists(free, words) {
  const lists = new Map();
  for (const run of free) {
    if (!lists.has(run.size)) lists.set(run.size, { count: 0, firsts: [] });
    const list = lists.get(run.size);
    list.count += (run.end - run.first) / run.size;
    list.firsts.push(...firstBlocks(run, LISTED_BLOCKS - list.firsts.length));
  }
  return [...lists].sort(([a], [b]) => a - b).map(([size, { count, firsts }]) => {
    const more = count > firsts.length ? ` and ${grouped(count - firsts.length)} more` : "";
    return [`order ${Math.log2(size)} · ${words.size(size)}`, firsts.map(words.address).join(" ") + more];
  });
}

function freeRuns(free, words) {
  const rows = free.slice(0, LISTED_RUNS).flatMap((run) =>
    firstBlocks(run, LISTED_RUNS).map((first) => [counted(run.size, "page"), words.range(first, first + run.size)]),
  );
  return free.length > LISTED_RUNS ? [...rows, ["and more", ""]] : rows;
}
