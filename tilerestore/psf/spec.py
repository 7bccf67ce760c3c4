"""The text `name:value,key=value`, read one argument at a time by the model that it names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tilerestore.errors import InputError, unknown
from tilerestore.psf.kernel import check_size
from tilerestore.psf.units import Length, Voxel, format_length, parse_length, split_quantity

VOXEL_KEYS = ("dz", "dxy", "dxy")
"""The argument that overrides the pixel size along z, y and x. Every model takes them."""
NO_BLUR = 0.25
"""A PSF that is narrower than this, in pixels, leaves nearly all its light in one pixel."""


@dataclass(frozen=True)
class Acquisition:
    """What is known of the image that a model is made for. Lengths are in micrometres."""

    voxel: Voxel = (None, None, None)
    planes: int | None = None
    """None where there is no image, and the model may be as deep as it likes."""
    na: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    """The diameter, divided by the objective's magnification."""
    whole_cone: bool = True
    """Format version 1 cut a widefield PSF off at a few focal depths."""


class Spec:
    """Each getter notes the value that it settled on, so `str` gives the spec filled in."""

    def __init__(self, text: str, keys: Sequence[str], acquisition: Acquisition) -> None:
        """`keys` are the model's arguments. Values without a key belong to the first."""
        self.text = text
        self.acquisition = acquisition
        self.assumptions: list[str] = []
        self.doubts: list[str] = []
        """Warnings about lengths that are valid, but probably not what was meant."""
        self._keys = [*keys, "dxy", "dz"]
        self._given = self._split(text.partition(":")[2])
        self._settled: dict[str, str] = {}
        z, y, x = (
            self.physical(key, None) if key in self else known
            for key, known in zip(VOXEL_KEYS, acquisition.voxel, strict=True)
        )
        self.voxel: Voxel = (z, y, x)

    def _split(self, arguments: str) -> dict[str, list[str]]:
        given: dict[str, list[str]] = {}
        key = self._keys[0]
        for part in filter(str.strip, arguments.split(",")):
            name, equals, value = part.rpartition("=")
            if equals:
                key = name.strip().lower()
                if key not in self._keys:
                    raise unknown(f"{model_name(self.text)} argument", key, self._keys)
                if key in given:
                    raise self.error(f"{key} is given twice. Keep one.")
            elif key in VOXEL_KEYS:
                raise self.error(f"{value!r} belongs to no argument. Remove it.")
            given.setdefault(key, []).append(value.strip())
        return given

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def __str__(self) -> str:
        parts = [f"{key}={self._settled[key]}" for key in self._keys if key in self._settled]
        arguments = ",".join(parts)
        if self._keys[0] not in ("na", *VOXEL_KEYS):
            arguments = arguments.removeprefix(f"{self._keys[0]}=")
        return f"{model_name(self.text)}:{arguments}".rstrip(":")

    def error(self, problem: str) -> InputError:
        return InputError(f"In the PSF {self.text!r}, {problem}")

    def settle(self, key: str, text: str) -> None:
        self._settled[key] = text

    def texts(self, key: str, most: int = 1) -> list[str]:
        if key not in self:
            raise self.error(f"{key} is missing. Add {key}=VALUE after the colon.")
        texts = self._given[key]
        if len(texts) > most:
            raise self.error(
                f"{key} has {len(texts)} values, but takes at most {most}. "
                f"Give the others by name: {', '.join(self._keys[1:])}."
            )
        self.settle(key, ",".join(texts))
        return texts

    def label(self, key: str) -> str:
        return f"In the PSF {self.text!r}, {key}"

    def numbers(self, key: str, most: int = 1) -> list[float]:
        quantities = [split_quantity(text, self.label(key)) for text in self.texts(key, most)]
        if any(unit for _, unit in quantities):
            raise self.error(f"{key} takes no unit. Give a plain number.")
        return [value for value, _ in quantities]

    def number(self, key: str, default: float | None) -> float:
        if key in self or default is None:
            return self.numbers(key)[0]
        self.settle(key, f"{default:g}")
        return default

    def choice(self, key: str, choices: Sequence[str], default: str) -> str:
        chosen = self.texts(key)[0].lower() if key in self else default
        if chosen not in choices:
            raise unknown(f"PSF {key}", chosen, choices)
        self.settle(key, chosen)
        return chosen

    def physical(self, key: str, default: float | None, *, zero: bool = False) -> float:
        """Micrometres of a length that makes no sense in pixels, and is 0 only if `zero`."""
        if key not in self and default is not None:
            self.settle(key, format_length(default))
            return default
        (text,) = self.texts(key)
        length = parse_length(text, self.label(key))
        if not length.value and not zero:
            raise self.error(f"{key} is {text}. Give a length above 0.")
        if length.value and not length.physical:
            unit = "nm" if length.value > 20 and key != "depth" else "um"
            raise self.error(f"{key} needs a unit, as in {key}={length.value:g}{unit}.")
        return length.value

    def step(self, axis: int) -> float:
        """Micrometres per pixel along axis -3 (z), -2 or -1 (x)."""
        size = self.voxel[axis]
        if size is None:
            example = "dz=300nm" if axis == -3 else "dxy=130nm"
            raise self.error(
                f"physical lengths need the pixel size along {'zyx'[axis]}, which the image does "
                f"not record. Add it to the spec, as in {example}, or give lengths in pixels."
            )
        if axis == -3 or self.voxel[1] == self.voxel[2]:
            self.settle(VOXEL_KEYS[axis], format_length(size))
        return size

    def pixels(self, key: str, most: int = 2) -> list[float]:
        """A length in pixels per axis: (y, x) from one value or two, (z, y, x) from three."""
        lengths = [parse_length(text, self.label(key)) for text in self.texts(key, most)]
        lengths *= 2 if len(lengths) == 1 else 1
        widths = [
            length.value / self.step(axis) if length.physical else length.value
            for axis, length in enumerate(lengths, -len(lengths))
        ]
        if remedy := self._likely_slip(key, lengths, widths):
            axes = zip(widths, "zyx"[-len(widths) :], strict=True)
            reading = ", ".join(f"{width:.3g} px along {axis}" for width, axis in axes)
            self.doubts.append(f"{self.label(key)} was read as {reading}. {remedy}")
        return widths

    def _likely_slip(self, key: str, lengths: list[Length], widths: list[float]) -> str:
        """The remedy for a decimal comma or a wrong unit, or '' if there is no sign of either."""
        text = ",".join(self._given[key])
        comma = re.fullmatch(r"(\d+),(\d+)([^\d.,]*)", text)
        if comma and text in self.text and (comma[1] != comma[2] or comma[3]):
            return (
                f"A comma separates axes: write {text.replace(',', '.')} for one length, or"
                f" {comma[1]}px,{comma[2]}{comma[3] or 'px'} for two."
            )
        bare = [not unit for _, unit in (split_quantity(t, key) for t in self._given[key])]
        unmarked = any(length.value and b for length, b in zip(lengths, bare, strict=False))
        if unmarked and any(length.physical for length in lengths):
            return "A number with no unit is in pixels. Give each length its own unit."
        if max(widths) < NO_BLUR or any(0 < width < NO_BLUR / 10 for width in widths):
            return "So small a length is no blur at all. Check its unit."
        return ""

    def halves(self, reach: Sequence[float]) -> list[int]:
        """The pixels on either side of the origin: `reach`, unless `size` gives the sides."""
        if "size" in self:
            sides = self.numbers("size", 3)
            if len(sides) == 1:
                sides *= len(reach)
            if len(sides) < len(reach) or any(side < 1 or side % 2 != 1 for side in sides):
                axes = ",".join("zyx"[-len(reach) :])
                raise self.error(
                    f"size must be odd numbers of pixels: one, or one each for {axes}."
                )
            reach = [side // 2 for side in sides[-len(reach) :]]
        check_size([2 * half + 1 for half in reach], repr(self.text))
        halves = [int(half + 0.5) for half in reach]
        self.settle("size", ",".join(str(2 * half + 1) for half in halves))
        return halves

    def order(self, *, resolved: bool) -> int:
        """Of the quadrature over a pixel. Where samples lose nothing, 0: the pixel's centre."""
        return int(self.choice("quadrature", ("0", "1", "2", "3"), "0" if resolved else "3"))


def model_name(text: str) -> str:
    return text.partition(":")[0].strip().lower()
