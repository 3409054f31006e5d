// The page of `run`.

import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import test from "node:test";
import { hover, pixels, withPage } from "./browser.js";

const run = (engine, script) => ({ args: ["run", "-", "--engine", engine], input: script.replaceAll(";", "\n") });
const freeLists = (page) => page.locator("#free-lists > *").allTextContents();

/** The tooltip at `share` of the way along the lowest strip of the diagram. */
async function hoverStrip(page, share) {
  const diagram = page.locator("#diagram");
  const { width, height } = await diagram.boundingBox();
  return hover(diagram, 104 + (width - 106) * share, height - 40);
}

test("each split and merge is a step, with its words, its blocks and its free lists", () =>
  withPage(run("list", "ram 16K;a = alloc 1 movable;free a"), async (page) => {
    const [whole, halves] = [["order 2 · 16 KiB", "0x0"], ["order 1 · 8 KiB", "0x0 0x2000"]];
    const lowest = (addresses) => ["order 0 · 4 KiB", addresses, "order 1 · 8 KiB", "0x2000"];
    const steps = [
      ["Start", whole, "0x0..0x4000"],
      ["Split", halves, "0x0..0x2000"],
      ["Split", lowest("0x0 0x1000"), "0x0..0x1000"],
      ["Allocate", lowest("0x1000"), "0x0..0x1000"],
      ["Free", lowest("0x0 0x1000"), "0x0..0x1000"],
      ["Merge", halves, "0x0..0x2000"],
      ["Merge", whole, "0x0..0x4000"],
    ];
    for (const [key, order] of [["ArrowRight", steps], ["ArrowLeft", [...steps].reverse()]]) {
      for (const [title, lists, block] of order) {
        const isHeld = title === "Allocate";
        assert.equal(await page.textContent("#caption b"), title);
        assert.deepEqual(await freeLists(page), lists);
        assert.deepEqual((await hoverStrip(page, 0.1)).slice(0, 2), [block, isHeld ? "movable, held by a" : "free"]);
        const { movable, free } = await pixels(page.locator("#diagram"));
        assert.equal(Math.round((4 * movable) / (movable + free)), isHeld ? 1 : 0);
        await page.keyboard.press(key);
      }
    }
  }));

test("a jump goes to the end of a statement, and a click to its start", () =>
  withPage(run("best-fit", "ram 64K;a = alloc 3;# a comment;b = alloc 99;free a"), async (page) => {
    await page.keyboard.press("PageDown");
    assert.equal(await page.textContent("#output"), "got 12 KiB at 0x0; 13 pages free");
    assert.deepEqual(await freeLists(page), ["13 pages", "0x3000..0x10000"]);
    await page.keyboard.press("PageDown");
    assert.equal(await page.textContent("#caption b"), "Refused");
    assert.equal(await page.textContent("#listing [aria-current]"), "b = alloc 99");
    await page.click("#listing li:last-child");
    assert.equal(await page.textContent("#caption"), "Free 3 pages (12 KiB) at 0x0 from “a”.");
  }));

test("the window follows the steps across terabytes", () =>
  withPage(run("zones", "ram 0..64M;ram 9T..0x90004000000;a = alloc 1 at 9T;b = alloc 1 movable until-full;free b every 2"), async (page) => {
    await page.keyboard.press("PageDown");
    assert.deepEqual((await hoverStrip(page, 0.005)).slice(0, 2), ["0x90000000000..0x90000001000", "unmovable, held by a"]);
    await page.keyboard.press("End");
    assert.match((await freeLists(page))[1], /and 16,378 more$/);
    assert.ok((await pixels(page.locator("#diagram"))).movable > 20000);
    await page.keyboard.press("Home");
    assert.equal((await freeLists(page)).length, 2);
  }));

test("a script's text stays text", () => {
  const comment = `# </script><script>alert(1)</script><img src=x onerror=alert(2)><!-- \u2028 $& é`;
  return withPage({ args: ["run", "-"], input: `ram 1M\ncheck ${comment}\n` }, async (page) => {
    await page.keyboard.press("End");
    assert.equal(await page.textContent("#listing [aria-current]"), `check ${comment}`);
    assert.equal(await page.locator("img").count(), 0);
  });
});

test("every step of every example is drawn, on a narrow screen too", async () => {
  const folder = new URL("../../../../examples/scripts/", import.meta.url);
  for (const name of readdirSync(folder)) {
    const options = { args: ["run", "-"], input: readFileSync(new URL(name, folder)), viewport: { width: 340, height: 640 } };
    await withPage(options, async (page) => {
      const width = await page.evaluate(() => {
        for (let step = 0; step < document.getElementById("slider").max; step++) document.getElementById("forward").click();
        return document.documentElement.scrollWidth;
      });
      assert.equal(width, 340, name);
      assert.match(await page.textContent("#position"), /^step (\d+) of \1,/);
    });
  }
});
