// Writes pages with the command, and opens them in headless Chromium.
//
// PAGEMATE names the command, and CHROMIUM the browser if it is not `chromium` on the PATH.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

const onPath = (name) => process.env.PATH.split(delimiter).map((folder) => join(folder, name)).find(existsSync);

export const scratch = mkdtempSync(join(tmpdir(), "pagemate-page-"));
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? onPath("chromium"),
  args: ["--disable-gpu", "--disable-quic"],
});
after(async () => {
  await browser.close();
  rmSync(scratch, { recursive: true });
});

let pages = 0;

/**
 * Runs the command with `--html`, and gives `use` the open page and what the command printed. The
 * page must log nothing, throw nothing, open no dialog and ask for no other file.
 */
export async function withPage({ args, input, ...options }, use) {
  const file = join(scratch, `${++pages}.html`);
  const stdout = execFileSync(process.env.PAGEMATE, [...args, "--html", file], { input, encoding: "utf8", stdio: "pipe" });
  const page = await browser.newPage({ viewport: { width: 1280, height: 1000 }, offline: true, ...options });
  const [url, noise] = [pathToFileURL(file).href, []];
  page.on("console", (message) => noise.push(message.text()));
  page.on("pageerror", (error) => noise.push(error.stack));
  page.on("dialog", (dialog) => noise.push(dialog.message()) && dialog.dismiss());
  page.on("request", (request) => request.url() === url || noise.push(request.url()));
  page.setDefaultTimeout(15000);
  try {
    await page.goto(url);
    await use(page, stdout);
  } finally {
    await page.close();
    assert.deepEqual(noise, []);
  }
}

export const KINDS = ["free", "movable", "reclaimable", "unmovable"];

/** For each kind of page, how many pixels of `canvas` have the colour that the legend gives it. */
export function pixels(canvas) {
  return canvas.evaluate((canvas, kinds) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const counts = kinds.map((kind) => {
      const swatch = getComputedStyle(document.querySelector(`#legend .${kind}`));
      const [red, green, blue] = swatch.backgroundColor.match(/\d+/g).map(Number);
      let count = 0;
      for (let at = 0; at < data.length; at += 4) {
        if (data[at] === red && data[at + 1] === green && data[at + 2] === blue) count++;
      }
      return [kind, count];
    });
    return Object.fromEntries(counts);
  }, KINDS);
}

/** The lines of the tooltip with the pointer at a point of `canvas`. */
export async function hover(canvas, x, y) {
  // This may scroll. The page hears of that with its next frame, and then hides the tooltip.
  await canvas.hover({ position: { x, y } });
  await canvas.evaluate(() => new Promise(requestAnimationFrame));
  await canvas.hover({ position: { x, y } });
  return tooltip(canvas.page());
}

export async function tooltip(page) {
  assert.ok(await page.isVisible("#tooltip"));
  return (await page.locator("#tooltip p").allTextContents()).filter(Boolean);
}
