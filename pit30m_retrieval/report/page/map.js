"use strict";

/** The route on a canvas, in metres with y up. `onPick` gets the number of a clicked dot. */
class RouteMap {
  constructor(canvas, benchmark, onPick) {
    Object.assign(this, { canvas, benchmark, onPick, hidden: new Set(), selected: null });
    this.listen();
    new ResizeObserver(() => this.fit()).observe(canvas);
  }

  fit() {
    const { route, truth } = this.benchmark;
    const span = (values) =>
      values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
    const [west, east] = span(route.x.concat(truth.x));
    const [south, north] = span(route.y.concat(truth.y));
    this.centre = { x: (west + east) / 2, y: (south + north) / 2 };
    this.scale = this.fittedScale = 0.84 * Math.min(
      this.canvas.clientWidth / Math.max(east - west, 1),
      this.canvas.clientHeight / Math.max(north - south, 1));
    this.draw();
  }

  toScreen(points, index) {
    return [
      this.width / 2 + (points.x[index] - this.centre.x) * this.scale,
      this.height / 2 - (points.y[index] - this.centre.y) * this.scale];
  }

  /** The point under (left, top) stays where it is. */
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const scale = Math.min(Math.max(this.scale * factor, this.fittedScale / 4), 5000);
    const shift = 1 / this.scale - 1 / scale;
    this.centre.x += (left - this.width / 2) * shift;
    this.centre.y -= (top - this.height / 2) * shift;
    this.scale = scale;
    this.redraw();
  }

  select(index) {
    this.selected = index;
    if (!this.centre) return;
    const { truth } = this.benchmark;
    if (!this.shows(...this.toScreen(truth, index))) this.centre = { x: truth.x[index], y: truth.y[index] };
    this.redraw();
  }

  shows(left, top) {
    return left >= 0 && left <= this.width && top >= 0 && top <= this.height;
  }

  listen() {
    const { canvas } = this;
    let drag = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      drag = { left: event.offsetX, top: event.offsetY, ...this.centre, moved: false };
    };
    canvas.onpointermove = (event) => {
      if (!drag) return;
      const [right, down] = [event.offsetX - drag.left, event.offsetY - drag.top];
      drag.moved ||= Math.hypot(right, down) > 4;
      if (!drag.moved) return;
      this.centre = { x: drag.x - right / this.scale, y: drag.y + down / this.scale };
      this.redraw();
    };
    canvas.onpointerup = (event) => {
      if (drag && !drag.moved) this.pick(event.offsetX, event.offsetY);
      drag = null;
    };
    canvas.onpointercancel = () => { drag = null; };
    canvas.ondblclick = (event) => this.zoom(2, event.offsetX, event.offsetY);
    canvas.onwheel = (event) => {
      // Until the map is clicked, the wheel alone scrolls the page.
      if (!event.ctrlKey && !event.metaKey && document.activeElement !== canvas) return;
      event.preventDefault();
      this.zoom(Math.exp(-Math.max(-30, Math.min(30, event.deltaY)) / 100), event.offsetX, event.offsetY);
    };
  }

  pick(left, top) {
    let [best, bestPx] = [null, 14];
    this.run.class.forEach((errorClass, index) => {
      const [x, y] = this.toScreen(this.benchmark.truth, index);
      const px = Math.hypot(x - left, y - top);
      if (px < bestPx && !this.hidden.has(errorClass)) [best, bestPx] = [index, px];
    });
    if (best !== null) this.onPick(best);
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.frame = null;
    const { canvas, benchmark, run } = this;
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    if (!this.width || !this.centre) return;
    [canvas.width, canvas.height] = [this.width * devicePixelRatio, this.height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const radius = Math.min((run.class.length > 3000 ? 2 : 3) * (this.scale / this.fittedScale) ** 0.3, 5);
    this.drawDots(pen, benchmark.route, "#dde2e8", radius + 1.5, () => true);
    // The rarest class goes on top, where it can be seen.
    const order = [...run.classes.keys()].sort((a, b) => run.classes[b].count - run.classes[a].count);
    for (const n of order.filter((n) => !this.hidden.has(n))) {
      this.drawDots(pen, benchmark.truth, run.classes[n].colour, radius, (i) => run.class[i] === n);
    }
    pen.strokeStyle = pen.fillStyle = "#1b2430";
    pen.lineWidth = 1.5;
    if (this.selected !== null) this.drawSelection(pen, this.selected);
    this.drawScale(pen);
  }

  drawDots(pen, points, colour, radius, wanted) {
    const taken = new Set();  // a city's dots mostly share their pixels
    pen.fillStyle = colour;
    for (let index = 0; index < points.x.length; index++) {
      const [left, top] = this.toScreen(points, index);
      const pixel = (left >> 1) * 65536 + (top >> 1);
      if (!wanted(index) || !this.shows(left, top) || taken.has(pixel)) continue;
      taken.add(pixel);
      pen.beginPath();
      pen.arc(left, top, radius, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  drawSelection(pen, index) {
    const { truth, gps } = this.benchmark;
    const [left, top] = this.toScreen(truth, index);
    pen.beginPath();
    pen.arc(left, top, 8, 0, 2 * Math.PI);
    if (this.run.estimate.x[index] !== null) {
      const [x, y] = this.toScreen(this.run.estimate, index);
      pen.stroke(new Path2D(`M${left} ${top}L${x} ${y}m-5 -5l10 10m0 -10l-10 10`));
    }
    if (gps.x[index] !== null) {
      pen.stroke(new Path2D(`M${this.toScreen(gps, index).join(" ")}m-6 0h12m-6 -6v12`));
    }
    pen.stroke();
  }

  drawScale(pen) {
    const power = 10 ** Math.floor(Math.log10(110 / this.scale));
    const length = power * [5, 2, 1].find((factor) => factor * power <= 110.001 / this.scale);
    pen.stroke(new Path2D(`M14 ${this.height - 17}v5h${length * this.scale}v-5`));
    pen.font = "12px sans-serif";
    pen.fillText(length < 1000 ? `${+length.toPrecision(1)} m` : `${length / 1000} km`, 20, this.height - 17);
  }
}
