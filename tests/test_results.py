import io

import numpy as np
import pytest
from conftest import linear_fit
from scipy.stats import norm

import torchss


def test_shapes_intervals_and_table(network_fit):
    result = network_fit.estimate(torchss.QTE([0.25, 0.5, 0.75]))
    assert [a.shape for a in (result.estimate, result.cov, result.conf_int())] == [(3,), (3, 3), (3, 2)]
    np.testing.assert_allclose(result.estimate, result.arms[1].estimate - result.arms[0].estimate)
    np.testing.assert_allclose(result.conf_int(0.9).T, norm.interval(0.9, result.estimate, result.std_error))
    np.testing.assert_allclose(
        result.to_frame().p_value, 2 * norm.sf(abs(result.estimate / result.std_error))
    )
    with pytest.raises(torchss.InputError, match="level"):
        result.conf_int(95)


def test_a_result_is_immutable(network_fit):
    result = network_fit.estimate(torchss.ATE())
    with pytest.raises(AttributeError):
        result.estimate = 0
    with pytest.raises(ValueError, match="read-only"):
        result.estimate[0] = 0
    with pytest.raises(TypeError):
        result.arms[1] = result


def test_the_summary_reports_the_gain(network_fit):
    arm = network_fit.estimate(torchss.ATE()).arms[1]
    gain = 1 - arm.std_error[0] / arm.labeled_only.std_error[0]
    assert gain > 0.1
    assert f"{gain:.0%} narrower" in network_fit.estimate(torchss.ATE()).summary()


def test_plots_draw_the_intervals(network_fit):
    curve, forest = network_fit.estimate([torchss.QTE([0.75, 0.25, 0.5]), torchss.ATE()])
    (axes,) = curve.plot().axes
    np.testing.assert_allclose(
        axes.lines[0].get_xydata(), np.column_stack([[0.25, 0.5, 0.75], curve.estimate[[1, 2, 0]]])
    )
    assert axes.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(curve.conf_int().max())
    np.testing.assert_allclose(
        forest.plot().axes[0].collections[0].get_segments()[0][:, 0], forest.conf_int()[0]
    )


def test_users_text_stays_text(data):
    name = r"<b>cost in $\frac$"
    result = linear_fit(data.rename(columns={"y": name}), name).estimate(torchss.ATE())
    assert "&lt;b&gt;cost" in result._repr_html_() and "<table" in result._repr_html_()
    result.plot().savefig(io.BytesIO())  # raises if the name is read as mathematics
