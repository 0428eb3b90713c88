"""A table with a row for each parameter as one with a column for each.

Monitoring portals put ozone and nitrogen dioxide in one column of values, and say in another which
is which. That column is known by its name, or by telling apart the rows of one place and time.
"""

import pandas as pd

from xsrpde.labelled.tables.cells import as_text, key_of, words_of
from xsrpde.labelled.tables.date_parts import holds_dates
from xsrpde.labelled.tables.roles import Roles
from xsrpde.limits import MAX_TABLE_CELLS
from xsrpde.messages import listing, warn

_PARAMETER_WORDS = {
    *("parameter", "param", "variable", "element", "pollutant", "analyte", "determinand"),
    *("characteristic", "substance", "compound", "constituent", "measurand", "datatype"),
}
_VALUE_WORDS = {"value", "val", "result", "measurement", "reading", "concentration", "conc", "wert"}
_UNIT_WORDS = {"unit", "units", "uom", "einheit"}
_EXPLAINED = 0.5  # of the values' variance, above which the labels look like different quantities


def split_parameters(
    frame: pd.DataFrame, roles: Roles
) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """The frame with a column for each parameter, if it has any, and those columns' attributes."""
    others = frame.columns.drop(roles.names)
    numeric = [name for name in others if frame[name].dtype.kind in "iuf"]
    labels = [name for name in others if _may_be_parameters(frame[name])]
    if not labels or not numeric:
        return frame, {}

    keys = list(roles.place) if roles.station is None else [roles.station]
    if roles.time is not None:
        keys.append(roles.time)
    visit = frame.groupby(keys, sort=False, dropna=False).ngroup()
    label = _label_column(frame, labels, numeric, visit)
    if label is None:
        return frame, {}

    numeric = [name for name in numeric if name != label and not _says(name, _PARAMETER_WORDS)]
    called_value = [name for name in numeric if _is_called_value(name)]
    values = called_value or [name for name in numeric if _varies(frame[name], visit)]
    if not values:
        return frame, {}
    # With no station's name to say so, the rows may be observations with a covariate.
    has_several_units = any(frame[name].nunique() > 1 for name in others if _is_unit(name))
    is_certain = _says(label, _PARAMETER_WORDS) or (called_value and has_several_units)
    if roles.station is None and not is_certain:
        if len(values) == 1:
            _warn_if_unlike(frame, label, values[0])
        return frame, {}
    if roles.station is not None and _moves(frame, roles, visit):
        return frame, {}  # which is the fault to report
    return _spread(frame, roles, label, values, visit)


def _says(name: object, words: set[str]) -> bool:
    return bool(words.intersection(words_of(name)))


def _is_unit(name: object) -> bool:
    return _says(name, _UNIT_WORDS)


def _is_called_value(name: str) -> bool:
    """As "value" and "Sample Measurement" are, and "house_value" or "p_value" are not."""
    qualifiers = {"sample", "measure", "measured", "data", "obs", "observed", "numeric", "va"}
    words = set(words_of(name)) - qualifiers
    return bool(words) and words <= _VALUE_WORDS


def _may_be_parameters(column: pd.Series) -> bool:
    """Labels that several rows share. Numbers count only under a telling name."""
    is_named = _says(column.name, _PARAMETER_WORDS)
    if _is_unit(column.name) or not (is_named or column.dtype.kind == "O"):
        return False
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        return False
    most = len(column) if is_named else len(column) / 2
    return bool(column.notna().all() and 1 < column.nunique() <= most and not holds_dates(column))


def _label_column(
    frame: pd.DataFrame, labels: list[str], numeric: list[str], visit: pd.Series
) -> str | None:
    # A parameter's name makes a better name for a variable than its code does.
    labels = sorted(labels, key=lambda name: name in numeric)
    named = [name for name in labels if _says(name, _PARAMETER_WORDS)]
    has_value = any(_is_called_value(name) for name in numeric)
    if named and has_value and named[0] not in numeric:
        return named[0]
    if visit.duplicated(keep=False).mean() < 0.5:  # a few rows that were entered twice
        return None
    for name in [*named, *labels]:
        if not pd.concat([visit, frame[name]], axis=1).duplicated().any():
            return name
    return None


def _varies(column: pd.Series, groups: pd.Series) -> bool:
    return bool((column.groupby(groups).nunique() > 1).any())


def _moves(frame: pd.DataFrame, roles: Roles, visit: pd.Series) -> bool:
    return any(_varies(frame[name], visit) for name in roles.place)


def _warn_if_unlike(frame: pd.DataFrame, label: str, name: str) -> None:
    """A column that is just called "value" does not claim to be one quantity."""
    value = frame[name]
    means = value.groupby(frame[label], observed=True).transform("mean")
    if _is_called_value(name) or means.var() > _EXPLAINED * value.var():
        levels = frame[label].unique()
        warn(
            f"Each place has a row for each {label!r} ({listing(levels, 4)}), all in {name!r}. "
            f"If they are different quantities, rename {label!r} to 'parameter' to get a variable "
            "for each."
        )


def _spread(
    frame: pd.DataFrame, roles: Roles, label: str, values: list[str], visit: pd.Series
) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """One row for each visit. A parameter that a visit has twice starts a row of its own."""
    levels = frame[label].map(as_text).astype(object)
    replicate = levels.groupby([visit, levels]).cumcount()
    row = levels.groupby([visit, replicate], sort=False).ngroup()

    others = frame.columns.drop([*roles.names, label])
    unit = next((name for name in others if _is_unit(name)), None)
    own = [name for name in others if name in values or name == unit or _varies(frame[name], row)]
    # What only describes the parameter, such as its code, is said once.
    described = [name for name in own if name not in values and not _varies(frame[name], levels)]
    spread = [name for name in own if name not in described]
    if unit in spread:
        _refuse_mixed_units(frame[unit], levels)
    if (row.max() + 1) * levels.nunique() * len(spread) > MAX_TABLE_CELLS:
        raise ValueError(
            f"A variable for each of the {levels.nunique():,} values of {label!r} is over the "
            f"limit of {MAX_TABLE_CELLS:,} cells. Select the rows that you need first."
        )

    shared = frame.drop(columns=[label, *own]).groupby(row).first()
    variables = {}
    attrs = {}
    for level, rows in frame.groupby(levels, sort=False):
        for name in spread:
            is_main = values == [name]
            new_name = level if is_main and level not in shared else f"{level}_{name}"
            variables[new_name] = rows[name].set_axis(row[rows.index]).reindex(shared.index)
            if name in values:
                attrs[new_name] = _description(rows[described], unit)
    wide = pd.concat([shared, pd.DataFrame(variables)], axis=1)
    return wide.set_axis(frame.index[~row.duplicated()]), attrs


def _description(rows: pd.DataFrame, unit: str | None) -> dict[str, str]:
    said = rows.bfill().iloc[0].dropna()
    return {"units" if name == unit else key_of(name): as_text(said[name]) for name in said.index}


def _refuse_mixed_units(units: pd.Series, levels: pd.Series) -> None:
    for level, own in units.dropna().groupby(levels):
        if own.nunique() > 1:
            raise ValueError(
                f"The parameter {level!r} has more than one {units.name!r}: "
                f"{listing(own.unique())}. Convert its values to one of them."
            )
