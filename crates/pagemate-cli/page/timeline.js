// The slider, its buttons and its keys.

class Timeline {
  #timer = null;
  #listeners = [];

  /**
   * `label` gives the words for each of `count` positions, `pause` is the milliseconds for each
   * while playing, and `jump` gives the position that a jump in a direction leads to.
   */
  constructor({ count, start, label, pause, jump }) {
    Object.assign(this, { count, index: start, label, pause, jump });
    byId("timeline").hidden = byId("legend").hidden = false;
    const slider = byId("slider");
    slider.max = count - 1;
    slider.addEventListener("input", () => this.seek(slider.valueAsNumber));
    byId("play").addEventListener("click", () => this.#toggle());
    byId("back").addEventListener("click", () => this.seek(this.index - 1));
    byId("forward").addEventListener("click", () => this.seek(this.index + 1));
    addEventListener("keydown", (event) => this.#press(event));
  }

  /** Calls `listener` with the position whenever that is to be drawn. */
  onDraw(listener) {
    this.#listeners.push(listener);
  }

  /** Stops playing, and goes to `index`. */
  seek(index) {
    this.#stop();
    this.index = clamp(index, 0, this.count - 1);
    this.draw();
  }

  draw() {
    const words = this.label(this.index);
    byId("slider").value = this.index;
    byId("slider").setAttribute("aria-valuetext", words);
    byId("position").textContent = words;
    for (const listener of this.#listeners) listener(this.index);
  }

  #toggle() {
    if (this.#timer) return this.#stop();
    if (this.index === this.count - 1) this.seek(0);
    byId("play").textContent = "Pause";
    this.#timer = setInterval(() => {
      this.index = Math.min(this.index + 1, this.count - 1);
      this.draw();
      if (this.index === this.count - 1) this.#stop();
    }, this.pause);
  }

  #stop() {
    clearInterval(this.#timer);
    this.#timer = null;
    byId("play").textContent = "Play";
  }

  #press(event) {
    const action = {
      " ": () => this.#toggle(),
      ArrowLeft: () => this.seek(this.index - 1),
      ArrowRight: () => this.seek(this.index + 1),
      PageUp: () => this.seek(this.jump(this.index, -1)),
      PageDown: () => this.seek(this.jump(this.index, 1)),
      Home: () => this.seek(0),
      End: () => this.seek(this.count - 1),
    }[event.key];
    if (!action || !isShortcut(event)) return;
    event.preventDefault();
    action();
  }
}

/** Whether a key is the page's to use, and not the browser's or that of the control in focus. */
function isShortcut({ altKey, ctrlKey, metaKey, key, target }) {
  const isOwned = target.matches?.(key === " " ? "select, pre, button" : "select, pre");
  return !(altKey || ctrlKey || metaKey || isOwned);
}
