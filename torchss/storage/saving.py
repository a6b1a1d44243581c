"""Between a fit's working objects and its records."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

from torchss.data.study import Study
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.settings import Settings
from torchss.storage.archive import read_archive, write_archive
from torchss.storage.layouts import deep, models, networks, study
from torchss.storage.layouts.layout import Layout
from torchss.storage.records import Record, map_leaves

LAYOUTS = [*study.LAYOUTS, *models.LAYOUTS, *networks.LAYOUTS]
_BY_CLASS = {layout.cls: layout for layout in LAYOUTS + deep.layouts({})}


def write_fit(
    path: str | PathLike[str], study: Study, fits: Sequence[CrossFit], settings: Settings, allow_pickle: bool
) -> None:
    write_archive(path, to_records({"study": study, "fits": list(fits), "settings": settings}), allow_pickle)


def read_fit(
    path: str | PathLike[str], allow_pickle: bool, encoders: Mapping[str, Any]
) -> tuple[Study, list[CrossFit], Settings]:
    saved = read_archive(path, allow_pickle, partial(_from_records, layouts=LAYOUTS + deep.layouts(encoders)))
    return saved["study"], saved["fits"], saved["settings"]


def to_records(root: Any) -> Any:
    converted: dict[int, tuple[Any, Record]] = {}  # holds each object, so that its id is not reused

    def convert(value: Any) -> Any:
        layout = _BY_CLASS.get(type(value))
        if layout is not None and id(value) not in converted:
            converted[id(value)] = value, Record(layout.kind, map_leaves(layout.write(value), convert))
        return value if layout is None else converted[id(value)][1]

    return map_leaves(root, convert)


def _from_records(root: Any, layouts: Sequence[Layout]) -> Any:
    by_kind = {layout.kind: layout for layout in layouts}
    built: dict[Record, Any] = {}

    def build(value: Any) -> Any:
        if not isinstance(value, Record):
            return value
        if value not in built:
            built[value] = by_kind[value.kind].read(**map_leaves(value.fields, build))
        return built[value]

    return map_leaves(root, build)
