"""CVXPY's own tests for a conic solver, whichever of them the installed version has."""

import cvxpy
import pytest
from cvxpy.tests import solver_test_helpers as standard

import torchsdp as ts

SUITES = [
    "StandardTestLPs",
    "StandardTestSOCPs",
    "StandardTestSDPs",
    "StandardTestECPs",
    "StandardTestPCPs",
    "StandardTestQPs",
    "StandardTestMixedCPs",
    "StandardTestInfeasibleProblems",
]
FOUND = [getattr(standard, name) for name in SUITES if hasattr(standard, name)]
CASES = {name: getattr(suite, name) for suite in FOUND for name in dir(suite) if name.startswith("test_")}
INTEGER = [name for name in CASES if "_mi_" in name]


@pytest.mark.parametrize("name", sorted(CASES.keys() - INTEGER))
def test_a_continuous_case_passes(name):
    if name == "test_lp_7":
        pytest.skip("it runs only beside SDPA's multiple-precision build")
    if name.endswith("bound_attr"):
        pytest.skip("it is for solvers that take bounds apart from the constraints")
    CASES[name](solver=ts.CvxpySolver())


@pytest.mark.parametrize("name", INTEGER)
def test_integers_get_the_usual_error(name):
    with pytest.raises(cvxpy.SolverError):
        CASES[name](solver=ts.CvxpySolver())
