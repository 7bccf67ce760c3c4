// The PSF, its MTF, the spectrum and the residual of one channel, and what they mean.

function showEvidence() {
  const index = chosenLayers().find((i) => data.layers[i].evidence);
  byId("evidence-section").hidden = index === undefined;
  if (index === undefined) return null;
  const { name, doubts, evidence } = data.layers[index];
  const agreement = "The spectrum gives no reason to doubt the PSF, though it cannot prove it right.";
  const mean = "The blur changes across the image, so no one PSF fits all of it.";
  byId("verdict").textContent = [
    data.layers.length > 1 && `${name}:`,
    ...(doubts.length ? doubts : [evidence.isMean ? mean : agreement]),
    `The noise is about ${numberText(evidence.noise)}.`,
    evidence.remark,
  ].filter(Boolean).join(" ");
  const steps = evidence.mtf.x.length - 1;
  const frequencies = evidence.mtf.x.map((_, i) => (NYQUIST * i) / steps);
  const mtf = Object.fromEntries(Object.entries(evidence.mtf).reverse());
  byId("mtf").replaceChildren(plot("The MTF along each axis", frequencies, mtf));
  const rivals = Object.entries(evidence.rivals);
  byId("rivals").replaceChildren(...(rivals.length ? Object.keys(mtf) : []).map((axis) => {
    const title = `MTF along ${axis}`;
    const curves = Object.fromEntries(rivals.map(([name, along]) => [name, along[axis]]));
    const caption = "A given MTF that lies under the image's own is too wide a blur.";
    return element("figure", {}, element("h3", {}, title), plot(title, frequencies, curves),
      element("figcaption", {}, caption));
  }));
  byId("spectrum").replaceChildren(
    plot("The measured spectrum against the fitted one", evidence.frequency, evidence.decibels));
  return Promise.all([showPsf(evidence), showResidual(chosenSpot(), index)]);
}

function showPsf({ psf, psfShape, isMean }) {
  const heights = [psfShape.at(-2), psfShape[0] * data.zStretch];
  const canvases = psf.map((_, i) =>
    element("canvas", { role: "img", "aria-label": `The PSF in ${["x-y", "x-z"][i]}` }));
  byId("psf").replaceChildren(...canvases.map((canvas, i) => {
    const frame = element("div", { class: "frame" }, canvas);
    setAspect(frame, psfShape.at(-1), heights[i]);
    return frame;
  }));
  const views = psf.length > 1 ? ", at its brightest in x-y and in x-z" : "";
  byId("psf-caption").textContent =
    `${isMean ? "The mean of the grid. " : ""}${psfShape.join(" x ")} pixels${views}. `
    + "Shown as its square root, to bring out the tails.";
  return Promise.all(canvases.map((canvas, i) => draw(canvas, [psf[i]])));
}

function showResidual(spot, layer) {
  const residual = spot.residuals[layer];
  byId("residual-figure").hidden = !residual;
  if (!residual) return null;
  const size = residual.size === null
    ? "Here it also holds light from beyond the patch or from clipped pixels, so it is not judged."
    : `It is ${residual.size.toFixed(2)} times the noise, and should look like plain grain. Hatching is where it is unknown.`;
  const how = data.layers[layer].evidence.isMean ? " with the PSF at the patch's centre" : "";
  byId("residual-caption").textContent =
    `The input less the result (${resultName(data.results[0])}) blurred again${how}. ${size}`;
  setAspect(byId("residual-frame"), spot.box.width, spot.box.height);
  return draw(byId("residual"), [residual.picture]);
}
