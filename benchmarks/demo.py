"""demo.py FOLDER: blur a 105-megapixel mosaic, restore it with the command, and draw both."""

import subprocess
import sys
import time
from pathlib import Path

import harness
from matplotlib.figure import Figure

SIDE = 10240
DETAIL = (slice(40, 250), slice(100, 410))


def draw(path: Path, before, after) -> None:
    figure = Figure(figsize=(9.4, 3.6), layout="constrained")
    panels = {"Input: Gaussian blur of 2 px, and noise": before, "Restored, with no tuning": after}
    for axes, (title, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(image[DETAIL], cmap="gray", vmin=200, vmax=3260, interpolation="lanczos")
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main(folder: Path) -> None:
    source, output = folder / "mosaic.tif", folder / "sharp.zarr"
    print(f"Writing {source}: {SIDE} x {SIDE} pixels, blurred and noisy", flush=True)
    harness.write_mosaic(source, SIDE, SIDE)
    words = ["restore", str(source), str(output), "--psf", "gaussian:2", "--overwrite"]
    print("$ tilerestore", *words, flush=True)
    start = time.perf_counter()
    subprocess.run([harness.COMMAND, *words], check=True)
    seconds = time.perf_counter() - start
    truth, before, after = harness.second_period(source, output / "0")
    draw(folder / "before-after.png", before, after)
    gain = harness.gain(truth, before, after)
    print(f"{SIDE**2 / 1e6:.0f} megapixels in {seconds:.1f} s, with a gain of {gain:+.2f} dB")
    print(f"Look at {folder / 'before-after.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
