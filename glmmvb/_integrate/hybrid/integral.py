"""The marginal likelihood and its derivatives under a hybrid q(b)."""

from ..._numerics.gauss_hermite import grid
from ..gaussian.distribution import Normal
from ..gaussian.integral import GaussianIntegral
from ..integral import Integral
from .distribution import Hybrid


class HybridIntegral(GaussianIntegral):
    """The same, with one factor free-form."""

    normal = False
    budget = 6e7  # it holds three numbers for each row and node

    def __init__(self, fit: Normal, counts: tuple[int, ...], previous: Integral | None) -> None:
        assert isinstance(fit, Hybrid)
        super().__init__(fit, previous if isinstance(previous, HybridIntegral) else None)
        self.free, self.counts, self.nodes = fit.factor, counts, counts[0]
        self.dimensions = len(fit.rule[0]), 1
        self.label = f"quadrature, {self.nodes} nodes, and Gaussian"

    def bound_with(self, counts: tuple[int, ...]) -> float:
        fit, rule = self.fit, grid(counts[0], self.dimensions[0])
        assert isinstance(fit, Hybrid)
        arguments = fit.factorization, fit.mean, fit.factor, rule
        return Hybrid(self.likelihood, self.point, counts[1], *arguments).bound
