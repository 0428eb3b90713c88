"""The field's space for a study."""

from xsrpde.parallel.tasks import Shared
from xsrpde.regression import anisotropy
from xsrpde.studies.study import Study


def field_space(study: Study) -> Shared:
    """The mesh travels, and is assembled once where the tasks run."""
    return Shared(anisotropy.starting_space, study.mesh._core, study.pde, study.settings.get("estimate", ()))


def shape_names(study: Study) -> list[str]:
    """The variables that hold each slice's own, estimated operator."""
    return [name for part in study.settings.get("estimate", ()) for name in anisotropy.OUTPUTS[part]]
