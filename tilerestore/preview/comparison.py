"""Trying the alternatives to the user's own choice, for as long as there is time and room."""

from collections.abc import Sequence

from tilerestore.errors import InputError, TileError, collect_warnings
from tilerestore.preview.selection import MAX_PIXELS, OWN_PICTURES, PageSelection
from tilerestore.preview.timing import TimeBudget, in_order
from tilerestore.preview.variant_runs import TimedFit, VariantPlanner, VariantRun, fit_variant
from tilerestore.preview.variants import Variant
from tilerestore.runtime.executors import Executor

ITERATIVE_SECONDS = 1e-6
"""Assumed seconds per pixel for an iterative method, until it has been timed."""
MIN_ALLOWANCE = 0.4
"""The alternatives get at least this share of the time that the user's own settings took."""
OVERRUN = 0.25
"""An alternative that has started may exceed the time budget by this share."""
QUICK_FIT, QUICK_PATCH = 0.3, 0.05
"""A fit or a patch that takes fewer seconds than this runs even when the time is up."""
MIN_ALTERNATIVES = 3
"""This many alternatives are allowed, however large their pictures are."""
NO_ROOM = "to keep the page small"
NO_TIME = "to keep the preview quick"


class VariantComparison:
    """Runs the alternatives. Each restores the first patch before any restores a second."""

    def __init__(
        self, planner: VariantPlanner, selection: PageSelection, own: VariantRun, clock: TimeBudget
    ) -> None:
        self._planner, self._selection, self._clock = planner, selection, clock
        room = MAX_PIXELS // selection.pixels - OWN_PICTURES * len(selection.spots)
        self._room = max(room, MIN_ALTERNATIVES)
        self._own = own
        self._required: Sequence[Variant] = ()
        self._timed = {own.variant.method: own}
        clock.allowed = max(clock.allowed, clock.spent * (1 + MIN_ALLOWANCE))
        self._overrun = OVERRUN * clock.allowed

    def run(self, variants: Sequence[Variant], executor: Executor) -> list[VariantRun | str]:
        """Return each variant's run, or the reason it was skipped. The first always runs."""
        self._required = variants[:1]
        outcomes = in_order(executor, self._attempt, variants)
        runs = [outcome for outcome in outcomes if isinstance(outcome, VariantRun)]
        for done in range(1, len(self._selection.spots)):
            runs = [run for run in runs if len(run.pictures) == done]
            in_order(executor, self._add_spot, runs[: max(self._room, 0)])
        return outcomes

    def _attempt(self, variant: Variant) -> VariantRun | str:
        if self._room <= 0:
            return NO_ROOM
        try:
            run = self._fit(variant)
        except InputError as error:
            return _failure(error)
        if run is None:
            return NO_TIME
        if reason := self._add_spot(run):
            return reason
        self._timed[variant.method] = run
        return run

    def _fit(self, variant: Variant) -> VariantRun | None:
        planner, required = self._planner, variant in self._required
        like = self._timed.get(variant.method)
        is_quick = like is not None and sum(fit.seconds for fit in like.fits) < QUICK_FIT
        if self._clock.left <= 0 and not (required or is_quick):
            return None
        fits: list[TimedFit] = []
        for layer, sample, own in zip(planner.layers, planner.samples, self._own.fits, strict=True):
            still = fits[-1].seconds * (len(planner.layers) - len(fits)) if fits else 0
            if still > max(self._clock.left + self._overrun, QUICK_FIT) and not required:
                return None
            request = planner.prepared.requests[layer.channel]
            fits.append(fit_variant(variant, sample, request, own.examined))
        return planner.planned(variant, fits)

    def _add_spot(self, run: VariantRun) -> str | None:
        """Restore the run's next patch. Return the reason if it is skipped."""
        windows = self._selection.windows(self._selection.spots[len(run.pictures)])
        timed = self._timed.get(run.variant.method, run).windows.seconds_per_pixel
        guess = 0 if all(f.restorer.finite_reach for f in run.fits) else ITERATIVE_SECONDS
        expected = max(timed.values(), default=guess) * sum(map(run.windows.work, windows))
        overrun = 0 if run.pictures else self._overrun
        is_required = not run.pictures and run.variant in self._required
        if expected > max(self._clock.left + overrun, QUICK_PATCH) and not is_required:
            return NO_TIME
        self._room -= 1
        try:
            with collect_warnings():
                run.pictures.append([run.windows.read(window) for window in windows])
        except (InputError, TileError) as error:
            return _failure(error)
        return None


def _failure(error: Exception) -> str:
    return f"because it failed ({str(error).rstrip('.')})"
