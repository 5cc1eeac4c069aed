// The view for the person in the cap: the probabilities pull a cursor towards each class's target.

import { CLASS_COLOURS, byId, element, setText } from "./canvas.js";

const SMOOTHING_S = 0.6, MARKER_SHOWN_S = 1.5;
const SIDES = [["left", Math.PI], ["right", 0]];

// Evenly round a circle, with `left` and `right` as near as can be to where they say.
function directions(classes) {
  const free = classes.map((_, i) => Math.PI - (2 * Math.PI * i) / classes.length), angles = [];
  for (const [word, side] of SIDES) {
    const i = classes.findIndex((name, c) => name.toLowerCase().includes(word) && !(c in angles));
    if (i < 0) continue;
    const best = free.reduce((a, b) => (Math.cos(b - side) > Math.cos(a - side) ? b : a));
    angles[i] = free.splice(free.indexOf(best), 1)[0];
  }
  return classes.map((_, i) => angles[i] ?? free.shift()).map((angle) => [Math.cos(angle), Math.sin(angle)]);
}

function put(thing, [x, y]) {
  Object.assign(thing.style, { left: `${50 + 50 * x}%`, top: `${50 - 50 * y}%` });
  Object.assign(thing.dataset, { x: x.toFixed(3), y: y.toFixed(3) });
}

export class Feedback {
  constructor() {
    this.targets = [];
    this.rest();
    const view = byId("feedback");
    const follow = () => {
      this.shown = location.hash === "#feedback";
      view.hidden = !this.shown;
      if (!this.shown && document.fullscreenElement) document.exitFullscreen();
    };
    const close = () => (location.hash = "");
    byId("open-feedback").onclick = () => {
      location.hash = "feedback";
      document.documentElement.requestFullscreen?.().catch(() => {}); // It fills the window anyway.
    };
    byId("close-feedback").onclick = close;
    addEventListener("keydown", ({ key }) => key === "Escape" && close());
    addEventListener("fullscreenchange", () => document.fullscreenElement || close());
    addEventListener("hashchange", follow);
    follow();
  }

  use(model) {
    this.model = model;
    this.directions = directions(model.classes);
    this.targets = model.classes.map((name, i) => {
      const target = element("div", "target", name);
      target.style.color = CLASS_COLOURS[i];
      put(target, this.directions[i]);
      return target;
    });
    byId("targets").replaceChildren(...this.targets);
    this.rest();
  }

  take({ p, flags }, now) {
    const pull = this.model.on_markers ? 1 : 1 - Math.exp(-Math.min(now - this.at, 0.5) / SMOOTHING_S);
    [this.at, this.flags] = [now, flags];
    if (flags.length) return; // A doubtful decision moves nothing.
    const aim = (axis) => this.model.classes.reduce((sum, name, i) => sum + p[name] * this.directions[i][axis], 0);
    this.move(this.position.map((was, axis) => was + pull * (aim(axis) - was)));
  }

  update(stale, now) {
    const over = this.model?.on_markers && now - this.at > MARKER_SHOWN_S;
    if ((stale || over) && this.at > -Infinity) this.rest();
    const doubt = this.flags.length ? `Paused: ${this.flags.join(", ")}` : "";
    setText(byId("feedback-note"), stale ? "No live data" : doubt);
    byId("cursor").classList.toggle("held", stale || Boolean(doubt));
  }

  rest() {
    [this.at, this.flags] = [-Infinity, []];
    this.move([0, 0]);
  }

  move([x, y]) {
    this.position = [x, y];
    put(byId("cursor"), this.position);
    this.targets.forEach((target, i) =>
      target.classList.toggle("reached", x * this.directions[i][0] + y * this.directions[i][1] > 0.7));
  }
}
