/* Ties the map, the query viewer and the gallery to the chosen run. */

function swatch(colour) {
  const dot = element("i", "swatch");
  dot.style.background = colour;
  return dot;
}

function verdict(run, index) {
  const error = run.error[index] === null ? "" : `: ${metres(run.error[index])} off`;
  const { label } = run.outcomes[run.outcome[index]];
  return element("p", "name", swatch(run.classes[run.class[index]].colour), label + error);
}

function facts(benchmark, run, index) {
  const { gps, truth, columns, row } = benchmark;
  const accepted = run.accepted[index] ? "accepted" : "not accepted";
  const pairs = [
    ["Query number", `${row[index] + 1}`],
    ["Confidence", run.error[index] === null ? null : `${run.confidence[index]}, ${accepted}`],
    ["GPS error", gps.x[index] === null ? null : metres(apart(gps, truth, index))],
    ...columns.map(({ name, categories, values }) =>
      [name, categories ? categories[values[index]] : values[index]]),
  ];
  return element("dl", "", ...pairs.filter(([, value]) => value != null).map(([name, value]) =>
    element("div", "", element("dt", "", name), element("dd", "", `${value}`))));
}

class Explorer {
  constructor(section, benchmark) {
    this.benchmark = benchmark;
    this.find = (selector) => section.querySelector(selector);
    this.map = new RouteMap(this.find("canvas"), benchmark, (index) => this.select(index));
    this.find(".in").onclick = () => this.map.zoom(2);
    this.find(".out").onclick = () => this.map.zoom(0.5);
    this.find(".fit").onclick = () => this.map.fit();
    this.find(".run").onchange = () => this.showRun();
    this.find(".sampled").hidden = !benchmark.sampled;
    this.map.canvas.onkeydown = (event) => this.step(event);
    this.showRun();
  }

  /** The selected query stays, so that runs can be compared on it. */
  showRun() {
    const run = this.run = this.map.run = this.benchmark.runs[this.find(".run").selectedIndex];
    this.find(".classes").replaceChildren(...run.classes.flatMap((_, n) => this.classButton(n)));
    this.find(".none").hidden = run.worst.length > 0;
    this.find(".gallery").replaceChildren(...run.worst.map((index) => {
      const card = element("button", "card", verdict(run, index), frameStrip(this.benchmark, run, index));
      card.onclick = () => {
        this.select(index);
        this.find(".panes").scrollIntoView({ block: "nearest" });
      };
      return card;
    }));
    const pictured = run.query.file.findIndex((file) => file in DATA.pictures);
    this.select(this.map.selected ?? run.worst[0] ?? Math.max(pictured, 0));
  }

  classButton(number) {
    const { label, colour, count } = this.run.classes[number];
    if (!count) return [];
    const { hidden } = this.map;
    const button = element("button", "", swatch(colour), `${label} (${count.toLocaleString("en")})`);
    button.title = "Show or hide these";
    button.setAttribute("aria-pressed", !hidden.has(number));
    button.onclick = () => {
      if (!hidden.delete(number)) hidden.add(number);
      button.setAttribute("aria-pressed", !hidden.has(number));
      this.map.redraw();
    };
    return [button];
  }

  select(index) {
    const { benchmark, run } = this;
    const key = element("p", "legend",
      element("span", "", swatch(QUERY_COLOUR), "query"),
      element("span", "", swatch(MAP_COLOUR), "the match where the answer puts it, the nearest where it truly is"));
    this.map.select(index);
    this.find(".viewer").replaceChildren(
      verdict(run, index),
      element("p", "note", run.outcomes[run.outcome[index]].meaning),
      frameStrip(benchmark, run, index, true),
      ...(run.isLidar[index] ? [key] : []),
      facts(benchmark, run, index));
  }

  step(event) {
    const by = { ArrowRight: 1, ArrowLeft: -1 }[event.key];
    if (!by) return;
    event.preventDefault();
    let index = this.map.selected + by;
    while (this.map.hidden.has(this.run.class[index])) index += by;
    if (index in this.run.class) this.select(index);
  }
}

const EXPLORERS = [...document.querySelectorAll(".explorer")].map(
  (section, number) => new Explorer(section, DATA.benchmarks[number]));
