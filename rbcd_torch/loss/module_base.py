"""The options that the transport losses share, and the call that starts each from its last plan."""

import time
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._common import checks
from ..solver.ground.named import FunctionMetric, Metric, read_metric
from ..solver.request import DEFAULTS
from .evaluate import evaluate, is_training
from .option_module import WarmModule
from .reading.inputs import Distance, Inputs, Penalties, Period
from .reading.penalties import choose_penalty
from .settings import Settings, read_settings
from .traced.calls import Call, options_text


class TransportModule(WarmModule):
    """Its loss is one transport problem, or one batch of them."""

    _defaults: ClassVar[dict[str, Any]] = {
        "reduction": "mean",
        "warm_start": True,
        "nan_policy": "raise",
        "mass": None,
        "unmatched": None,
        "unbalanced": None,
        "skip_empty": False,
        **vars(DEFAULTS),
    }
    _settings: Settings
    #: The options for a traced call, or None if such a call must be eager.
    _options_text: str | None
    reduction: str
    nan_policy: str
    mass: float | None
    unmatched: Penalties
    unbalanced: Penalties
    skip_empty: bool

    def _read_shared_options(
        self, options: dict[str, Any], metric: Metric | FunctionMetric | None, power: Any
    ) -> tuple[Settings, dict[str, Any]]:
        settings = read_settings(
            metric,
            power=power,
            reduction=options["reduction"],
            nan_policy=options["nan_policy"],
            mass=options["mass"],
            unmatched=options["unmatched"],
            unbalanced=options["unbalanced"],
            skip_empty=options["skip_empty"],
            options={name: options[name] for name in vars(DEFAULTS)},
        )
        if settings.penalty is not None:
            settings.penalty.check_values()
        return settings, vars(settings.options) | {"mass": checks.check_share(options["mass"])}

    def _configure(self, options: dict[str, Any], old_options: dict[str, Any]) -> None:
        super()._configure(options, old_options)
        plain = {name: vars(self).get(name, options[name]) for name in self._defaults}
        vars(self)["_options_text"] = None if plain.get("gather") else options_text(plain)

    def _traced_call(self, kind: str, key: Hashable, *penalties: Penalties) -> Call:
        """Describe a call for the operator, which takes the penalties only from the module."""
        has_own_penalty = any(penalty is not None for penalty in penalties)
        options = None if has_own_penalty else self._options_text
        return Call(kind, options, self.reduction, self.skip_empty, self._handle, key)

    def _settings_for_call(self, unmatched: Penalties, unbalanced: Penalties) -> Settings:
        """A penalty in the call takes the place of the module's, which must be of its kind."""
        if unmatched is None and unbalanced is None and self._settings.penalty is None:
            return self._settings
        unmatched = self._option("unmatched") if unmatched is None else unmatched
        unbalanced = self._option("unbalanced") if unbalanced is None else unbalanced
        return self._settings.with_penalty(choose_penalty(self.mass, unmatched, unbalanced))

    def _evaluate(
        self, inputs: Inputs, settings: Settings, key: Hashable, return_plan: bool
    ) -> Tensor | tuple[Tensor, Tensor]:
        began = time.perf_counter()
        training = self.warm_start and is_training(inputs, settings)
        starts = self._starts.get(key, training) if self.warm_start else None
        output, result = evaluate(inputs, settings, return_plan, starts)
        if result is not None:
            if self.warm_start:
                self._starts.put(key, training, result.warm_starts)
            self._tally.add(result.spans.size, result.count_warm(), time.perf_counter() - began)
        return output


class DistanceModule(TransportModule):
    """Its costs are distances between points, to the power p."""

    _defaults: ClassVar[dict[str, Any]] = {
        "p": 2.0,
        "power": False,
        "reduction": "mean",
        "warm_start": True,
        "metric": "euclidean",
        "period": None,
    } | TransportModule._defaults
    p: float
    power: bool
    metric: Distance
    period: Period

    def _read_options(self, options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
        period = options["period"]
        metric = read_metric(options["metric"], options["p"], period)
        settings, plain = self._read_shared_options(options, metric, options["power"])
        if period is not None and isinstance(metric, Metric):
            lengths = metric.ground.period.tolist()
            container = list if isinstance(period, list) else tuple
            period = lengths[0] if np.ndim(period) == 0 else container(lengths)
        return settings, plain | {"p": metric.p, "power": bool(options["power"]), "period": period}

    @property
    def squared(self) -> bool:
        """It tells whether the loss is W2²."""
        return self.power and self.p == 2

    @squared.setter
    def squared(self, value: bool) -> None:
        if self.p == 2:
            self.power = value
        elif value:
            raise ValueError(
                f"squared is for p=2. For W_p ** p with p={self.p:g}, pass power=True."
            )
