"""The keyword arguments of `fit`, and which of them each model takes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from xsrpde.labelled.domain import DomainOptions
from xsrpde.messages import suggestion
from xsrpde.options import PDE
from xsrpde.workflows.prepare import Inputs


@dataclass(frozen=True)
class FitOptions:
    domain: Any = None
    resolution: float | None = None
    buffer: float = 0
    model: Any = None
    smoothing: Any = "auto"
    pool_smoothing: bool = False
    operator: PDE | None = None
    family: str = "gaussian"
    weights: Any = None
    offset: Any = None
    trials: Any = None
    rasters: Mapping[str, Any] | None = None
    x: Any = None
    y: Any = None
    crs: Any = None
    outside: str = "warn"
    rng: Any = None
    progress: bool | None = None

    @classmethod
    def read(cls, options: Mapping[str, Any], also: Iterable[str] = ()) -> "FitOptions":
        """`also` are the calling verb's own arguments, which a misspelt name may have meant."""
        known = [item.name for item in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"{unknown[0]!r} is not an argument. {suggestion(unknown[0], [*known, *also])}")
        return cls(**options)

    @property
    def inputs(self) -> Inputs:
        area = DomainOptions(self.domain, self.resolution, self.buffer, self.outside)
        return Inputs(
            area,
            self.rasters,
            {"weights": self.weights, "offset": self.offset, "trials": self.trials},
            self.x,
            self.y,
            self.crs,
        )

    def refuse(self, names: Iterable[str], model: str) -> None:
        """An argument that would be ignored is an error."""
        for item in fields(self):
            value = getattr(self, item.name)
            default = value is item.default or (isinstance(value, str | int | float) and value == item.default)
            if item.name in names and not default:
                raise ValueError(f"{item.name}= does not apply to {model}. Leave it out.")
