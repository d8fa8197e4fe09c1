"""What is static about a model: its ranks, and which derivatives reach which signal.

It is decided once, on the host, at generic values of the unknowns, so that a start at zero does
not freeze a special case. A known zero is structure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daejax.errors import ModelError, listing
from daejax.model.reduction.decomposition import Decomposition, decompose_system
from daejax.model.reduction.shaping_filters import Order, order_of
from daejax.model.systems.linear_dae import LinearDAE
from daejax.numerics.pencil.balance import balance
from daejax.numerics.pencil.staircase import RANK_TOLERANCE, Ranks, SingularPencil, find_ranks

Table = tuple[tuple[int, ...], ...]

# Any value serves that is no eigenvalue of a balanced pencil.
_FREQUENCY = 0.7310585786
# An entry of a null vector below this is rounding.
_NEGLIGIBLE = 1e-6


class FeedthroughOrders(NamedTuple):
    """For each signal, the highest derivative of each input and noise in it; -1 for none."""

    inputs: Table
    noises: Table


class Structure(NamedTuple):
    """The static facts. Compiled programs are keyed on them.

    Attributes:
        n_states: The finite eigenvalues of the pencil. Shaping filters have states besides.
        filters: The degrees of each noise's shaping filter.
        outputs, variables: What reaches them directly, rather than through the state.
        carries_state: For each column of the pencil, whether its initial value counts.
        correlated: Whether `R` can have entries off its diagonal.
    """

    ranks: Ranks
    n_states: int
    filters: tuple[Order, ...]
    outputs: FeedthroughOrders
    variables: FeedthroughOrders
    carries_state: tuple[bool, ...]
    correlated: bool

    def excess(self, reach: FeedthroughOrders) -> np.ndarray:
        """Signals by noises: how many orders of filtering are missing for a finite variance."""
        relative = np.array([order.relative for order in self.filters], int)
        highest = np.array(reach.noises, int).reshape(len(reach.noises), len(relative))
        return np.maximum(highest + 1 - relative, 0)

    def finite(self, reach: FeedthroughOrders) -> np.ndarray:
        """Whether each signal has a finite variance (Theorems 3 and 5 of Gerdin et al.)."""
        return ~self.excess(reach).any(axis=1)


def find_structure(
    systems: Sequence[LinearDAE], names: Sequence[str], correlated: bool = True
) -> Structure:
    """The structure shared by one system at several generic values.

    Raises:
        ModelError: If the pencil is singular at all of them.
    """
    found = [ranks for system in systems if (ranks := ranks_of(system)) is not None]
    if not found:
        raise ModelError(_explain_singular(systems[0], names))
    # Special values can only lose states, or rank in a step of the staircase.
    ranks = min(found, key=lambda ranks: (ranks.n_infinite, ranks.nullities))
    decompositions = regular_decompositions(systems, ranks)
    orders = np.array([[order_of(each) for each in system.noise] for system in systems], int)
    carries = np.any(
        [abs(each.T * each.scaling.columns) > RANK_TOLERANCE for _, each in decompositions], 0
    )
    return Structure(
        ranks=ranks,
        n_states=len(systems[0].F) - ranks.n_infinite,
        filters=tuple(Order(*pair) for pair in orders.max(axis=0).tolist()),
        outputs=feedthrough_orders(decompositions, [system.H for system, _ in decompositions]),
        variables=feedthrough_orders(decompositions, [system.Z for system, _ in decompositions]),
        carries_state=tuple(carries.any(axis=0).tolist()),
        correlated=correlated,
    )


def regular_decompositions(
    systems: Sequence[LinearDAE], ranks: Ranks
) -> list[tuple[LinearDAE, Decomposition]]:
    """The systems for which these ranks hold, each with its decomposition.

    Raises:
        ModelError: If there is none.
    """
    pairs = []
    for system in systems:
        try:
            decomposition = decompose_system(system, ranks)
        except np.linalg.LinAlgError:
            continue
        if decomposition.form.ranks_valid:
            pairs.append((system, decomposition))
    if not pairs:
        raise ModelError(
            "The equations are too close to singular to be solved in 64-bit floats. Look for an "
            "equation that nearly repeats others, or a value that is nearly zero and should be 0."
        )
    return pairs


def feedthrough_orders(
    decompositions: Sequence[tuple[LinearDAE, Decomposition]], rows: Sequence[np.ndarray]
) -> FeedthroughOrders:
    """The derivatives in the signals `rows[i] @ z` of any of the decomposed systems."""
    shows = np.any(
        [
            decomposition.has_feedthrough(each, np.hstack([system.G, system.J]))
            for (system, decomposition), each in zip(decompositions, rows, strict=True)
        ],
        axis=0,
    )
    highest = np.where(shows, np.arange(len(shows))[:, None, None], -1).max(axis=0)
    inputs, noises = np.hsplit(highest, [decompositions[0][0].G.shape[1]])
    return FeedthroughOrders(tuple(map(tuple, inputs.tolist())), tuple(map(tuple, noises.tolist())))


def ranks_of(system: LinearDAE) -> Ranks | None:
    """The ranks of the pencil, or `None` if it is singular."""
    try:
        return find_ranks(*balance(system.E, system.F, system.H).pencil(system.E, system.F))
    except SingularPencil:
        return None


def singular_part(system: LinearDAE) -> tuple[list[int], list[int]]:
    """Of a singular pencil: the rows that depend on each other, and the rows of `Z` left free."""
    E, F = balance(system.E, system.F, system.H).pencil(system.E, system.F)
    left, values, right = np.linalg.svd(_FREQUENCY * E - F)
    null = values <= max(RANK_TOLERANCE * values[0], values[-1])
    dependent = abs(left[:, null]).max(axis=1) > _NEGLIGIBLE
    free = (system.Z != 0) @ (abs(right[null]).max(axis=0) > _NEGLIGIBLE)
    return np.flatnonzero(dependent).tolist(), np.flatnonzero(free).tolist()


def _explain_singular(system: LinearDAE, names: Sequence[str]) -> str:
    rows, free = singular_part(system)
    return (
        "The pencil is singular: det(s E - F) is zero for every s, so the equations have no unique "
        f"solution. They do not determine {listing(names[i] for i in free)}, and the rows "
        f"{listing(rows)} (from 0) are empty or depend on each other. Replace a redundant equation "
        "by the missing one, and check for a known value of zero that removes a term."
    )
