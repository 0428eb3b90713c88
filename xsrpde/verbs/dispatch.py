"""Finding the model that a call or a result names, and running the verbs that are all its own."""

from collections.abc import Sequence
from typing import Any, cast

import xarray as xr

from xsrpde.aliases import Labelled, Terms
from xsrpde.fits.identity import check_one_model, recognised
from xsrpde.fits.long_names import described
from xsrpde.fits.maps import PredictOptions
from xsrpde.fits.model import Model
from xsrpde.fits.regions import AggregateOptions
from xsrpde.fits.simulation import SimulateOptions
from xsrpde.fits.storage import description_of, stamped
from xsrpde.fits.ugrid import read_mesh
from xsrpde.labelled.mesh import Mesh
from xsrpde.labelled.names import with_final_names
from xsrpde.messages import check_choice
from xsrpde.models.anomalies.model import AnomalyModel
from xsrpde.models.density.model import DensityModel
from xsrpde.models.field.model import FieldModel
from xsrpde.models.functional.model import FunctionalModel
from xsrpde.models.mixed.model import MixedModel
from xsrpde.models.space_time.model import SpaceTimeModel
from xsrpde.regression.families import FAMILIES
from xsrpde.studies.arguments import FitOptions

MODELS: dict[str, Model] = {
    model.kind: model
    for model in (
        FieldModel(),
        MixedModel(),
        AnomalyModel(),
        SpaceTimeModel(),
        FunctionalModel(),
        DensityModel(),
    )
}
_NOUNS = {
    **{kind: model.noun for kind, model in MODELS.items()},
    "compare": "a comparison",
    "test": "the result of a test",
    "select": "a selection",
    "aggregate": "the result of `aggregate`",
    "variogram": "a variogram",
    "cross_validate": "a cross-validation",
}


def model_asked_for(options: FitOptions) -> Model:
    """The model that `model=` names, after the checks that all of them share."""
    by_option = {model.option: model for model in MODELS.values() if model.option is not None}
    if type(options.model) not in by_option:
        *names, last = (option.__name__ for option in by_option if option is not type(None))
        raise TypeError(
            f"model must be None, or an xsrpde.{', '.join(names)} or {last}, not {options.model!r}."
        )
    check_choice("family", options.family, FAMILIES)
    if not FAMILIES[options.family].has_trials:
        options.refuse(["trials"], f"family={options.family!r}")
    if options.transform is not None:
        check_choice("transform", options.transform, ("auto", "log", "sqrt"))
    if FAMILIES[options.family].reweights:
        options.refuse(["transform"], f"family={options.family!r}, which has a link of its own")
    return by_option[type(options.model)]


def model_of(result: Labelled, verb: str) -> tuple[Model, xr.Dataset]:
    """The model that made a result, and the result; or an error if the verb does not apply."""
    dataset = checked(result, verb)
    return MODELS[_checked_kind(dataset, verb)], dataset


def checked(result: Labelled, verb: str) -> xr.Dataset:
    """Any result, if it is one and is of one model."""
    dataset = cast(xr.Dataset, recognised(result))
    check_one_model(dataset, description_of(dataset, verb))
    return dataset


def _checked_kind(result: Labelled, verb: str, other_kinds: Sequence[str] = ()) -> str:
    kind = description_of(result, verb)["kind"]
    kinds = [*(name for name, model in MODELS.items() if verb in model.verbs), *other_kinds]
    if kind not in kinds:
        others = ", ".join(_NOUNS[name] for name in kinds)
        raise ValueError(f"`{verb}` does not apply to {_NOUNS[kind]}. It works on {others}.")
    return kind


def restored(result: Labelled, verb: str) -> xr.Dataset:
    """Any result, with a user's sort or squeeze undone."""
    dataset = checked(result, verb)
    model = MODELS.get(description_of(dataset, verb)["kind"])
    return dataset if model is None else model.restore(dataset, verb)


def fit(data: Labelled, response: Any, covariates: Terms, options: FitOptions) -> xr.Dataset:
    model = model_asked_for(options)
    study = model.prepare(data, response, covariates, options)
    return model.fit(study, options)


def predict(result: Labelled, options: PredictOptions) -> xr.Dataset:
    model, dataset = model_of(result, "predict")
    return described(with_final_names(model.predict(dataset, options)))


def aggregate(result: Labelled, options: AggregateOptions) -> xr.Dataset:
    model, dataset = model_of(result, "aggregate")
    totals = with_final_names(model.aggregate(dataset, options))
    return stamped(totals, {"kind": "aggregate", "how": options.how or "mean"})


def simulate(result: Labelled, options: SimulateOptions) -> xr.Dataset:
    model, dataset = model_of(result, "simulate")
    return described(with_final_names(model.simulate(dataset, options)))


def leave_one_out(result: Labelled, progress: bool | None) -> xr.Dataset:
    model, dataset = model_of(result, "leave_one_out")
    return described(model.leave_one_out(dataset, progress))


def mesh(result: Labelled) -> Mesh:
    result = recognised(result)
    _checked_kind(result, "mesh", ["compare"])
    return read_mesh(cast(xr.Dataset, result))
