// The pages of `replay` and `compare`.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import test from "node:test";
import { KINDS, hover, pixels, scratch, tooltip, withPage } from "./browser.js";

const alloc = (pfn, order, flags) => `cc-7 [000] 1.5: mm_page_alloc: page=1 pfn=${pfn} order=${order} gfp_flags=${flags}\n`;
const free = (pfn, order) => `cc-7 [000] 1.5: mm_page_free: page=1 pfn=${pfn} order=${order}\n`;

/** Fills a pageblock at 4 GiB by halves and quarters, uses one a terabyte on, and frees the first half. */
const SMALL = {
  args: ["replay", "-", "--engine", "first-fit"],
  input: [
    alloc(0x100000, 8, "GFP_HIGHUSER_MOVABLE"),
    alloc(0x100100, 7, "GFP_KERNEL"),
    alloc(0x100180, 7, "GFP_KERNEL|__GFP_RECLAIMABLE"),
    alloc(0x10000000, 9, "GFP_HIGHUSER_MOVABLE"),
    free(0x100000, 8),
  ].join(""),
};

const map = (page, name) => page.getByLabel(`Map of memory: ${name}`, { exact: true });
const position = async (page) => Number(await page.inputValue("#slider"));

/** The pages of each kind that a map shows, if it has `total` of them. */
async function pagesDrawn(canvas, total) {
  const counts = Object.values(await pixels(canvas));
  const sum = counts.reduce((a, b) => a + b);
  return counts.map((count) => Math.round((count * total) / sum));
}

function assertNear(drawn, expected, slack) {
  assert.ok(drawn.every((count, kind) => Math.abs(count - expected[kind]) <= slack), `${drawn} for ${expected}`);
}

test("the maps show the pages of each moment, forwards and backwards", () =>
  withPage(SMALL, async (page) => {
    const expected = [[1024, 0, 0, 0], [768, 256, 0, 0], [640, 256, 0, 128], [512, 256, 128, 128], [0, 768, 128, 128], [256, 512, 128, 128]];
    for (const moment of [5, 0, 3, 1, 4, 2]) {
      await page.fill("#slider", String(moment));
      assert.equal(await page.textContent("#position"), `after ${moment} of 5 calls`);
      for (const name of ["first-fit", "Linux, as recorded"]) assertNear(await pagesDrawn(map(page, name), 1024), expected[moment], 4);
    }
  }));

test("the pointer and the keyboard tell the address and its state", () =>
  withPage(SMALL, async (page) => {
    const recorded = map(page, "Linux, as recorded");
    assert.deepEqual(await hover(recorded, 2, 2), ["0x100000000 (frame 1048576)", "free, or not traced", "Pageblock at 0x100000000: pinned"]);
    await page.keyboard.press("ArrowLeft");
    assert.equal((await tooltip(page))[1], "movable");

    await page.mouse.move(0, 0);
    await recorded.focus();
    const press = async (...keys) => {
      for (const key of keys) await page.keyboard.press(key);
      return (await tooltip(page)).slice(0, 2);
    };
    assert.deepEqual(await press("d", "Shift+D", ...Array(8).fill("Shift+S")), ["0x100101000 (frame 1048833)", "unmovable"]);
    assert.deepEqual(await press("d"), ["0x100200000..0x10000000000", "hole, or never used in the trace"]);
    assert.deepEqual(await press("d"), ["0x10000101000 (frame 268435713)", "movable"]);
  }));

test("the keys move the slider, and play runs to the end", () =>
  withPage(SMALL, async (page) => {
    for (const [key, expected] of [["Home", 0], ["ArrowLeft", 0], ["ArrowRight", 1], ["PageDown", 2], ["End", 5], ["PageUp", 4]]) {
      await page.keyboard.press(key);
      assert.equal(await position(page), expected, key);
    }
    await page.focus("#slider");
    await page.keyboard.press("ArrowLeft");
    assert.equal(await position(page), 3);
    await page.keyboard.press("Space");
    await page.getByText("after 5 of 5 calls").waitFor();
    assert.equal(await page.textContent("#play"), "Play");
  }));

test("compare puts seven maps on one slider, and they agree with the charts", () =>
  withPage({ args: ["compare", "--json"] }, async (page, stdout) => {
    const names = [...JSON.parse(stdout).map(({ engine }) => engine), "Linux, as recorded"];
    const chart = page.getByLabel("Chart: Pages in use");
    const charted = async () => (await chart.locator("+ ul b").allTextContents()).map((text) => Number(text.replace(",", "")));
    assert.deepEqual(await charted(), [11515, 4780, 26075]);
    assert.ok((await pixels(chart)).movable > (await pixels(chart)).unmovable);

    const { x, y, width, height } = await page.locator("#slider").boundingBox();
    await page.mouse.move(x + width - 4, y + height / 2);
    await page.mouse.down();
    await page.mouse.move(x + width / 2, y + height / 2, { steps: 3 });
    await page.mouse.up();
    assertNear([await position(page)], [150], 2);
    const [unmovable, reclaimable, movable] = await charted();
    assert.ok(movable > 50000);
    const total = 171 * 512;
    for (const name of names) {
      assertNear(await pagesDrawn(map(page, name), total), [total - movable - reclaimable - unmovable, movable, reclaimable, unmovable], 300);
    }

    const orders = page.getByLabel("Chart: Free blocks by order");
    const onZones = await hover(orders, 200, 50);
    await page.selectOption("#charted", "list");
    assert.notDeepEqual(await hover(orders, 200, 50), onZones);
    await orders.click({ position: { x: 5, y: 50 } });
    assert.deepEqual(await pagesDrawn(map(page, "zones"), total), [total, 0, 0, 0]);
  }));

test("a large machine's dots stand for many pages, and its holes are holes", () => {
  const file = join(scratch, "large.mem");
  writeFileSync(file, "ram 1M..8G\nram 1T..1032G\n");
  return withPage({ args: ["replay", "-", "--engine", "first-fit", "--map", file], input: SMALL.input }, async (page) => {
    assert.match(await page.textContent("#maps"), /Tile: 16 MiB of pageblocks · dot: 256 KiB/);
    assert.deepEqual(await hover(map(page, "first-fit"), 1.5, 1.5), ["0x0..0x40000", "hole"]);
  });
});

test("a trace of objects gets a chart of the heap", () =>
  withPage({ args: ["replay", "-"], input: "cc-7 [000] 1.6: kmalloc: ptr=100000 bytes_req=60 bytes_alloc=64 gfp_flags=GFP_KERNEL\n" }, async (page) => {
    assert.ok((await hover(page.getByLabel("Chart: The heap"), 1000, 50)).includes("asked for: 60 B"));
    assert.ok(await page.isHidden("#slider"));
  }));

test("a file's name stays text", () => {
  const file = join(scratch, `<img src=x onerror=alert(1)><!--<script>"&amp;$&.txt`);
  writeFileSync(file, `${SMALL.input}CPU:0 [LOST 7 EVENTS]\n`);
  return withPage({ args: ["compare", file] }, async (page) => {
    assert.equal(await page.textContent("#name"), file);
    assert.equal(await page.title(), `pagemate: ${file}`);
    assert.equal(await page.locator("img").count(), 0);
    assert.match(await page.textContent("#warnings"), /lost 7/);
  });
});

test("a narrow, dense screen has every page, and does not scroll sideways", () =>
  withPage({ ...SMALL, viewport: { width: 340, height: 640 }, deviceScaleFactor: 2.5 }, async (page) => {
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 340);
    assertNear(await pagesDrawn(map(page, "first-fit"), 1024), [256, 512, 128, 128], 4);
  }));

/** Linear RGB as it looks with normal vision, and without red, green or blue cones (Machado et al., 2009). */
const VISIONS = [
  [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
  [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
  [[0.367, 0.861, -0.228], [0.28, 0.673, 0.047], [-0.012, 0.043, 0.969]],
  [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
];

function seen(vision, colour) {
  const linear = colour.match(/\d+/g).map((value) => (value / 255) ** 2.2);
  return vision.map((row) => 255 * Math.max(0, row.reduce((sum, weight, at) => sum + weight * linear[at], 0)) ** (1 / 2.2));
}

test("the theme follows the system and a key, and colour blindness merges no kinds in either", () =>
  withPage({ ...SMALL, colorScheme: "dark" }, async (page) => {
    for (const isDark of [true, false]) {
      const background = (selector) => page.locator(selector).evaluate((one) => getComputedStyle(one).backgroundColor);
      assert.equal(seen(VISIONS[0], await background("body"))[0] < 128, isDark);
      assertNear(await pagesDrawn(map(page, "first-fit"), 1024), [256, 512, 128, 128], 4);
      const colours = await Promise.all(KINDS.map((kind) => background(`#legend .${kind}`)));
      for (const vision of VISIONS) {
        const all = colours.map((colour) => seen(vision, colour));
        const distances = all.flatMap((a, index) => all.slice(0, index).map((b) => Math.hypot(...a.map((value, at) => value - b[at]))));
        assert.ok(Math.min(...distances) > 70, `${vision}: ${distances}`);
      }
      await page.keyboard.press("t");
    }
  }));
