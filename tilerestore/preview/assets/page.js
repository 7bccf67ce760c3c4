// Putting the page together.

const STYLED_CONTROLS = ["split", "zoom", "brightness"];

function notices() {
  const layersOf = new Map(data.warnings.map((text) => [text, []]));
  for (const { name, doubts } of data.layers) {
    for (const text of doubts) layersOf.set(text, [...(layersOf.get(text) ?? []), name]);
  }
  return [...layersOf].map(([text, names]) => {
    const where = names.length && data.layers.length > 1 ? `${names.join(", ")}: ` : "";
    return element("p", { class: "notice" }, where + text);
  });
}

async function show() {
  document.body.setAttribute("aria-busy", true);
  showView();
  await Promise.all([showViewer(), showResults(), showBlurMap(), showEvidence()]);
  document.body.setAttribute("aria-busy", false);
}

byId("summary").textContent = data.summary;
byId("notices").append(...notices());
byId("facts").append(...definitions(data.facts));
byId("facts-section").hidden = !data.facts.length;
byId("notes").append(...data.notes.map((text) => element("li", {}, text)));
byId("notes-section").hidden = !data.notes.length;
setUpControls();
setUpOverview();
setUpGestures();
setUpResults();
document.addEventListener("input", ({ target }) =>
  (STYLED_CONTROLS.includes(target.id) ? showView() : show()));
show();
