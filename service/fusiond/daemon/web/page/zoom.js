// The stretch of time that a chart shows, and the buttons and the dragging that change it.

import { shareOfTimeAxis } from "./chart.js";

const LEAST_DRAG = 0.03; // of the time axis: a shorter drag is taken for a click

export class Zoom {
  #wanted = null; // a `span` in seconds and its `end`, which is Infinity to follow the newest estimate
  #shown = null;

  constructor(card, redraw) {
    const change = (stretch) => () => {
      if (this.#shown) this.#wanted = stretch(this.#shown);
      redraw();
    };
    const scale = (factor) =>
      change(({ span, end, last }) => ({
        span: span * factor,
        end: end < last ? end + (span * (factor - 1)) / 2 : Infinity,
      }));
    const move = (share) => change(({ span, end }) => ({ span, end: end + share * span }));
    card.querySelector(".zoom-in").onclick = scale(0.5);
    card.querySelector(".zoom-out").onclick = scale(2);
    card.querySelector(".earlier").onclick = move(-0.5);
    card.querySelector(".later").onclick = move(0.5);
    onDrag(card.querySelector("canvas"), card.querySelector(".selection"), (from, to) =>
      change(({ span, end }) => ({ span: span * (to - from), end: end - span * (1 - to) }))(),
    );
  }

  get active() {
    return this.#wanted !== null;
  }

  reset() {
    this.#wanted = null;
  }

  // The start and the end to draw, when the points reach from `first` to `last`. Without a zoom it begins at `start`.
  stretch({ first, start, last, shortest }) {
    const wanted = this.#wanted ?? { span: last - start, end: Infinity };
    const span = Math.max(shortest, Math.min(wanted.span, last - first));
    const end = Math.min(last, Math.max(wanted.end, first + span));
    if (end === last) wanted.end = Infinity;
    this.#shown = { span, end, last };
    return [end - span, end];
  }
}

// Shows the `selection` during a drag, and then gives `choose` its two ends as shares of the time axis.
function onDrag(canvas, selection, choose) {
  let began = null;
  const ends = ({ offsetX }) => [Math.min(began, offsetX), Math.max(began, offsetX)];
  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    began = event.offsetX;
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (began === null) return;
    const [left, right] = ends(event).map((x) => Math.max(0, Math.min(canvas.clientWidth, x)));
    Object.assign(selection.style, { left: `${left}px`, width: `${right - left}px` });
    selection.hidden = false;
  };
  canvas.onpointerup = (event) => {
    if (began === null) return;
    const [from, to] = ends(event).map((x) => shareOfTimeAxis(canvas, x));
    if (to - from > LEAST_DRAG) choose(from, to);
  };
  canvas.onlostpointercapture = () => {
    began = null;
    selection.hidden = true;
  };
}
