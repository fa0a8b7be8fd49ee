"""rounds.json: how the map's error fell as `ppgasp simulate` added runs."""

from .base import Result


class Round(Result):
    runs: int
    error: float | None
    """The largest estimated error of any map. None while no map shows a hazard."""

    def __str__(self) -> str:
        return f"{self.runs} runs: " + (
            "no hazard to judge by" if self.error is None else f"map error {self.error:.2g}"
        )


class Rounds(Result):
    hazard: str
    """The digest of the settings that the errors are for."""
    rounds: list[Round]
