"""How an estimand describes itself to the command, the summary and the report.

A `Profile` is what is known before any data: the estimand's name and flags in the command. A `Measure` is what it
means in one study, in the words of that study's columns. A `Sentence` is the wording of one of its own findings.
All are plain data, so a result that holds them can be pickled, and no other file needs a list of estimands.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from torchss.errors import Finding

if TYPE_CHECKING:
    from torchss.estimands.supplied import Cutoff, LaterEvent, PredictedRank

# What an estimand takes as its y when the outcome is a censored time.
Response = Literal["time", "restricted", "event"]


@dataclass(frozen=True)
class Flag:
    """An argument of an estimand, as a flag of the command and a key of its YAML.

    Estimands may share a flag's name, if they agree on its type and default.
    """

    name: str
    type: Any  # such as `int` or `list[float]`
    placeholder: str  # stands for the value in the help
    help: str  # continues "For <the estimand's name>: "
    default: Any = None
    required: bool = False
    refers_to: Literal["covariate", "surrogate", "function"] | None = None  # what its text must name
    selects: bool = False  # whether giving it asks for this estimand, when --estimand is left out
    may_go_unused: bool = False  # whether a config may keep it while a flag asks for another estimand


@dataclass(frozen=True)
class Profile:
    """What the command and the report know of an estimand's class. A subclass does not inherit it."""

    name: str  # for --estimand and the JSON
    phrase: str | None = None  # continues "We estimated "; by default the name of the class
    flags: tuple[Flag, ...] = ()  # the arguments of the class, in their order
    has_sensitivity_bounds: bool = False


@dataclass(frozen=True)
class Sentence:
    """The wording of a finding that belongs to an estimand. `display.sentences` fills in the template."""

    code: str
    template: str

    def warning(self, **values: Any) -> Finding:
        return Finding(self.code, values | {"template": self.template}, warns=True)

    def note(self, **values: Any) -> Finding:
        return Finding(self.code, values | {"template": self.template}, warns=False)


@dataclass(frozen=True)
class Population(Sentence):
    """Whom a result describes. The template may also use {rows}, {treatment} and {weights:weighted}."""

    in_question: str = ""  # ends the report's question, as in ", among the treated"
    in_answer: str = ""  # follows the quantity in the report's answer; it may use {arm} and {control}

    def note(self, **values: Any) -> Finding:
        return super().note(in_question=self.in_question, in_answer=self.in_answer, **values)


@dataclass(frozen=True)
class CensoredTime:
    """How far a censored time is known."""

    time: str  # its column
    horizon: float
    has_competing_events: bool

    def in_words(self, context: Context, response: Response) -> Context:
        """The context, with the response in place of the outcome."""
        outcomes = {
            "time": context.outcome,
            "restricted": f"{context.outcome} (restricted to {self.horizon:g})",
            "event": f"the event by {context.outcome} = {self.horizon:g}",
        }
        parameters = tuple(name.removesuffix(self.suffix(response)) for name in context.parameters)
        return replace(context, outcome=outcomes[response], parameters=parameters)

    def suffix(self, response: Response) -> str:
        """What follows the name of each parameter."""
        suffixes = {
            "time": "",
            "restricted": f" (restricted to {self.horizon:g})",
            "event": f" (event by {self.horizon:g})",
        }
        return suffixes[response]


@dataclass(frozen=True)
class Context:
    """The result that an estimand is asked to put in words."""

    parameters: tuple[str, ...]  # the names of one arm's parameters
    are_risks: bool
    supplied: LaterEvent | PredictedRank | None  # what the equation asked the fit to supply
    outcome: str
    treatment: str | None
    arms: tuple[Hashable, ...]  # one for a potential outcome; for an effect the control, then the others
    cutoffs: tuple[Cutoff, ...] = ()  # of an effect whose equation asked for top shares, ranking by ranking
    censored: CensoredTime | None = None  # if the outcome is a censored time

    @property
    def is_effect(self) -> bool:
        return len(self.arms) > 1

    @property
    def mean(self) -> str:
        """The outcome's mean in words, which for an event is its risk."""
        word = "risk" if self.are_risks else "mean"
        return f"the {word} of {self.outcome}"


@dataclass(frozen=True)
class Measure:
    """What kind of quantity a result is, and the words for it.

    The report asks "How does t = 1, rather than 0, change <topic>?", and answers for each component "With t = 1
    rather than 0, <quantity> is an estimated 2.1 higher". `question` and `openings` replace those two frames.
    """

    topic: str
    quantities: tuple[str, ...] | None = None  # of one arm or comparison; None calls them by their names
    question: str | None = None
    openings: tuple[str, ...] | None = None  # for each component, what comes before "is an estimated"
    verb: str = "is"  # that agrees with the quantities
    quotes_arms: bool = False  # whether an answer also gives the two arms' own values
    # How the unadjusted estimate is found. An "average" has ψ = m(x) (f(y) − θ), so it is a mean over the rows that
    # m picks. A "point" is the equation's starting value, and gets no interval.
    crude: Literal["average", "point"] | None = None
    is_grouped: bool = False  # whether ψ's x holds the indicators of groups, to be counted and compared
    notes: tuple[str, ...] = ()  # sentences that follow the estimates, in the summary and the report
    details: dict[str, tuple[float | str, ...]] = field(
        default_factory=dict
    )  # further columns for JSON and spreadsheets
    axis: str | None = None  # the label of a curve's values
    zero_at: tuple[float, ...] = ()  # positions at which a curve is zero by definition
    time_curve: Literal["survival", "incidence"] | None = (
        None  # if each arm has that curve of a censored time
    )
    # `Estimand.measure` fills in these two, unless a phrase is given.
    phrase: str = ""
    are_risks: bool = False

    @property
    def is_average(self) -> bool:
        return self.crude == "average"


def percentile(tau: float) -> str:
    """A quantile in words, as in "the 90th percentile"."""
    if tau == 0.5:
        return "the median"
    number = f"{tau * 100:g}"
    ending = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    if number[-2:-1] == "1":
        ending = "th"
    return f"the {number}{ending} percentile"
