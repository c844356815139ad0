import numpy as np

from hardiflow.validation import neuman
from hardiflow.validation.experiment import Run


def verdicts(result, start=""):
    found = [c.reproduced for c in result.comparisons if c.quantity.startswith(start)]
    assert found
    return found


def test_the_lambdas_and_their_trends_are_reproduced():
    assert all(verdicts(neuman.optimal_lambda(Run())))
    assert all(verdicts(neuman.against_the_lcurve(Run())))


def test_elimination_ranks_as_published_but_ibe_does_not_overtake_tikhonov():
    result = neuman.elimination(Run())
    assert all(verdicts(result, "Tikhonov has less") + verdicts(result, "IBE is the best"))
    assert not any(verdicts(result, "IBE beats Tikhonov"))


def test_the_local_prior_is_best_on_one_fibre():
    result = neuman.priors(Run())
    assert all(verdicts(result, "The local prior is best"))
    assert all(np.mean(plot.ours["local prior"]) < 0.8 for plot in result.plots)
