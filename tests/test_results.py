"""A result's arrays, intervals, summary and plots, and the tests across subgroups."""

import io

import numpy as np
import pytest
from conftest import linear_fit, simulated
from scipy.stats import chi2, f, norm

import torchss
from torchss.api.result import unwrap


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


def test_simultaneous_p_values_agree_with_their_intervals(data):
    result = linear_fit(data).estimate(torchss.LinearRegression(["x1", "x2", "x3"]))
    adjusted, single = result.to_frame(simultaneous=True).p_value, result.to_frame().p_value
    checked = [(k, p) for k, p in enumerate(adjusted) if 1e-9 < p < 0.98]
    assert checked and (adjusted >= single).all() and (adjusted > 1.5 * single).any()
    for k, p in checked:
        assert (
            result.conf_int(1 - 1.01 * p, True)[k].prod() > 0 > result.conf_int(1 - 0.99 * p, True)[k].prod()
        )
    drawn = result.plot(simultaneous=True).axes[0].collections[0].get_segments()
    np.testing.assert_allclose(np.array(drawn)[:, :, 0], result.conf_int(simultaneous=True))


def test_subgroups_are_counted_and_compared():
    data = simulated(1500, 600).assign(g=lambda rows: rows.index % 3)
    result = linear_fit(data).estimate(torchss.Subgroups("g"))
    groups, contrasts = unwrap(result)[0].groups, np.diff(np.eye(3), axis=0)
    gaps = contrasts @ result.estimate
    expected = chi2.sf(gaps @ np.linalg.solve(contrasts @ result.cov @ contrasts.T, gaps), 2)
    assert groups.tests[0].p_value == pytest.approx(expected)
    assert groups.labeled[1].tolist() == data[data.t == 1].groupby("g").y.count().tolist()
    assert f"every subgroup: p = {expected:.4f}" in result.summary()


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_subgroups_in_shared_clusters_get_hotellings_test():
    data = simulated(360, 0).assign(g=lambda rows: rows.index % 3, ward=lambda rows: rows.index // 30)
    fit = linear_fit(data, "y", None, ["g"], cluster="ward")
    means = data.groupby(["ward", "g"]).y.mean().unstack().diff(axis=1).iloc[:, 1:]
    t_squared = 12 * means.mean() @ np.linalg.solve(means.cov(), means.mean())
    (test,) = unwrap(fit.estimate(torchss.Subgroups("g")))[0].groups.tests
    assert (test.df, test.p_value) == pytest.approx((10, f.sf(t_squared * 10 / 22, 2, 10)), rel=1e-4)
