import numpy as np
import pytest

import daejax as dj
from tests.models import GENERATOR, bodies, fixed, generator

T = np.linspace(0, 2, 9)


def test_two_joined_bodies():
    found = dj.analyze(bodies())
    assert (found.index, found.n_states, found.well_posed) == (2, 1, True)
    assert found.finite_variance == {"v1": True, "v2": True, "f": False}
    assert found.initial == pytest.approx({"v1": 0.5, "v2": 0.5, "f": 0})
    assert found.project({"v1": 4}) == pytest.approx({"v1": 2, "v2": 2, "f": 0})
    assert "projected to v1 = 0.5, v2 = 0.5" in " ".join(str(found).split())
    assert all(dj.analyze(bodies(measured=2, filtered=True)).finite_variance.values())


def test_measuring_the_force_is_refused_with_the_remedy():
    assert not dj.analyze(bodies(measured=2)).well_posed
    for call in (dj.log_likelihood, dj.smooth):
        with pytest.raises(dj.IllPosedError, match="'f'.*'w1'.*relative degree 1.*presampling"):
            call(bodies(measured=2), {}, dj.Data(T, T))


def test_a_presampling_filter_mends_a_white_output():
    E, F = np.diag([1, 0, 0.01]), np.array([[-2.0, 0, 0], [0, -1, 0], [1, 1, -1]])
    assert not dj.analyze(fixed(E=E[:2, :2], F=F[:2, :2], J=np.eye(2), H=[1, 1])).well_posed
    assert dj.analyze(fixed(E=E, F=F, J=np.eye(3, 2), H=[0, 0, 1])).well_posed


@pytest.mark.parametrize("level", [1e-30, 1e30])
def test_the_verdict_does_not_depend_on_the_noise_level(level):
    model = fixed(E=np.diag([1, 0]), F=-np.eye(2), J=np.diag([1, level]), H=[1, 1])
    assert dj.analyze(model).finite_variance == {"z0": True, "z1": False}


def test_the_generator():
    found, omega = dj.analyze(generator()), np.array([0.0, 0.3, 40.0])
    assert (found.index, found.n_states, found.input_derivatives) == (3, 1, {"u4": 0})
    assert set(found.impulses["angle"]) == {"omega", "M1", "u1", "u2"}
    _, k, L, R1, R2 = GENERATOR.values()
    response = dj.frequency_response(generator(), {}, omega)
    np.testing.assert_allclose(
        response[:, 0, 0], R2 * k * 1j * omega / (L * 1j * omega + R1 + R2), atol=1e-13
    )
    assert dj.analyze(generator(L=1e-9, R2=1e6)).index == 3


def test_the_generator_without_inductance_has_no_state():
    for found in (dj.analyze(generator(L=0.0)), dj.analyze(generator(), {"L": 0.0})):
        assert (found.n_states, found.input_derivatives) == (0, {"u4": 1})
    model, u = generator().fix(L=0.0), T**2
    np.testing.assert_allclose(dj.standard_form(model).D[:, 0, 0], [0, 1.5, 0], atol=1e-13)
    with pytest.raises(dj.DataError, match='first derivative.*hold="zoh".*hold="foh"'):
        dj.log_likelihood(model, {}, dj.Data(T, T, u))
    value = dj.log_likelihood(model, {}, dj.Data(T, 3 * T + 0.05, u, u_derivatives=[2 * T]))
    assert value == pytest.approx(-4.5 * (np.log(2 * np.pi * 0.05**2) + 1), rel=1e-12)


@pytest.mark.parametrize(("measured", "needed"), [("u4", 1), ("omega", 2), ("M1", 3)])
def test_noise_on_the_angle_needs_its_relative_degree(measured, needed):
    assert dj.analyze(generator(measured, needed)).well_posed
    with pytest.raises(dj.IllPosedError, match=f"Spectrum of relative degree {needed} "):
        dj.standard_form(generator(measured, needed - 1))


def test_the_jump_of_barton_and_galan():
    model = fixed(
        E=[[1, 2], [0, 0]], F=[[0, 0], [-1, -1]], G=[0, 1], H=[1, 0], initial=dj.Known(0.0)
    )
    found = dj.analyze(model)
    assert found.jumps["u0"] == pytest.approx({"z0": 2, "z1": -1})
    assert found.continuous == (pytest.approx({"z0": 1, "z1": 2}),)
    assert "z0 + 2 z1" in str(found)
    moved = dj.simulate(model, {}, dj.Data(T, None, 1.0 * (T >= 1))).mean
    np.testing.assert_allclose(moved, np.outer(T >= 1, [2, -1]), atol=1e-13)


def test_a_start_at_zero_freezes_no_special_case():
    assert dj.analyze(generator(L=dj.Param(0.0))).n_states == 1


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (dict(E=np.diag([1, 0]), F=np.diag([1, 0]), H=[1, 1]), "singular.*'z1'"),
        (dict(F=np.eye(2), H=[1, 1, 1]), "H has shape"),
        (dict(F=np.ones((2, 3)), H=[1, 1]), "F has shape"),
        (dict(F=np.eye(2), H=[1, 1], G=np.ones((3, 1))), "G has shape"),
        (dict(F=-1.0, H=1.0, R=-1.0), "R is no covariance"),
        (dict(F=np.nan, H=1.0), "F holds NaN"),
        (dict(F=-1.0, H=1.0, J=1.0, noise=[dj.Spectrum([1, 0], [1])]), "not proper"),
        (dict(F=-1.0, H=1.0, J=1.0, noise=[dj.Spectrum([1], [1, -1])]), "not stable"),
        (dict(F=-1.0, H=1.0, initial=dj.Known([0, 0])), "initial mean has shape"),
    ],
)
def test_mistakes_in_a_system_raise_at_once(matrices, message):
    with pytest.raises(dj.ModelError, match=message):
        fixed(**matrices)


def test_mistakes_in_parameters_raise_at_once():
    with pytest.raises(dj.ModelError, match="'k' starts at -1.0, outside its bounds"):
        generator(k=dj.Param(-1.0, lower=0))
    with pytest.raises(dj.ModelError, match="no parameter 'r2'. Did you mean 'R2'"):
        dj.standard_form(generator(), {"r2": 1.0})


def test_noise_functions_of_input_and_time_may_have_a_further_default_argument():
    def system(p):
        return dj.NonlinearSDE(
            drift=lambda x, u, t: -x,
            diffusion=lambda u, t, s=p["s"]: s[:, None],
            output=lambda x, u, t: x[0],
            R=lambda u, t, s=p["s"]: s[0],
            initial=dj.Known([0.0, 0.0]),
        )

    assert dj.Model(system, {"s": np.ones(2)}).names.noises == ("w0",)
