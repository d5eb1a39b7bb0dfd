import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from planted import with_attributes

import nx_mmsb


@pytest.mark.filterwarnings("ignore::nx_mmsb.ConvergenceWarning")
def test_the_numbers_that_are_drawn(monks):
    age = [
        {"Young Turks": 200, "Outcasts": 300}.get(x, 400) + p
        for p, (_, x) in enumerate(monks.nodes(data="faction"))
    ]
    with_attributes(monks, age=age, odd=np.arange(18) % 2 == 1)
    result = nx_mmsb.fit(
        monks, 3, covariates=["age", "odd"], pair_covariates={"returned": monks.reverse()}, seed=0
    )
    posterior = result.sample(50, seed=0)
    nodes, shares, pairs = nx_mmsb.draw_coefficients(result, posterior)

    assert nodes.get_yticklabels()[0].get_text() == "age, per 100"
    table = posterior.to_pandas("effects").iloc[:6].mul([100] * 3 + [1] * 3, axis=0)
    assert_allclose([line.get_xdata()[0] for line in nodes.lines[:-1]], table["estimate"])
    ends = [lines.get_segments()[0][:, 0] for lines in nodes.collections]
    assert_allclose(ends, table[["low", "high"]], rtol=1e-6)
    low, high = posterior.interval("pair_coefficients")
    assert_allclose(
        pairs.collections[0].get_segments()[0][:, 0], [low["returned"], high["returned"]]
    )
    curves = np.array([line.get_ydata() for line in shares.lines])
    assert_allclose(curves.sum(axis=0), 1)
    assert_allclose(shares.lines[0].get_xdata()[[0, -1]], [min(age), max(age)])
    assert curves[:, -1].argmax() == result.coefficients["age"].argmax()

    assert len(nx_mmsb.draw_coefficients(result, covariate="odd")[1].patches) == 6
    expected = (
        nx_mmsb.draw_adjacency(result, probabilities=True).figure.axes[1].images[0].get_array()
    )
    assert expected[0, 1] == pytest.approx(result.predict([result.node_order()[:2]])[0])
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        nx_mmsb.draw_coefficients(result, covariate="ages")
    with pytest.raises(ValueError, match="no effects to draw"):
        nx_mmsb.draw_coefficients(nx_mmsb.fit(monks, 2, seed=0))
    plt.close("all")
