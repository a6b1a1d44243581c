"""Views: the forms in which a scikit-learn estimator may get the covariates.

A plain estimator wants the encoded array, while a pipeline that picks columns by name wants the user's own frame.
`views` lists the forms to try, and `adapt` changes a clone so that its settings keep their meaning on one of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.preprocessing import FunctionTransformer

from torchss.data.covariates import Covariate
from torchss.data.inputs import Inputs, as_frame, covariates_of, encode, value_names, without
from torchss.learners.scikit import inspection
from torchss.learners.scikit.constraints import Columns, has_column_settings, move_settings
from torchss.learners.scikit.inspection import models, settings
from torchss.learners.scikit.pipelines import EncodingPipeline, carry


@dataclass(frozen=True)
class View:
    """One form of the covariates. Calling it turns inputs into that form.

    `form` is one of:

    - "array": the encoded columns, without names;
    - "encoded": the encoded columns, with names;
    - "decoded": the user's columns, with their categories and blanks;
    - "filled": the user's columns, with medians in their blanks;
    - "numbers": the user's columns, with indicators in place of categories.
    """

    form: str
    added: Sequence[str] = ()  # covariates that the library put after the user's
    center: np.ndarray | None = None  # of their features, which pass by the user's scaler
    scale: np.ndarray | None = None
    categories: Sequence[str] = ()  # numbers that the user called categories
    as_text: Sequence[str] = ()  # CatBoost's categories, which can be neither blank nor floats

    def __setstate__(self, state: dict[str, object]) -> None:
        """A user's pickled learner may hold a view from a release that gave no column as text."""
        vars(self).update({"as_text": ()} | state)

    @property
    def n_added(self) -> int:
        return 0 if self.center is None else len(self.center)

    def users_part(self, inputs: Inputs) -> Inputs:
        """The inputs without the covariates that the library added."""
        return replace(without(inputs, self.added), raw=inputs.raw) if self.added else inputs

    def __call__(self, inputs: Inputs) -> Any:
        if self.form == "array":
            return inputs.x
        known = self.users_part(inputs)
        if self.form == "encoded":
            frame = pd.DataFrame(known.x, columns=known.names)
        else:
            frame = as_frame(known, categories=self.form != "numbers", blanks=self.form != "filled")
            frame = frame.astype(dict.fromkeys(self.categories, "category"))
            for name in self.as_text:
                frame[name] = pd.Series([str(cell) for cell in frame[name]], dtype=object)
        if self.n_added:
            added = (inputs.x[:, -self.n_added :] - self.center) / self.scale
            frame = pd.concat([frame, pd.DataFrame(added, columns=inputs.names[-self.n_added :])], axis=1)
        return frame


def views(estimator: Any, inputs: Inputs, added: Sequence[str]) -> list[View]:
    """The forms to try, in order. A later one serves only if the estimator fails on those before it."""
    if not inspection.picks_or_encodes(estimator):
        if inspection.imputes(estimator):
            return [View("decoded"), View("numbers"), View("array")]
        if inspection.runs_users_code(estimator):
            return [View("array"), View("decoded")]
        return [View("array")]
    view = View("decoded")
    n_added = sum(len(entry.features) for entry in covariates_of(inputs) if entry.name in added)
    if n_added:
        block = inputs.x[:, -n_added:]
        view = View("decoded", list(added), block.mean(0), np.where(np.ptp(block, 0) > 0, block.std(0), 1))
    filled = replace(view, form="filled")
    encoded = replace(view, form="encoded")
    readers = list(inspection.first_readers(estimator))
    if inspection.text_columns(estimator) or any(map(inspection.names_categories, readers)):
        return [view, filled]
    if not inspection.selectors(estimator):
        return [view, filled, View("array")]
    decoded = view(inputs[:1])
    if inspection.matches_only_encoded(estimator, decoded, encoded(inputs[:1])):
        return [encoded]
    by_position = any(
        inspection.positions(columns, decoded.shape[1] - n_added) is not None
        for selector in inspection.selectors(estimator)
        for _, _, columns in selector.transformers
    )
    return [view, filled, encoded] if by_position else [view, encoded, filled]


def adapt(estimator: Any, view: View, inputs: Inputs, order: Sequence[str] | None) -> View:
    """Change a copy of the user's estimator in place, so that it means on this view what the user meant.

    `order` names the user's covariates, if they are known.
    """
    known = view.users_part(inputs[:1])
    if view.n_added:
        for model in list(models(estimator)):
            carry(model, view.n_added)
            mask = settings(model).get("categorical_features")
            if mask is not None and np.asarray(mask).dtype == bool:
                model.set_params(categorical_features=list(mask) + [False] * view.n_added)
    if view.form == "encoded":
        _move_positions(estimator, covariates_of(known))
    elif view.form in ("decoded", "filled"):
        view = replace(view, categories=_take_lightgbm_categories(estimator, as_frame(known).columns))
        _encode_for_plain_members(estimator, covariates_of(known), view.n_added)
    if has_column_settings(estimator):
        view = _move_column_settings(estimator, view, inputs[:1], order)
    return view


def _move_column_settings(estimator: Any, view: View, inputs: Inputs, order: Sequence[str] | None) -> View:
    """Rewrite constraints and the like for this view, and give CatBoost its categories as text."""
    covariates = covariates_of(inputs)
    if order is None:
        order = [entry.name for entry in covariates]
    shown = view(inputs)
    columns = Columns.of(covariates, order, view.form, shown.shape[1])
    move_settings(estimator, columns, Columns.of(covariates, order, "array", inputs.x.shape[1]))
    if view.form not in ("decoded", "filled"):
        return view
    readers = inspection.first_readers(estimator)
    chosen = {column for model in readers for column in settings(model).get("cat_features") or ()}
    return replace(view, as_text=list(shown.columns[sorted(chosen)]))


def _move_positions(estimator: Any, covariates: Sequence[Covariate]) -> None:
    """A position counts the user's columns, so among encoded ones it stands for that column's features."""
    spans: list[list[int]] = []  # for each of the user's columns, its encoded ones
    for entry in covariates:
        features = [entry.start + j for j in range(len(entry.features))]
        if entry.levels is None:
            spans.extend([feature] for feature in features[: len(value_names(entry))])
        else:
            spans.append(features)
    n_encoded = sum(len(entry.features) for entry in covariates)
    for selector in inspection.first_readers(estimator):
        moved = []
        for name, step, columns in settings(selector).get("transformers", []):
            picked = inspection.positions(columns, len(spans))
            if picked is not None:
                moved.append((name, step, [feature for column in picked for feature in spans[column]]))
            elif inspection.positions(columns, n_encoded) is None:
                moved.append((name, step, columns))
            else:  # a position past the user's columns shows that all were written for the encoded ones
                moved = []
                break
        if moved:
            selector.transformers = moved


def _take_lightgbm_categories(estimator: Any, columns: pd.Index) -> list[str]:
    """LightGBM reads categories from a frame's types, and ignores the names given to its constructor."""
    names = []
    for model in inspection.first_readers(estimator):
        chosen = settings(model).get("categorical_feature")
        if chosen is not None:
            if isinstance(chosen, str):
                chosen = [] if chosen == "auto" else chosen.removeprefix("name:").split(",")
            names += [key if key in columns else columns[int(key)] for key in chosen]
            kept = {key: value for key, value in settings(model).items() if key != "categorical_feature"}
            model.__dict__ = vars(type(model)(**kept))  # set_params cannot take a setting away
    return names


def _encode_for_plain_members(model: Any, covariates: Sequence[Covariate], n_added: int) -> None:
    """In an ensemble, a member that does nothing about columns gets them encoded, as it would alone."""
    given = settings(model)
    if given.get("estimator") is not None or given.get("regressor") is not None:
        _encode_for_plain_members(given.get("estimator", given.get("regressor")), covariates, n_added)
    elif len(given.get("steps", [])) == 1:
        _encode_for_plain_members(given["steps"][0][1], covariates, n_added)
    elif given.get("estimators") and covariates:
        model.estimators = list(model.estimators)
        for index, (name, member) in enumerate(model.estimators):
            if inspection.picks_or_encodes(member) or inspection.runs_users_code(member):
                _encode_for_plain_members(member, covariates, n_added)
            elif hasattr(member, "fit") and not inspection.imputes(member):
                encoder = FunctionTransformer(partial(encode, covariates=covariates))
                wrapped = EncodingPipeline([("encode", encoder), ("model", member)])
                wrapped.n_added = n_added
                model.estimators[index] = name, wrapped
