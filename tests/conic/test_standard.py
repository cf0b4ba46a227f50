"""CVXPY's own tests for a conic solver, whichever of them the installed version has."""

import cvxpy
import pytest
from cvxpy.tests import solver_test_helpers as standard

import torchsdp as ts

SUITES = ["StandardTestLPs", "StandardTestSOCPs", "StandardTestSDPs", "StandardTestInfeasibleProblems"]
FOUND = [getattr(standard, name) for name in SUITES if hasattr(standard, name)]
CASES = {name: getattr(suite, name) for suite in FOUND for name in dir(suite) if name.startswith("test_")}
FOREIGN = [name for name in CASES if any(word in name for word in ("_mi_", "exp", "power"))]


@pytest.mark.parametrize("name", sorted(CASES.keys() - FOREIGN))
def test_a_continuous_case_passes(name):
    if name == "test_lp_7":
        pytest.skip("it runs only beside SDPA's multiple-precision build")
    CASES[name](solver=ts.CvxpySolver())


@pytest.mark.parametrize("name", FOREIGN)
def test_integers_and_other_cones_get_the_usual_error(name):
    with pytest.raises(cvxpy.SolverError):
        CASES[name](solver=ts.CvxpySolver())
