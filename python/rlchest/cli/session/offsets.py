"""What ``gr-rlchest rx`` says about where in the band its frames were."""

from rlchest.links.link import Link

_WORTH_A_NOTE = 0.05  # of the symbol rate
_MAX_SIGNALS = 16


class Offsets:
    """The mean carrier offset of each signal. Frames less than half a symbol rate apart count as one signal."""

    def __init__(self, link: Link) -> None:
        self._width = link.symbol_rate
        self._signals: list[tuple[float, int]] = []  # in Hz, and the frames

    def add(self, hertz: float) -> None:
        for n, (mean, frames) in enumerate(self._signals):
            if abs(hertz - mean) < self._width / 2:
                self._signals[n] = mean + (hertz - mean) / (frames + 1), frames + 1
                return
        if len(self._signals) < _MAX_SIGNALS:
            self._signals.append((hertz, 1))

    @property
    def chosen(self) -> float | None:
        """That of the signal at the centre, or else of the first that was received."""
        means = [mean for mean, _ in self._signals]
        return round(min(means, key=lambda mean: abs(mean) > self._width / 2), 1) if means else None

    def notes(self) -> list[str]:
        """For a run that searched the band."""
        places = [round(mean, -2) + 0.0 for mean, _ in self._signals]
        if len(places) > 1:
            listed = ", ".join(f"{each:.0f}" for each in sorted(places))
            return [f"there are signals at {listed} Hz from the centre; --offset picks one"]
        return [
            f"the signal is {abs(each) / 1e3:g} kHz {'above' if each > 0 else 'below'} the centre; "
            f"--offset={each:.0f} skips the search for it"
            for each in places
            if abs(each) > _WORTH_A_NOTE * self._width
        ]
