"""What all results share."""

from typing import Any

from pydantic import BaseModel, ConfigDict

Json = dict[str, Any]


class Result(BaseModel):
    model_config = ConfigDict(frozen=True)

    def to_json(self) -> Json:
        """A field that was never given is left out."""
        return self.model_dump(exclude_unset=True)
