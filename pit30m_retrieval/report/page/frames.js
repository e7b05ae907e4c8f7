/* A query beside its match and the true nearest frame: as images, or as sweeps laid over each other. */

const DATA = JSON.parse(document.getElementById("data").textContent);
const QUERY_COLOUR = "#1f66b5";
const MAP_COLOUR = "#f08a2c";
const BEV_PX = 320;

/** Strings among the children become text, never markup. */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function metres(value) {
  return `${value.toFixed(value < 10 ? 2 : value < 1000 ? 1 : 0)} m`;
}

function apart(one, other, index) {
  return Math.hypot(one.x[index] - other.x[index], one.y[index] - other.y[index]);
}

function frameStrip(benchmark, run, index, withNames) {
  const { truth } = benchmark;
  const panels = [
    ["Query", run.query, null, ""],
    ["Match", run.match, run.estimate, metres(run.match.away[index] ?? 0)],
    ["Nearest", run.nearest, truth, metres(benchmark.ceiling[index])],
  ];
  return element("div", "frames", ...panels.map(([title, frames, queryPoses, distance]) => {
    const file = frames.file[index];
    if (file === null) return element("div", "", element("div", "absent", "none"), element("b", "", title));
    const picture = run.isLidar[index] ? sweeps(run, frames, queryPoses, index) : photograph(file, title);
    const name = withNames ? [element("p", "note", DATA.files[file])] : [];
    return element("div", "", picture, element("b", "", title), ` ${distance}`, ...name);
  }));
}

function absent() {
  return element("div", "absent", "not in this page");
}

/** An image that the page does not hold may still be on this computer. */
function photograph(file, title) {
  const onDisk = DATA.folder && DATA.folder + DATA.files[file].split("/").map(encodeURIComponent).join("/");
  const src = DATA.pictures[file] ?? onDisk;
  if (!src) return absent();
  const image = Object.assign(new Image(), { alt: title, src });
  image.onerror = () => image.replaceWith(absent());
  return image;
}

/** The query's sweep, and under it a map frame's where `queryPoses` says that it lies. */
function sweeps(run, frames, queryPoses, index) {
  const [own, other] = [run.query, frames].map(({ file }) => DATA.pictures[file[index]]);
  if (!own || !other) return absent();
  const canvas = Object.assign(element("canvas", ""), { width: BEV_PX, height: BEV_PX });
  const layers = [[own, QUERY_COLOUR, new DOMMatrix()]];
  if (queryPoses) layers.push([other, MAP_COLOUR, placement(queryPoses, frames, index, run.bevRange)]);
  for (const [src, colour, matrix] of layers) {
    const image = Object.assign(new Image(), { src });
    image.onload = () => {
      const pen = canvas.getContext("2d");
      pen.globalCompositeOperation = "multiply";
      pen.setTransform(new DOMMatrix().translate(BEV_PX / 2, BEV_PX / 2).multiply(matrix));
      pen.drawImage(tinted(image, colour), -BEV_PX / 2, -BEV_PX / 2, BEV_PX, BEV_PX);
    };
  }
  return canvas;
}

/** A map frame's picture in the query's, where forward is up and left is left. */
function placement(query, frame, index, range) {
  const yaw = query.yaw[index];
  if (yaw === null || frame.yaw[index] === null) return new DOMMatrix();
  const [east, north] = [frame.x[index] - query.x[index], frame.y[index] - query.y[index]];
  const forward = east * Math.cos(yaw) + north * Math.sin(yaw);
  const left = north * Math.cos(yaw) - east * Math.sin(yaw);
  const pxPerMetre = Math.hypot(east, north) < range ? BEV_PX / 2 / range : 0;
  return new DOMMatrix()
    .translate(-left * pxPerMetre, -forward * pxPerMetre)
    .rotate(((yaw - frame.yaw[index]) * 180) / Math.PI);
}

function tinted(image, colour) {
  const canvas = Object.assign(element("canvas", ""), { width: image.width, height: image.height });
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.drawImage(image, 0, 0);
  const pixels = pen.getImageData(0, 0, image.width, image.height);
  for (let at = 0; at < pixels.data.length; at += 4) pixels.data[at + 3] = pixels.data[at];
  pen.putImageData(pixels, 0, 0);
  pen.globalCompositeOperation = "source-in";
  pen.fillStyle = colour;
  pen.fillRect(0, 0, image.width, image.height);
  return canvas;
}
