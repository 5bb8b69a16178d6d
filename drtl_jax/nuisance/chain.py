"""Several missing covariates, each modelled given those before it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from drtl_jax.core.scales import Scale
from drtl_jax.errors import DataError, listed, worded
from drtl_jax.nuisance.bernoulli import Bernoulli
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Spec, Variable
from drtl_jax.nuisance.categorical import Categorical
from drtl_jax.nuisance.gaussian import Gaussian
from drtl_jax.nuisance.tilting import Tilting

Support = Literal["log", "log1p", "observed"]
_BY_KIND: dict[str, Any] = {"binary": Bernoulli, "categorical": Categorical, "continuous": Gaussian}


class Chain(CovariateSpec):
    """q(x1 | y, z) · q(x2 | x1, y, z) · …, as in `Chain(smoking=Categorical(), crp=Gaussian(log=True))`.

    A mapping may be given in place of keywords, where a tuple of names shares one model. Each model's
    default features include the earlier covariates, and its formula may use them. `Chain()` chooses by
    type: each discrete covariate in the formula's order, then the continuous ones as one Gaussian.

    Args:
        models: a model for each name, or for each tuple of names.
        **named: the same, as keywords.

    Raises:
        DataError: if a value is not a covariate model.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> source["high"] = source.z3 > 0
        >>> model = drtl.Chain(high=drtl.Bernoulli(), x=drtl.Gaussian())
        >>> drtl.fit("y ~ x + high + z2", source, target, covariate_model=model).params.round(2)
        Intercept   -0.35
        x            1.51
        high        -0.94
        z2           1.68
        Name: estimate, dtype: float64
    """

    def __init__(
        self, models: Mapping[str | tuple[str, ...], CovariateSpec] | None = None, /, **named: CovariateSpec
    ) -> None:
        pairs = [*(models.items() if isinstance(models, Mapping) else ()), *named.items()]
        if not isinstance(models, Mapping | None) or not all(isinstance(m, CovariateSpec) for _, m in pairs):
            raise DataError("Chain takes a model for each name, as in Chain(smoker=Bernoulli(), crp=Gaussian()).")
        self._links = tuple(((key,) if isinstance(key, str) else tuple(key), model) for key, model in pairs)

    def __repr__(self) -> str:
        links = {names[0] if len(names) == 1 else names: model for names, model in self._links}
        return f"Chain({links or ''})"

    def _formulas(self) -> list[str]:
        return [formula for _, model in self._links for formula in model._formulas()]

    def _parts(self) -> list[Spec]:
        return [part for _, model in self._links for part in model._parts()]

    def _is_learned(self) -> bool:
        return any(model._is_learned() for _, model in self._links)

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        by_name = {variable.name: variable for variable in variables}
        links = self._links or _by_type(variables)
        if sorted(name for names, _ in links for name in names) != sorted(by_name):
            raise DataError(
                f"Chain must name each missing covariate once: {listed(by_name)}. "
                f"It names {listed(name for names, _ in links for name in names)}."
            )
        bound: list[BoundComponent] = []
        earlier = list(given)
        for names, model in links:
            modelled = [by_name[name] for name in names]
            bound += model._bind(context, modelled, tuple(earlier))
            earlier += modelled
        return bound


def _by_type(variables: Sequence[Variable]) -> list[tuple[tuple[str, ...], CovariateSpec]]:
    continuous = tuple(variable.name for variable in variables if variable.kind == "continuous")
    links: list[tuple[tuple[str, ...], CovariateSpec]] = [
        ((variable.name,), _BY_KIND[variable.kind]()) for variable in variables if variable.kind != "continuous"
    ]
    if continuous:
        links.append((continuous, Gaussian()))
    return links


@dataclass(frozen=True)
class ByType(CovariateSpec):
    """The default: the paper's model where it has one, else a chain."""

    formula: str | None = None
    supports: tuple[tuple[str, Support], ...] = field(default=(), repr=False)  # of X, where a term restricts it

    def _parts(self) -> list[Spec]:
        return [Tilting() for _, support in self.supports if support == "observed"]

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        kinds = {variable.kind for variable in variables}
        if self.formula is not None and len(kinds) > 1:
            remedy = worded("Give them in a Chain.", "Only Python can give those, so leave out --covariate-formula.")
            raise DataError(f"Missing covariates of mixed type need a formula each. {remedy}")
        if self.supports:
            return Chain(self._within_supports(variables))._bind(context, variables, given)
        if self.formula is None and kinds != {"binary"}:
            return Chain()._bind(context, variables, given)
        return _BY_KIND[kinds.pop()](self.formula)._bind(context, variables, given)

    def _within_supports(self, variables: Sequence[Variable]) -> dict[str | tuple[str, ...], CovariateSpec]:
        links: dict[str | tuple[str, ...], CovariateSpec] = {}
        supports = dict(self.supports)
        normal: dict[str, Scale] = {}
        for variable in variables:
            support = supports.get(variable.name)
            if variable.kind != "continuous":
                links[variable.name] = _BY_KIND[variable.kind]()
            elif support == "observed":
                links[variable.name] = Tilting(formula=self.formula)
            else:
                normal[variable.name] = support or "identity"
        return links | ({tuple(normal): _OnScales(self.formula, tuple(normal.values()))} if normal else {})


@dataclass(frozen=True)
class _OnScales(CovariateSpec):
    formula: str | None
    each: tuple[Scale, ...]

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        return Gaussian(self.formula)._bind_on(self.each, context, variables, given)
