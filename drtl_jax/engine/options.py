"""Everything that the user chose, checked once."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from drtl_jax.core.equations import Method
from drtl_jax.core.integration import Integration
from drtl_jax.core.links import Function, LinkName
from drtl_jax.core.user_score import ScoreFunction
from drtl_jax.data.study.survey import Survey
from drtl_jax.engine.sampling.crossfit import CrossFit
from drtl_jax.errors import DataError, check_choice, suggestion
from drtl_jax.nuisance.binding import CovariateSpec, RatioSpec

Ties = Literal["efron", "breslow"]
Surveys = Survey | Sequence[Survey | Sequence[Survey | None] | Mapping[Any, Survey | None] | None] | None


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `drtl.fit`, which documents them."""

    link: LinkName | Function | None = None
    missing_covariates: str | Sequence[str] | None = None
    density_ratio: RatioSpec | None = None
    covariate_model: CovariateSpec | None = None
    score: ScoreFunction | None = None
    start: Any = None
    offset: str | None = None
    integration: Integration | None = None
    survey: Surveys = None
    cross_fit: CrossFit | None = None
    stabilise: bool = False
    ties: Ties = "efron"
    horizon: float | None = None
    auxiliary: str | Sequence[str] | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """From a caller's `**options`."""
        known = [field.name for field in fields(cls)]
        for name in (name for name in given if name not in known):
            raise DataError(f"There is no option {name}=. {suggestion(name, known)}")
        return cls(**given)

    def __post_init__(self) -> None:
        names = [self.auxiliary] if isinstance(self.auxiliary, str) else self.auxiliary
        if names is not None and not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise DataError(f"auxiliary={self.auxiliary!r:.80} must be the names of columns, as in ['ward'].")
        check_choice("ties", self.ties, Ties)
        if self.horizon is not None and not (isinstance(self.horizon, numbers.Real) and 0 < self.horizon < math.inf):
            raise DataError(f"horizon={self.horizon!r:.80} must be a positive number, in the units of the time.")
        if self.stabilise not in (True, False):
            raise DataError(f"stabilise={self.stabilise!r:.80} must be True or False.")
        if self.link is not None and not callable(self.link):
            check_choice("link", self.link, LinkName)
        if self.score is not None and self.link is not None:
            raise DataError("link= belongs to the default score and has no effect on score=. Leave one out.")
        if len(self.surveys) != 2 or not all(isinstance(survey, Survey | None) for survey in self.every_survey):
            raise DataError(
                "survey= must be a drtl.Survey for all samples, or a (source, target) pair of them. For several "
                "sources, the pair's first may be a list or a mapping, as they are."
            )
        expected: list[tuple[str, Any, str]] = [
            ("density_ratio", RatioSpec, "drtl.ExponentialTilt('y + age')"),
            ("covariate_model", CovariateSpec, "drtl.Gaussian('y + age')"),
            ("integration", Integration, "drtl.Quadrature(32) or drtl.MonteCarlo(1000)"),
            ("cross_fit", CrossFit, "drtl.CrossFit(folds=5)"),
            ("offset", str, "'np.log(years)'"),
            ("score", Callable, "a function score(beta, y, row)"),
        ]
        for name, kind, example in expected:
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise DataError(f"{name}={value!r:.80} is of the wrong kind. Pass something like {example}.")
        if self.stabilise and self.cross_fit_for(["dr"]):
            raise DataError("stabilise= is for parametric models, not learned or cross-fitted ones. Leave one out.")

    def check_for_outcome(self, censored: bool) -> None:
        if censored and (self.link is not None or self.score is not None):
            raise DataError("A Surv(...) outcome has Cox's score, and takes no link= or score=. Leave that out.")
        if not censored and (self.horizon is not None or self.ties != "efron"):
            raise DataError("horizon= and ties= belong to a Cox model. Write the outcome as Surv(time, event).")

    def sharing(self, methods: Sequence[Method]) -> object:
        """Methods can share their fitted nuisance models if this is the same for them."""
        return self.cross_fit_for(methods), self.stabilise and "dr" in methods

    @property
    def surveys(self) -> Sequence[Any]:
        """The source's design and the target's."""
        return self.survey if isinstance(self.survey, tuple | list) else (self.survey, self.survey)

    @property
    def every_survey(self) -> list[Any]:
        """Each source's, and then the target's."""
        sources, target = self.surveys
        sources = list(sources.values()) if isinstance(sources, Mapping) else sources
        return [*(sources if isinstance(sources, tuple | list) else [sources]), target]

    def cross_fit_for(self, methods: Sequence[Method]) -> CrossFit | None:
        """DR is cross-fitted on request. IW and IMP lose their errors by it, so they are only if they must be."""
        used = [(self.density_ratio, set(methods) - {"imp"}), (self.covariate_model, set(methods) - {"iw"})]
        if any(spec and users and spec._is_learned() for spec, users in used):
            return self.cross_fit or CrossFit()
        return self.cross_fit if "dr" in methods else None
