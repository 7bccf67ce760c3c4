// Drawing the embedded grey pictures, alone or as a colour composite.

const decoded = new Map();
const latestDrawing = new WeakMap();

function decode(url) {
  if (!decoded.has(url)) {
    decoded.set(url, new Promise((resolve, reject) => {
      const image = Object.assign(new Image(), { onload: () => resolve(image), onerror: reject });
      image.src = url;
    }));
  }
  return decoded.get(url);
}

function tinted(image, colour) {
  const canvas = element("canvas", { width: image.width, height: image.height });
  const context = canvas.getContext("2d");
  context.drawImage(image, 0, 0);
  context.globalCompositeOperation = "multiply";
  context.fillStyle = `#${colour}`;
  context.fillRect(0, 0, image.width, image.height);
  context.globalCompositeOperation = "destination-in";
  context.drawImage(image, 0, 0);
  return canvas;
}

// `urls` has a picture for each layer, of which `rows` picks a band.
async function draw(canvas, urls, layers = [0], rows = null) {
  const drawing = Promise.all(layers.map((layer) => decode(urls[layer])));
  latestDrawing.set(canvas, drawing);
  const images = await drawing;
  if (latestDrawing.get(canvas) !== drawing) return;
  canvas.width = images[0].width;
  canvas.height = rows ? rows.height : images[0].height;
  const context = canvas.getContext("2d");
  context.globalCompositeOperation = "lighter";
  images.forEach((image, i) => {
    const source = layers.length > 1 ? tinted(image, data.layers[layers[i]].colour) : image;
    context.drawImage(source, 0, rows ? -rows.top : 0);
  });
}

function setAspect(node, width, height) {
  node.style.setProperty("--aspect", width / height);
}
