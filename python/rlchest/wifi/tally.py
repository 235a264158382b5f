"""Counts what became of a stream's packets, in constant memory."""

from collections import Counter

from rlchest.wifi.report import BAD_HEADER, CUT, DECODED, FAILED, FAULT, PacketReport


class Tally:
    def __init__(self) -> None:
        self.packets = self.frames = self.from_pilots = self.shed = 0
        self.outcomes = Counter({DECODED: 0, FAILED: 0, BAD_HEADER: 0})  # of packets
        self.rates: Counter[str] = Counter()  # of frames
        self.clearest_failure: PacketReport | None = None  # of the packets that were tried and gave no frame
        self._snr_sum = 0.0

    def add(self, report: PacketReport) -> None:
        self.packets, self.shed = self.packets + 1, self.shed + report.shed
        self.outcomes[report.outcome] += 1
        if report.frames:
            self.frames, self.from_pilots = self.frames + len(report.frames), self.from_pilots + report.from_pilots
            self.rates[str(report.rate)] += len(report.frames)
            self._snr_sum += report.snr_db
        elif report.outcome == FAILED and not (self.clearest_failure and self.clearest_failure.snr_db > report.snr_db):
            self.clearest_failure = report

    @property
    def snr_db(self) -> float | None:
        """The mean over the packets that were decoded."""
        return self._snr_sum / self.outcomes[DECODED] if self.frames else None

    @property
    def unsupported(self) -> dict[str, int]:
        """The packets of formats that are not decoded, by name."""
        others = DECODED, FAILED, CUT, BAD_HEADER, FAULT
        return {name: count for name, count in self.outcomes.items() if name not in others}
