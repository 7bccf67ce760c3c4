"""Trying the alternatives to the user's own choice, for as long as there is time and room."""

from collections.abc import Sequence

from tilerestore.errors import InputError, TileError, collect_warnings
from tilerestore.preview.exhibit import MOST_PIXELS, OWN_PICTURES, Exhibit
from tilerestore.preview.pace import Clock, in_order
from tilerestore.preview.trials import Bench, Fit, Trial, fit_variant
from tilerestore.preview.variants import Variant
from tilerestore.runtime.executors import Executor

ITERATIVE_SECONDS = 1e-6
"""For each pixel: a guess, until the method has been timed."""
LEAST_ALLOWANCE = 0.4
"""For the alternatives, as a share of the time that the user's own choice took."""
GRACE = 0.25
"""The share of the time by which an alternative that is begun may run over."""
FREE_FIT, FREE_SPOT = 0.3, 0.05
"""Seconds of work that is done even when the time is up."""
LEAST_ALTERNATIVES = 3
"""However large their pictures."""
NO_ROOM = "to keep the page small"
NO_TIME = "to keep the preview quick"


class Comparison:
    """Every alternative gets the first spot before any gets a second."""

    def __init__(self, bench: Bench, exhibit: Exhibit, own: Trial, clock: Clock) -> None:
        self._bench, self._exhibit, self._clock = bench, exhibit, clock
        room = MOST_PIXELS // exhibit.pixels - OWN_PICTURES * len(exhibit.spots)
        self._room = max(room, LEAST_ALTERNATIVES)
        self._promised: Sequence[Variant] = ()
        self._timed = {own.variant.method: own}
        clock.allowed = max(clock.allowed, clock.spent * (1 + LEAST_ALLOWANCE))
        self._grace = GRACE * clock.allowed

    def run(self, variants: Sequence[Variant], executor: Executor) -> list[Trial | str]:
        """For each variant its trial, or why there is none. The first is made whatever the time."""
        self._promised = variants[:1]
        outcomes = in_order(executor, self._attempt, variants)
        trials = [outcome for outcome in outcomes if isinstance(outcome, Trial)]
        for done in range(1, len(self._exhibit.spots)):
            trials = [trial for trial in trials if len(trial.pictures) == done]
            in_order(executor, self._add_spot, trials[: max(self._room, 0)])
        return outcomes

    def _attempt(self, variant: Variant) -> Trial | str:
        if self._room <= 0:
            return NO_ROOM
        try:
            trial = self._fit(variant)
        except InputError as error:
            return _failure(error)
        if trial is None:
            return NO_TIME
        if reason := self._add_spot(trial):
            return reason
        self._timed[variant.method] = trial
        return trial

    def _fit(self, variant: Variant) -> Trial | None:
        bench, promised = self._bench, variant in self._promised
        like = self._timed.get(variant.method)
        is_free = like is not None and sum(fit.seconds for fit in like.fits) < FREE_FIT
        if self._clock.left <= 0 and not (promised or is_free):
            return None
        fits: list[Fit] = []
        for layer, sample in zip(bench.layers, bench.samples, strict=True):
            still = fits[-1].seconds * (len(bench.layers) - len(fits)) if fits else 0
            if still > max(self._clock.left + self._grace, FREE_FIT) and not promised:
                return None
            fits.append(fit_variant(variant, sample, bench.prepared.requests[layer.channel]))
        return bench.planned(variant, fits)

    def _add_spot(self, trial: Trial) -> str | None:
        """Restore the trial's next spot, or say why not."""
        windows = self._exhibit.windows(self._exhibit.spots[len(trial.pictures)])
        timed = self._timed.get(trial.variant.method, trial).windows.seconds_per_pixel
        guess = 0 if all(f.restorer.finite_reach for f in trial.fits) else ITERATIVE_SECONDS
        expected = max(timed.values(), default=guess) * sum(map(trial.windows.work, windows))
        grace = 0 if trial.pictures else self._grace
        is_owed = not trial.pictures and trial.variant in self._promised
        if expected > max(self._clock.left + grace, FREE_SPOT) and not is_owed:
            return NO_TIME
        self._room -= 1
        try:
            with collect_warnings():
                trial.pictures.append([trial.windows.read(window) for window in windows])
        except (InputError, TileError) as error:
            return _failure(error)
        return None


def _failure(error: Exception) -> str:
    return f"because it failed ({str(error).rstrip('.')})"
