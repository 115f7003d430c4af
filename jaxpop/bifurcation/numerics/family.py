"""The cycles of a model as its free parameters vary: their derivatives, sizes and names."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxpop.bifurcation.kinds import Bifurcation
from jaxpop.bifurcation.numerics import jets, krylov
from jaxpop.bifurcation.numerics.batches import largest
from jaxpop.bifurcation.numerics.compiled_model import CompiledModel
from jaxpop.bifurcation.numerics.derivatives import Derivatives
from jaxpop.bifurcation.numerics.jets import BasePoint, Jet, KrylovJet, MatrixJet, Variation
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.model.base import Model
from jaxpop.model.free_parameters import FreeParameters
from jaxpop.model.setting import Setting
from jaxpop.scans.limits import check_fits

Period = TypeVar("Period", int, np.ndarray, int | jax.Array)
Value = TypeVar("Value", np.ndarray, jax.Array)

#: The most entries for which Jacobians are formed. Krylov spaces overtake them at 100 to 200.
DENSE_LIMIT = 128
#: Operations in a year's Jacobian beyond which default budgets shrink: some milliseconds.
_COSTLY = 10**7
#: Operations that take about as long as calling a kernel does.
_ONE_CALL = 3 * 10**5
#: Numbers in the working arrays of a block of rows: about what a processor's last cache holds.
_BLOCK = 2**19


class OrbitCheck(NamedTuple):
    #: Whether a population is ever below zero.
    is_negative: np.ndarray
    #: Whether the cycle is close to one of half the period.
    is_halving: np.ndarray


class Family:
    """The cycles of a map, as its parameters vary.

    A flow's `Equilibria` and `LimitCycles` are the fixed points of maps too. They override what
    differs, so that searches, curves and branches treat all three alike.

    `values` holds the free parameters, in the order of `names`. The methods take and return NumPy
    arrays with a row for each problem; only the model itself is `compiled`.
    """

    #: The time in which the function of `model_jet` moves the state. A rate times this has no unit.
    step_time = 1.0
    #: What it is called when a complex pair of multipliers crosses the unit circle.
    pair_kind = Bifurcation.NEIMARK_SACKER
    #: The name of the point at which that pair meets at 1,
    double_one_name = "1:1"
    #: and how far above 2 the pair's sum must be to have passed it.
    double_one_margin = 0.0
    #: Whether a multiplier can be −1.
    can_flip = True
    #: Whether a rational rotation is a resonance, with a tongue.
    has_resonances = True
    #: Whether a cycle can shrink onto an equilibrium, which solves the same equations.
    can_shrink = False
    #: Whether multipliers may be mere solver error, and must be checked against nearby orbits.
    needs_verification = False
    #: In a scan, a variable is measured against at least this share of its usual size.
    least_size_share = 0.05
    #: Variables that only this kind of family adds to a curve or a branch.
    own_columns: tuple[str, ...] = ()
    #: A branch has turned if the product of its parameter's two speeds is below minus this.
    least_turn = 0.0
    _is_always_dense = False
    _is_at_rest = False

    def __init__(self, system: FlatSystem, setting: Setting[Model], is_gpu: bool = False) -> None:
        self.model, self.size = system.model, system.size
        self.setting, self.is_gpu = setting, is_gpu
        self.free = FreeParameters(setting)
        self.names = self.free.names
        self.is_dense = self._is_always_dense or self.size <= DENSE_LIMIT
        self.multiplier_count = self.size if self.is_dense else krylov.LEADING
        unknowns, count = 3 * self.size + 7, len(self.names)
        vectors = 2 * unknowns if self.is_dense else min(unknowns, krylov.MOST_VECTORS)
        numbers = 2 * unknowns * (vectors + 8 * count) + 4 * count**2
        check_fits(
            8 * numbers,
            f"a threshold of {self.size:,} variables and {count:,} parameters",
            "use a coarser model, or bracket the threshold with jp.scan",
        )
        #: How many rows to solve for at once.
        self.block = max(1, _BLOCK * 8 // numbers)
        self.compiled = CompiledModel(system, setting, self.free, is_gpu)
        self.system = system = self.compiled.system
        self.space = system.space
        self.noise = float(system.noise)
        #: The most noise in a multiplier beyond that, from kinks that fall within a solver's steps.
        self.multiplier_noise = 0.0 if self.compiled.locates_kinks else self.noise**0.5
        #: The size of a Newton step, relative to the state, at which a solution is accepted.
        self.tolerance = max(1e-9, 10 * self.noise)
        #: The length of branch, relative to the state, within which a crossing is bracketed.
        self.bracket = max(1e-4, 3 * self.noise**0.5)
        #: Stretches the longest step. Lengths sum over the entries, so a large state's are long.
        self.step_factor = 1.0 if self.is_dense else self.size**0.5 / 4
        self.is_costly = system.traced.cost * system.size > _COSTLY
        #: Whether a year costs less than the search's own work on the host.
        self.is_cheap = self.is_dense and not system.is_continuous
        #: How many times an orbit's length doubles while it is left to settle.
        self.transient_rounds = 6 if self.is_costly else 11
        #: The same for a damped orbit.
        self.damped_rounds = self.transient_rounds // 2

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.compiled == other.compiled

    def __hash__(self) -> int:
        return hash(self.compiled)

    @cached_property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.compiled, "map", self.compiled.after_years)

    @property
    def branch_tolerance(self) -> float:
        """The corrector's tolerance on a branch. A threshold is solved for more tightly."""
        return max(1e-7, self.tolerance)

    def for_curves(self) -> Self:
        """Return the family for many solves. A large state's then repay a longer compilation."""
        if self.is_dense or not self.system.is_continuous:
            return self
        return self._solved_as(self.system.compact(False), "unrolled")

    def for_second_derivatives(self) -> Self:
        """Return the family whose steps cannot pass over what only a higher derivative feels."""
        if not self.system.is_continuous or self.system.clock.is_uneven:
            return self
        return self._solved_as(self.system.with_controlled_tangents(), "controlled")

    def retimed(self, step_time: float) -> Self:
        """Return this family with another time step. Only equilibria have one to choose."""
        return self

    def suited_to_states(
        self, x: np.ndarray, values: np.ndarray, least_sizes: np.ndarray
    ) -> Iterator[tuple[Self, np.ndarray]]:
        """Yield families whose time step suits these states, each with the rows that it suits."""
        yield self, np.arange(len(x))

    def suited_to_multipliers(self, mu: np.ndarray) -> Iterator[tuple[Self, np.ndarray]]:
        """Yield families whose time step suits these critical multipliers, with their rows."""
        yield self, np.arange(len(mu))

    def multipliers_from(self, other: Self, multipliers: np.ndarray) -> np.ndarray:
        """Convert multipliers from the time step of `other` to this family's."""
        return multipliers

    def axis(self, name: str) -> np.ndarray:
        """Return the unit vector of one free parameter."""
        return np.eye(1, len(self.names), self.names.index(name))[0]

    def iterate(self, x: np.ndarray, values: np.ndarray, years: np.ndarray) -> np.ndarray:
        return self.derivatives(0, x, values, years)[0]

    def orbit(self, x: np.ndarray, values: np.ndarray, years: np.ndarray) -> np.ndarray:
        """Return the state in each year, from x on. A row with fewer years repeats its last."""
        states = np.empty((len(x), years.max(initial=1), self.size))
        states[:, 0] = x
        count = states.shape[1] - 1
        if count > 1 and self.is_cheap and len(x) * count * self.system.traced.cost < _ONE_CALL:
            # Each year from the start, all at once.
            ends = np.minimum(np.arange(1, count + 1), years[:, None] - 1).ravel()
            x, values = np.repeat(x, count, axis=0), np.repeat(values, count, axis=0)
            states[:, 1:] = self.iterate(x, values, ends).reshape(len(years), count, self.size)
            return states
        for year in range(1, states.shape[1]):
            states[:, year] = self.iterate(states[:, year - 1], values, 1 * (year < years))
        return states

    def jet(self, base: BasePoint, directions: np.ndarray | None = None) -> Jet:
        """Return the map over a whole cycle, its Jacobian, and its Hessian along `directions`."""
        return self.model_jet(base, directions)

    def model_jet(self, base: BasePoint, directions: np.ndarray | None = None) -> Jet:
        """Return the jet of the model's own function: for equilibria, that of the field."""
        if not self.is_dense:
            residual = self._residual(self.iterate(*base[:3]), base)
            return KrylovJet(self.derivatives, base, directions, residual)
        moves, hessian = np.eye(self.size + base.axes.shape[1])[None], None
        if directions is None:
            image, jacobian = jets.first_derivatives(self.derivatives, base, moves)
        else:
            image, jacobian, hessian = jets.second_derivatives(
                self.derivatives, base, directions, moves[None]
            )
        return MatrixJet(self._residual(image, base), jacobian, hessian)

    @property
    def has_switches(self) -> bool:
        return self.compiled.gaps(self._is_at_rest) is not None

    def gaps(self, base: BasePoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the gaps in the first year, and their changes. (rows, moves, gaps)"""
        kernel = self.compiled.gaps(self._is_at_rest)
        assert kernel
        tangents = base.change(np.eye(self.size + base.axes.shape[1])[None])
        gaps, changes = kernel(base.x[:, None], base.values[:, None], *tangents, length=2)
        return gaps[:, 0], changes

    def is_same_cycle(self, old: BasePoint, new: BasePoint) -> np.ndarray:
        """Return whether a step has kept to cycles, where other things solve their equations."""
        return np.ones(len(new.x), bool)

    def check_orbit(self, base: BasePoint) -> OrbitCheck:
        x, years, scale = base.x, base.period, base.scale
        if not years.max() > 1:
            return OrbitCheck(self.is_infeasible(x, scale), np.zeros(len(x), bool))
        states = self.orbit(x, base.values, years)
        apart = largest(np.abs(self.difference(states[np.arange(len(x)), years // 2], x)) / scale)
        is_halving = (years % 2 == 0) & (apart < 30 * self.bracket)
        return OrbitCheck(self.is_infeasible(states.min(axis=1), scale), is_halving)

    def third_derivatives(self, base: BasePoint, triples: np.ndarray) -> np.ndarray:
        """Return the third derivative along each triple of moves. (rows, count, 3, state)"""
        tangents = np.moveaxis(triples * base.scale[:, None, None], 2, 0)
        return self.derivatives(3, *base[:3], *tangents)[0] / base.scale[:, None]

    def second_variation(
        self, base: BasePoint, directions: np.ndarray, one: Variation, other: Variation
    ) -> np.ndarray:
        """Return `jets.second_variation` for the map of `jet`, along its fixed points."""
        return jets.second_variation(self.derivatives, base, directions, one, other)

    def eigenvalues(self, multipliers: np.ndarray) -> np.ndarray:
        """Convert multipliers to the eigenvalues of `model_jet`."""
        return multipliers

    def normal_form_factors(
        self, mu: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | int]:
        """Return the eigenvalues of the terms z z̄ and z², and the cubic coefficient's divisor."""
        return mu**0, mu**2, mu

    def born_period(self, kind: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Return the period of the cycle that is born at each bifurcation, or −1."""
        return np.where(kind == Bifurcation.FLIP, 2 * period, -1)

    def from_scan(self, x: np.ndarray, values: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Return points of cycles, from the final states of a scan."""
        return x

    def cycle_name(self, period: int) -> str:
        period = self.reported_period(period)
        return "steady state" if period == 1 else f"{period}-cycle"

    def reported_period(self, period: Period) -> Period:
        """Return the period as users see it, which for an equilibrium is 0."""
        return period * self.model._years

    def reported_multiplier(self, value: Value) -> Value:
        """Return a multiplier or its rotation as users see it, which for an equilibrium is NaN."""
        return value

    def reported_columns(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return a curve's variables as users see them."""
        return columns

    def frequency(self, rotation: np.ndarray) -> np.ndarray:
        """Return the angular frequency at a Hopf point. A cycle has none."""
        return np.full_like(rotation, np.nan)

    def frequency_derivatives(self, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and second derivatives of `frequency`."""
        return np.full_like(rotation, np.nan), np.full_like(rotation, np.nan)

    def leading_columns(self, multipliers: np.ndarray) -> dict[str, np.ndarray]:
        """Return the variables by which a branch reports its leading multiplier."""
        leading = multipliers[:, 0]
        return {"modulus": np.abs(leading), "rotation": rotation_of(leading)}

    def leading_text(self, multipliers: np.ndarray) -> str:
        """Describe the leading multiplier of one cycle, for a message."""
        return f"multiplier has modulus {abs(multipliers[0]):.4g}"

    def year_statistics(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        return self.compiled.year_statistics(x, values)

    def speed(self, x: np.ndarray, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return how fast a flow moves at x, in units of `scale`."""
        rates = self.compiled.rates(x, values)
        return largest(np.abs(np.where(self.space.accumulates, 0, rates) / scale))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the magnitude of each entry, or of its mesh; for an angle, a radian."""
        space, sizes = self.space, np.abs(x)
        # Finding the meshes is slow for a call in every step, and only arrays have any.
        if self.size > len(space.layout.names):
            sizes = space.by_mesh(sizes, np)
        return np.where(space.is_angle, space.circumference / (2 * np.pi), sizes)

    def difference(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.space.difference(x, y, np)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        # A tiny negative angle first comes to a whole turn.
        whole = self.space.circumference
        return np.where(self.space.is_angle, x % whole % whole, x)

    def is_infeasible(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return whether a population is below zero by more than the tolerance explains."""
        return largest(self.space.is_population & (x < -100 * self.tolerance * scale))

    def is_absent(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return for each entry whether it is a population that is zero within the tolerance."""
        return self.space.is_population & ((self.sizes(x) < self.tolerance * scale) | (x == 0))

    def without_roundoff(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Set absent populations to exactly zero."""
        return np.where(self.is_absent(x, scale), 0.0, x)

    def without_totals(self, x: np.ndarray) -> np.ndarray:
        """Set running totals to NaN, since they have no value of their own on a cycle."""
        return np.where(self.space.accumulates, np.nan, x)

    def _solved_as(self, system: FlatSystem, name: str) -> Self:
        twin = copy.copy(self)
        vars(twin).pop("derivatives", None)
        twin.system, twin.compiled = system, self.compiled.solved_as(system, name)
        return twin

    def _residual(self, image: np.ndarray, base: BasePoint) -> np.ndarray:
        return self.difference(image, base.x) / base.scale


def rotation_of(multipliers: np.ndarray) -> np.ndarray:
    """Return the arguments in turns, from 0 to 1/2."""
    return np.abs(np.angle(multipliers)) / (2 * np.pi)
