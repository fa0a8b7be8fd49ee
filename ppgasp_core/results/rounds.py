"""rounds.json: how the map's error fell as `ppgasp simulate` added runs."""

from .base import Result


class Round(Result):
    runs: int
    estimate: float | None
    """The largest error of any map, by leave-one-out. None while no map shows a hazard."""
    error: float | None
    """The same, but falling no faster than 1/runs from the last round's estimate: a sudden drop is often luck."""

    @classmethod
    def after(cls, earlier: list["Round"], runs: int, estimate: float | None) -> "Round":
        least = (earlier[-1].estimate or 0) * earlier[-1].runs / runs if earlier else 0
        return cls(runs=runs, estimate=estimate, error=None if estimate is None else max(estimate, least))

    def __str__(self) -> str:
        return f"{self.runs} runs: " + (
            "no hazard to judge by" if self.error is None else f"map error {self.error:.2g}"
        )


class Rounds(Result):
    hazard: str
    """The digest of the settings that the errors are for."""
    rounds: list[Round]
