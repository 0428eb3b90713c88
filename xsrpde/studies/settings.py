"""The choices that a fit was made with, which its result stores as JSON.

Each model has a subclass. A field's name is its key in the stored attribute `xsrpde_model`, so it
never changes, and a new field needs a default for the files that lack it.
"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

from xsrpde.regression.families import GAUSSIAN
from xsrpde.regression.smoothing import Smoothing


@dataclass(frozen=True, kw_only=True)
class Settings:
    kind: ClassVar[str]

    #: The criterion that chooses λ, or the values that were given.
    smoothing: Smoothing = "reml"

    @classmethod
    def read(cls, description: Mapping[str, Any]) -> Self:
        """From a result's description of itself. JSON has turned each tuple into a list."""
        stored = {}
        for name in description.keys() & {item.name for item in fields(cls)}:
            value = description[name]
            stored[name] = tuple(value) if isinstance(value, list) else value
        return cls(**stored)

    def described(self) -> dict[str, Any]:
        """What `read` reads."""
        stored = asdict(self)
        smoothing = stored.pop("smoothing")
        return {"kind": self.kind, **stored, "smoothing": smoothing}


@dataclass(frozen=True, kw_only=True)
class FieldSettings(Settings):
    """Of an ordinary fit. The other models that have a mesh add to these."""

    kind = "field"
    #: Whether the model has `operator="auto"` and `transform=`.
    takes_auto: ClassVar[bool] = True

    #: Whether the domain was made from the data, because none was given.
    default_domain: bool = False
    #: The operator's coefficients that each slice estimates for itself.
    estimate: tuple[str, ...] = ()
    family: str = GAUSSIAN.name
    #: The offset's name, if it is a variable of the data.
    offset: str | None = None
    #: The dimensions of the slices along which each covariate, and the offset, varied when they
    #: were fitted. Selecting a slice from the fit would hide them.
    varies: Mapping[str, list[Hashable]] = field(default_factory=dict)
    pool_smoothing: bool = False
    #: As the user asked for it. The fit's variables say what each slice got.
    transform: str | None = None

    @property
    def is_auto(self) -> bool:
        """Whether the operator is "auto"."""
        return "roughness" in self.estimate

    def described(self) -> dict[str, Any]:
        # The keys keep their order, because xarray compares the attributes of fits as text.
        stored = asdict(self)
        shared = {item.name: stored.pop(item.name) for item in fields(FieldSettings)}
        del shared["varies"]  # it is written from the study's own variables
        for name in ("pool_smoothing", "transform"):  # written only where they are used
            if not shared[name]:
                del shared[name]
        default_domain = shared.pop("default_domain")
        return {"default_domain": default_domain, **stored, "kind": self.kind, **shared}
