// The patch under its divider, the overview, and the controls that choose what they show.

const COMPOSITE = "all";
const PAN_STEP = 10;
const centre = { x: 50, y: 50 };
const colouredLayers = data.layers.flatMap((layer, i) => (layer.colour ? [i] : []));

const chosenSpot = () => data.spots[byId("spot").value];
const chosenResult = () => Number(byId("result").value);
const showsSection = () => byId("view").value === "xz";
const resultName = (result) => `${result.method}, ${result.label}`;

function chosenLayers() {
  const value = byId("layer").value;
  return value === COMPOSITE ? colouredLayers : [Number(value)];
}

// A spot's picture holds its planes one under the other, and then its section.
function drawSpot(canvas, urls, frame) {
  const { box, planes, depth } = chosenSpot();
  const rows = showsSection()
    ? { top: planes.length * box.height, height: depth }
    : { top: byId("plane").value * box.height, height: box.height };
  setAspect(frame, box.width, rows.height * (showsSection() ? data.zStretch : 1));
  return draw(canvas, urls, chosenLayers(), rows);
}

function choose(id, value) {
  byId(id).value = value;
  byId(id).dispatchEvent(new Event("input", { bubbles: true }));
}

function setUpControls() {
  const options = (id, names) =>
    byId(id).append(...names.map((name, i) => element("option", { value: i }, name)));
  options("spot", data.spots.map((spot, i) => `${i + 1}: ${spot.reason}`));
  options("layer", data.layers.map((layer) => layer.name));
  options("result", data.results.map(resultName));
  if (colouredLayers.length > 1) {
    byId("layer").prepend(element("option", { value: COMPOSITE }, data.rgb ? "RGB" : "Composite"));
    byId("layer").value = data.rgb ? COMPOSITE : 0;
  }
  for (const id of ["spot", "layer", "result"]) byId(`${id}-control`).hidden = byId(id).length < 2;
  byId("view-control").hidden = data.spots[0].depth < 2;
  byId("spot").addEventListener("input", enterSpot);
  enterSpot();
}

function enterSpot() {
  const spot = chosenSpot();
  byId("plane").max = spot.planes.length - 1;
  byId("plane").value = spot.planes.indexOf(spot.focus);
  spot.after.forEach((urls, i) => (byId("result").options[i].disabled = !urls));
  if (!spot.after[chosenResult()]) byId("result").value = 0;
  Object.assign(centre, { x: 50, y: 50 });
}

function setUpOverview() {
  const { box, share, planes } = data.overview;
  setAspect(byId("map"), box.width, box.height);
  data.spots.forEach((spot, i) => {
    const number = element("span", {}, i + 1);
    const marker = element("button", { class: "marker", "aria-label": `Patch ${i + 1}` }, number);
    Object.assign(marker.style, {
      left: `${(100 * (spot.box.x + spot.box.width / 2 - box.x)) / box.width}%`,
      top: `${(100 * (spot.box.y + spot.box.height / 2 - box.y)) / box.height}%`,
      width: `${(100 * spot.box.width) / box.width}%`,
      height: `${(100 * spot.box.height) / box.height}%`,
    });
    marker.addEventListener("click", () => choose("spot", i));
    byId("map").append(marker);
  });
  byId("overview-caption").textContent = [
    `The input, ${box.height} x ${box.width} pixels`,
    planes > 1 && `the brightest of ${planes} planes`,
    share < 1 && `from a sample of ${numberText(100 * share, 1000 * share)}%`,
  ].filter(Boolean).join(", ") + ".";
}

function pan(right, down) {
  centre.x = clamp(centre.x + right, 0, 100);
  centre.y = clamp(centre.y + down, 0, 100);
  showView();
}

function setUpGestures() {
  const frame = byId("compare");
  const zoom = () => Number(byId("zoom").value);
  let movesDivider = false;
  const follow = (event) => {
    if (!frame.hasPointerCapture(event.pointerId)) return;
    const { left, width, height } = frame.getBoundingClientRect();
    const scale = -100 / (zoom() - 1);
    if (movesDivider) choose("split", (100 * (event.clientX - left)) / width);
    else pan((scale * event.movementX) / width, (scale * event.movementY) / height);
  };
  frame.addEventListener("pointerdown", (event) => {
    movesDivider = zoom() === 1 || event.target === byId("divider");
    frame.setPointerCapture(event.pointerId);
    follow(event);
  });
  frame.addEventListener("pointermove", follow);
  const actions = {
    "+": () => choose("zoom", zoom() + 1),
    "=": () => choose("zoom", zoom() + 1),
    "-": () => choose("zoom", zoom() - 1),
    ArrowLeft: () => pan(-PAN_STEP, 0),
    ArrowRight: () => pan(PAN_STEP, 0),
    ArrowUp: () => pan(0, -PAN_STEP),
    ArrowDown: () => pan(0, PAN_STEP),
  };
  frame.addEventListener("keydown", (event) => {
    if (!(event.key in actions) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}

// Apply the view through CSS variables, which every picture of the patch uses.
function showView() {
  const style = document.documentElement.style;
  style.setProperty("--split", `${byId("split").value}%`);
  style.setProperty("--centre", `${centre.x}% ${centre.y}%`);
  for (const id of ["zoom", "brightness"]) {
    style.setProperty(`--${id}`, byId(id).value);
    byId(`${id}-value`).value = `${byId(id).value}×`;
  }
  byId("compare").classList.toggle("movable", byId("zoom").value > 1);
  byId("caption").textContent = caption();
}

function caption() {
  const spot = chosenSpot();
  const layers = chosenLayers();
  const [black, brightest] = spot.scales[layers[0]];
  const white = black + (brightest - black) / byId("brightness").value;
  const level = (value) => numberText(value, Math.abs(white - black));
  return [
    showsSection() ? `${spot.region}, cut at y=${spot.box.y + spot.row}.` : `${spot.region}.`,
    layers.length === 1 || data.rgb
      ? `Both sides show ${level(black)} as black and ${level(white)} as white.`
      : "Both sides share each channel's contrast.",
    spot.holes ? "Hatched pixels are nodata." : "",
  ].join(" ");
}

function showViewer() {
  const spot = chosenSpot();
  const z = `z = ${spot.z + spot.planes[byId("plane").value]}`;
  byId("plane-control").hidden = spot.depth < 2 || showsSection();
  byId("plane-value").value = z;
  byId("plane").setAttribute("aria-valuetext", z);
  byId("after-tag").textContent = `After: ${resultName(data.results[chosenResult()])}`;
  byId("map").querySelectorAll(".marker").forEach((marker, i) =>
    marker.setAttribute("aria-pressed", data.spots[i] === spot));
  const stage = byId("compare").parentElement;
  return Promise.all([
    draw(byId("overview"), data.overview.pictures, chosenLayers()),
    drawSpot(byId("before"), spot.before, stage),
    drawSpot(byId("after"), spot.after[chosenResult()], stage),
  ]);
}
