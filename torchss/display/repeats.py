"""Repeats of a finding: the same problem met in several arms, quantiles, subgroups, estimands or splits.

A finding's values say what it is about (a column, a table), where it was met (an arm, a quantile), and how large it
is. Findings are repeats if they agree in their code and in what they are about.
"""

from collections.abc import Hashable, Iterable, Sequence

from torchss.errors import Finding

_ARM_KEYS = ("in_arm", "arm")
_PART_KEYS = ("at", "name", "names")  # a quantile, a group or a component
_SUBJECT_KEYS = ("column", "columns", "code")  # say what a finding is about, even if they are not text
_MOST_PARTS = 8  # that are named; a grid of quantiles may have a hundred


def identity(finding: Finding) -> Hashable:
    """What a finding shares with its repeats."""
    places: tuple[str, ...] = (*_ARM_KEYS, *_PART_KEYS)
    if not finding.warns:
        places = (*_ARM_KEYS, "at")  # a note on a named component is there to give that one's figures
    subject = frozenset(
        (key, str(value))
        for key, value in finding.values.items()
        if key in _SUBJECT_KEYS or (isinstance(value, str) and key not in places)
    )
    return finding.code, finding.warns, subject


def group_repeats(findings: Iterable[Finding]) -> list[list[Finding]]:
    """Each finding with its repeats, in order of first appearance."""
    groups: dict[Hashable, list[Finding]] = {}
    for finding in findings:
        groups.setdefault(identity(finding), []).append(finding)
    return list(groups.values())


def extent(repeats: Sequence[Finding]) -> str | None:
    """Everywhere that the repeats were met, as in "0.25 and 0.5 in arms 0 and 1". None if in one place only."""
    if len({(_arm(finding), _parts(finding)) for finding in repeats}) == 1:
        return None
    parts_by_arm: dict[str | None, dict[str, None]] = {}
    for finding in repeats:
        parts_by_arm.setdefault(_arm(finding), {}).update(dict.fromkeys(_parts(finding)))
    arms_by_parts: dict[tuple[str, ...], list[str]] = {}
    for arm, parts in parts_by_arm.items():
        arms = arms_by_parts.setdefault(tuple(parts), [])
        if arm is not None:
            arms.append(arm)

    phrases = []
    for shared_parts, arms in arms_by_parts.items():
        words = []
        if shared_parts:
            words.append(_listed(shared_parts))
        if arms:
            noun = "arm" if len(arms) == 1 else "arms"
            words.append(f"{noun} {_listed(arms)}")
        phrases.append(" in ".join(words))
    return "; ".join(filter(None, phrases))


def _arm(finding: Finding) -> str | None:
    arms = (finding.values.get(key) for key in _ARM_KEYS)
    return next((repr(arm) for arm in arms if arm is not None), None)


def _parts(finding: Finding) -> tuple[str, ...]:
    values = finding.values
    if isinstance(values.get("names"), list):
        return tuple(map(str, values["names"]))
    if "name" in values:
        return (str(values["name"]),)
    if "at" in values:
        at = values["at"]
        return (f"{at:g}" if isinstance(at, float) else repr(at),)
    return ()


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_PARTS:
        words = [*words[: _MOST_PARTS - 1], f"{len(words) - _MOST_PARTS + 1} more"]
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"
