"""The algebraic loops that a Modelica model may not have."""

from collections.abc import Sequence

from daejax.errors import ModelError
from daejax.frontends.modelica.sections import Sections
from daejax.model.model import Model
from daejax.model.reduction.tearing import NonlinearTerm, Tearing
from daejax.symbolic.lower import EquationSystem

# A judgement: a network with 44 of them did not compile within minutes.
MOST_CLOCKED_TERMS = 32


def check_loops(model: Model, sections: Sections) -> None:
    """Raise `ModelError` for a loop whose solution would be a guess, or too slow to compile."""
    if isinstance(model.nonlinear, Tearing) and isinstance(model.system, EquationSystem):
        solved = [model.system.terms[k] for k in model.nonlinear.solved]
        _require_no_choice_by_homotopy(solved, sections)
        # A model in one file has never had this limit, and must go on loading.
        if any(each.node.file for each in sections.variables.values()):
            _require_few_clocked([term for term in solved if term.holds_time])


def _require_no_choice_by_homotopy(solved: Sequence[NonlinearTerm], sections: Sections) -> None:
    """A switch in an algebraic loop may leave several solutions, of which `homotopy` picks one."""
    for origin, node in sections.homotopies.items():
        if any(f" of {origin} (" in str(term) for term in solved):
            node.refuse(
                "homotopy() around a switch in an algebraic loop, where it chooses among solutions",
                "If there is only one, write the actual expression alone. In the standard "
                "library that is homotopyType = NoHomotopy.",
            )


def _require_few_clocked(clocked: Sequence[NonlinearTerm]) -> None:
    if len(clocked) > MOST_CLOCKED_TERMS:
        raise ModelError(
            f"daejax does not support networks with more than {MOST_CLOCKED_TERMS} clocked "
            f"switches in algebraic loops. This one has {len(clocked)} terms there that hold the "
            f"time, such as {clocked[0]}. Average over the clock's period: a switched capacitor "
            "then becomes a resistor of period / C."
        )
