"""Bootstraps inside a study: each equals a fit's, and together they hold their size."""

import jax
import numpy as np
import pytest

import jsem
from jsem.engine.keys import named_key
from jsem.linear import reduce
from jsem.study.systems.tests import parse_test
from tests.linear.bootstrap import loops

pytestmark = pytest.mark.long

MODELS = {
    "ols": jsem.System({"e": "y ~ 0 + x + p"}),
    "fuller": jsem.System({"e": "y ~ 0 + x + p"}, endogenous=["p"], instruments=["z1", "z2"]),
}


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("wild", "ols", {"cov": "cluster", "interval": "equal-tailed"}),
        ("wild", "fuller", {"cov": "robust"}),
        ("pairs", "ols", {"cov": "cluster"}),
    ],
)
def test_a_replicate_equals_the_bootstrap_of_a_fit(kind, method, options, x64):
    frame, clustered = loops.simulated().assign(g=np.arange(90) // 7), options["cov"] == "cluster"
    system = MODELS[method]
    options = options | {"resamples": 99, "hypothesis": "x"}
    entry = {"test": f"{kind}-bootstrap", "method": method, "offset": 0.2, "width": True}
    test = parse_test(system, entry | options | ({"cluster_size": 7} if clustered else {}))
    options |= {"hypothesis": "x = 0.45", "cluster": "g" if clustered else None}
    row = jsem.fit(system, frame, method, bootstrap=kind, **options).bootstrap.iloc[0]

    @jax.jit
    def replicate(rows, truth):
        sample = reduce(rows, keep_rows=True)
        return test(system.layout, sample, truth, test.places[0], named_key(0, "bootstrap"))

    rows, width = frame[list(system.variables)].to_numpy(), row.ci_high - row.ci_low
    found = replicate(rows, np.array([0.25, 0]))
    assert found.p_value[0] == pytest.approx(row.p_value)
    assert found.width[0] == pytest.approx(width, rel=5e-3)
    for truth, covered in ((row.ci_low + width / 100, True), (row.ci_low - width / 100, False)):
        assert replicate(rows, np.array([truth, 0])).covered[0] == covered


def study(tests, replicates=2000):
    """Weak instruments, strong endogeneity and heteroskedastic errors."""
    names = ["z1", "z2", "z3"]
    scenario = jsem.Scenario(
        "weak",
        error_covariance=[[1, 0.9], [0.9, 1]],
        exogenous=jsem.NormalRegressors(names, np.eye(3), redraw=True),
        heteroskedastic={"z1": 0.5},
    )
    return jsem.Study(
        jsem.System({"y": "y ~ x", "x": "x ~ z1 + z2 + z3"}),
        coefficients={
            "y": {"Intercept": 0, "x": 1},
            "x": {"Intercept": 0} | dict.fromkeys(names, 0.2),
        },
        scenarios=[scenario],
        sample_sizes=[80],
        estimators=[{"method": "2sls", "cov": "robust"}],
        tests=tests,
        replicates=replicates,
    )


def test_the_wild_bootstrap_holds_its_size_where_the_t_test_does_not():
    entry = {"test": "wild-bootstrap", "hypothesis": "y[x]", "resamples": 39}
    entry |= {"interval": "equal-tailed", "offset": [0, -1]}
    result = study([entry]).run(progress=False)
    size, power = (row for _, row in result.tests.iterrows())
    band = 4 * np.sqrt(0.05 * 0.95 / 2000)
    assert abs(size.rejection_rate - 0.05) < band
    assert size.coverage == power.coverage == pytest.approx(1 - size.rejection_rate)
    assert power.rejection_rate > 0.05 + band
    assert size.failed == size.failed_resamples == 0
    assert result.to_frame().set_index("term").coverage["x"] < 0.95 - band
    assert "wild bootstrap with Rademacher weights" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"test": "cluster-bootstrap"}, "'cluster' and 'cluster_size' go together"),
        ({"test": "wild-bootstrap", "method": "gmm"}, "Use bootstrap 'pairs'"),
        ({"test": "wild-bootstrap", "cov": "hac", "lags": 1}, "serial correlation"),
        ({"test": "pairs-bootstrap", "resamples": 50, "alpha": 0.01}, "give 99 or more"),
        ({"test": "pairs-bootstrap", "offset": [0, "1"]}, "offset must be a finite number"),
        ({"test": "sargan", "resamples": 99}, "'resamples' does not apply"),
    ],
)
def test_refusals(entry, words):
    with pytest.raises(jsem.InputError, match=words):
        study([entry])
