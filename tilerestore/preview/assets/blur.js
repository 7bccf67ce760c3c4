// The map of a blur that changes, over the overview.

function showBlurMap() {
  const index = chosenLayers().find((i) => data.layers[i].blur);
  byId("blur-section").hidden = index === undefined;
  if (index === undefined) return null;
  const { name, blur } = data.layers[index];
  const { box, pictures } = data.overview;
  byId("blur-summary").textContent = [
    data.layers.length > 1 && `${name}:`,
    blur.isUsed
      ? "The width (FWHM) of the PSF that is used at each place."
      : "The blur seems to change across the image, and one PSF is used for all of it. "
        + "Add --psf-grid auto to follow it.",
    blur.repeats && "It repeats in each camera field.",
  ].filter(Boolean).join(" ");
  for (const id of ["widest", "depths"]) {
    byId(`blur-${id}`).replaceChildren(...definitions(blur[id]));
    byId(`blur-${id}`).parentElement.hidden = !blur[id].length;
  }
  byId("blur-figure").hidden = !blur.widest.length;
  byId("blur-ticks").replaceChildren(...blur.ticks.map((text) => element("span", {}, text)));
  setAspect(byId("blur-frame"), box.width, box.height);
  return Promise.all([
    draw(byId("blur-ground"), pictures, [index]),
    draw(byId("blur-colours"), [blur.picture]),
    draw(byId("blur-scale"), [blur.scale]),
  ]);
}
