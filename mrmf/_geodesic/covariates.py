"""Read covariates, refuse those that cannot have a slope, and standardise the rest."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from .._base.labels import Names, axis_labels, is_missing, positions
from .._base.linalg import ROUNDING
from .._base.messages import listing, named

_EPOCH, _DAY = np.datetime64(0, "us"), np.timedelta64(86_400_000_000, "us")
# A covariate repeats the others if they explain all but this share of its standard deviation. One
# temperature in two units differs from itself by nearly so much, once it is in single precision.
_REPEATED = 1e-5


class Covariates(NamedTuple):
    """A table with a column for each covariate. Dates are days since 1970."""

    values: np.ndarray
    names: Names | None
    are_dates: tuple[bool, ...]

    def title(self, column: int) -> str:
        """What a message calls a covariate."""
        if self.names:
            return f"x[{self.names[column]!r}]"
        return f"x[:, {column}]" if len(self.are_dates) > 1 else "x"


class Standardisation(NamedTuple):
    """The affine map that gives the covariates the mean 0 and the identity for their covariance.

    The fit sees only the result, so it does not depend on a covariate's units or origin.
    """

    centre: np.ndarray
    whitener: np.ndarray
    names: Names | None
    are_dates: tuple[bool, ...]

    def apply(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) @ self.whitener

    def read(self, x: Any) -> np.ndarray:
        """The standardised rows of new covariates, whose columns are matched by their names."""
        count = len(self.centre)
        if not count:
            return np.empty((1 if x is None or not np.ndim(x) else len(x), 0))
        columns, names = _columns(x, is_one_row=count > 1)
        if names and self.names:
            places = positions(names, self.names)
            if missing := [self.names[j] for j in np.flatnonzero(places < 0)]:
                raise ValueError(
                    f"x lacks the {named('covariate', missing)}: it has {listing(names)}. Use the "
                    "names that were fitted, or pass a plain array."
                )
            columns, names = [columns[place] for place in places], self.names
        if len(columns) != count:
            raise ValueError(
                f"x has {len(columns)} columns, but {count} were fitted. Give it a row for each "
                "prediction, and a column for each covariate."
            )
        covariates = _table(columns, names)
        for j, is_date in enumerate(self.are_dates):
            if covariates.are_dates[j] != is_date:
                kind = "dates" if is_date else "numbers"
                raise ValueError(f"{covariates.title(j)} must hold {kind}, as it did in the fit.")
        return self.apply(covariates.values)


def read_covariates(x: Any) -> Covariates:
    """The columns of a vector, an array, a Series, a data frame or a dict, as numbers."""
    return _table(*_columns(x, is_one_row=False))


def as_dates(days: np.ndarray) -> np.ndarray:
    """The dates that so many days since 1970 stand for."""
    return _EPOCH + days * _DAY


def standardise(covariates: Covariates) -> Standardisation:
    """The standardisation of covariates that have passed `check_slopes_exist`."""
    values = covariates.values
    centre, ranges = values.mean(axis=0), np.ptp(values, axis=0)
    factor = np.linalg.qr((values - centre) / ranges, mode="r") / np.sqrt(len(values))
    whitener = np.linalg.inv(factor * np.sign(factor.diagonal())[:, None]) / ranges[:, None]
    return Standardisation(centre, whitener, covariates.names, covariates.are_dates)


def check_slopes_exist(covariates: Covariates, count: int) -> None:
    """Refuse covariates whose first `count` rows, those of `hi`, do not determine every slope."""
    values = covariates.values[:count]
    p = values.shape[1]
    if count <= p:
        raise ValueError(
            f"hi has too few matrices: {count}, where an intercept and {p} slope{'s' * (p > 1)} "
            f"need at least {p + 1}. Use more matrices, or fewer covariates; x=None fits the mean."
        )
    where = f" in the {count} rows that have a matrix in hi" * (count < len(covariates.values))
    for j, column in enumerate(values.T):
        if np.ptp(column) <= ROUNDING * np.abs(column).max():
            raise ValueError(
                f"{covariates.title(j)} is constant{where}, so it has no slope. Leave it out, or "
                "add rows in which it differs. The intercept needs no column of ones."
            )

    scaled = (values - values.mean(axis=0)) / np.ptp(values, axis=0)
    factor = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0))[1]
    for j in range(1, p):
        if abs(factor[j, j]) < _REPEATED:
            shares = np.linalg.solve(factor[:j, :j], factor[:j, j])
            others = [covariates.title(k) for k in range(j) if abs(shares[k]) > _REPEATED]
            raise ValueError(
                f"{covariates.title(j)} repeats {' and '.join(others)}{where}: they are collinear, "
                "so their slopes cannot be told apart. Leave one of them out."
            )


def _columns(x: Any, is_one_row: bool) -> tuple[list[Any], Names | None]:
    """The columns of x, and their names if it has any. A vector is a column, or else one row."""
    if isinstance(x, Mapping):
        return [np.atleast_1d(column) for column in x.values()], tuple(x)
    labels = axis_labels(x)[1]
    if len(set(labels)) < len(labels) and np.ndim(x) == 2:
        twice = {label for label in labels if labels.count(label) > 1}
        raise ValueError(f"x has the repeated {named('column', twice)}. Keep one of each.")
    if isinstance(frame := nw.from_native(x, eager_only=True, pass_through=True), nw.DataFrame):
        return [column.to_numpy() for column in frame.iter_columns()], labels

    try:
        array = np.atleast_1d(np.asanyarray(x))
    except ValueError as error:
        raise ValueError("x is ragged: its rows must all have one length.") from error
    if array.ndim > 2:
        raise ValueError(
            f"x has shape {array.shape}, but must be (rows,) or (rows, covariates). The matrices "
            "come second, as in geodesic_regression(x, hi)."
        )
    if array.ndim == 2 or is_one_row:
        return list(np.atleast_2d(array).T), labels or None
    name = getattr(x, "name", None)
    return [array], None if name in (None, "") else (name,)


def _table(columns: list[Any], names: Names | None) -> Covariates:
    if len({np.shape(column) for column in columns}) != 1 or np.ndim(columns[0]) != 1:
        raise ValueError(
            "x must have at least one column, and all of one length. For no covariate, use x=None."
        )
    table = Covariates(np.empty((len(columns[0]), len(columns))), names, (False,) * len(columns))
    are_dates = []
    for j, column in enumerate(columns):
        table.values[:, j], is_date = _numbers(column, table.title(j))
        are_dates.append(is_date)
        if missing := np.flatnonzero(~np.isfinite(table.values[:, j])).tolist():
            raise ValueError(
                f"{table.title(j)} is NaN, missing or infinite in {named('row', missing)}. Fill "
                "those in, or drop them from x and from the matrices."
            )
    return table._replace(are_dates=tuple(are_dates))


def _numbers(column: np.ndarray, title: str) -> tuple[np.ndarray, bool]:
    """A column as floats, with time in days, and whether it holds dates."""
    is_masked = np.ma.getmaskarray(column)
    column = np.asarray(column)
    if column.dtype == object:
        is_masked = is_masked | [is_missing(entry) for entry in column]
        column = np.array([_numpy_time(entry) for entry in column[~is_masked]])
    else:
        column = column[~is_masked]

    numbers = np.full(len(is_masked), np.nan)
    if column.dtype.kind == "M":
        numbers[~is_masked] = (column - _EPOCH) / _DAY
    elif column.dtype.kind == "m":
        if np.datetime_data(column.dtype)[0] in ("M", "Y"):
            raise ValueError(
                f"{title} is in months or years, which have no fixed number of days. Pass it as "
                "plain numbers, as .astype(int) gives them."
            )
        numbers[~is_masked] = column / _DAY
    elif column.dtype.kind in "biuf":
        numbers[~is_masked] = column
    else:
        kind = "text" if column.dtype.kind in "SUT" else "something else"
        raise ValueError(
            f"{title} must hold real numbers or dates, but holds {kind}, such as "
            f"{listing(column[:2].tolist())}. Parse any dates, and turn categories into columns of "
            "0 and 1, as pandas.get_dummies(x, drop_first=True) does."
        )
    return numbers, column.dtype.kind == "M"


def _numpy_time(entry: Any) -> Any:
    """NumPy's form of a date, a period of pandas or a duration. Anything else is unchanged."""
    entry = getattr(entry, "start_time", entry)
    if isinstance(entry, datetime.datetime) and entry.tzinfo:
        entry = entry.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    if isinstance(entry, datetime.date):
        return np.datetime64(entry, "us")
    return np.timedelta64(entry) if isinstance(entry, datetime.timedelta) else entry
