"""Exchange, radius distributions, dispersion and added pools, against independent calculations."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import dwimaps
from dwimaps import Compartment, InputError, Parameter
from dwimaps.models import registry
from tests import synthetic

PAPER = synthetic.exchange_paper()
AXIS = np.array([2, 1, 2]) / 3


def simulated(acquisition, walkers=20_000, **substrate):
    substrate = {"kind": "packed", "axis": AXIS.tolist(), **substrate}
    return dwimaps.simulate(
        {"seed": 1, "walkers": walkers, "substrate": substrate, "acquisition": acquisition}
    )


def test_exchange_is_the_cylinder_and_zeppelin_with_their_losses():
    def pool(f, d_par):
        return dwimaps.predict(
            "zeppelin-cylinder", PAPER, f=f, d_par=d_par, d_perp=0.9, R=1.5, direction=AXIS
        )

    loss = 0.07**2 * 18 * np.sqrt(1 - (PAPER.bvecs @ AXIS) ** 2) * (PAPER.bvals > 0) / 1.5**2
    expected = 0.4 * pool(1, 2.0) * np.exp(-2.0 * loss) + 0.6 * pool(0, 2.8) * np.exp(-0.9 * loss)
    found = dwimaps.predict(
        "exchange", PAPER, f=0.4, R=1.5, k=0.07, D_in=2, d_par=2.8, d_perp=0.9, direction=AXIS
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_exchange_reaches_fixed_tissue_and_ignores_how_baselines_are_written():
    truth = {"f": 0.2, "R": 0.25, "k": 0.05, "D_in": 0.05, "d_par": 0.47, "d_perp": 0.27}
    for b in (0, 5, 15):
        bvals, bvecs = np.append(b, PAPER.bvals[1:]), np.vstack([[1, 0, 0], PAPER.bvecs[1:]])
        acquisition = dwimaps.Acquisition(bvals, bvecs, small_delta=10, big_delta=18)
        signal = dwimaps.predict("exchange", acquisition, direction=AXIS, **truth)
        assert signal[0] == pytest.approx(1, abs=0.006)
        result = synthetic.fit("exchange", acquisition, signal)
        assert {name: result[name] for name in truth} == pytest.approx(truth, rel=0.01)


def test_exchange_with_k_fixed_still_finds_the_best_fit():
    truth = synthetic.tissue("exchange", 400) | {"k": 0.05}
    exact = dwimaps.predict("exchange", PAPER, **truth)
    measured = synthetic.rician(exact, 30)
    result = synthetic.fit("exchange", PAPER, measured, fix={"k": 0.05})
    assert synthetic.share_worse_than_truth(result, measured, exact) < 0.01


def test_restarts_leave_the_axis_on_a_clear_bundle(brain):
    scan, mask = brain
    region = dwimaps.roi(scan, mask=mask, fa_min=0.5)
    samples = dwimaps.Scan(scan.data[region][::8], scan.acquisition)
    axes = dwimaps.fit(samples, "exchange", starts=8)["direction"]
    assert np.percentile(synthetic.angles(axes, dwimaps.fit(samples, "dti")["V1"]), 95) < 15


def test_exchange_says_when_a_compartment_is_a_slow_pool(brain):
    scan, mask = brain
    for bounds in ({}, {"D_in": (1, 3.5)}):
        result = dwimaps.fit(scan, "exchange", mask=mask, fa_min=0.6, bounds=bounds)
        assert any("slow water" in x and "of the voxels" in x for x in result.notices)


@pytest.mark.parametrize(("D_in", "warned"), [(0.2, True), (1.9, False)])
def test_a_remark_on_one_signal_does_not_speak_of_voxels(D_in, warned):
    truth = {"f": 0.3, "R": 1, "k": 0.02, "D_in": D_in, "d_par": 1.7, "d_perp": 0.6}
    signal = dwimaps.predict("exchange", PAPER, direction=(0, 0, 1), **truth)
    notices = dwimaps.fit(dwimaps.Scan(signal, PAPER), "exchange").notices
    assert any(notice.startswith("In this signal, one of D_in") for notice in notices) == warned


def test_k_rises_with_the_simulators_permeability():
    media = {
        "intra": {"diffusivity": 2.0},
        "extra": {"diffusivity": 3.0},
        "radius": 1.5,
        "density": 0.5,
        "count": 400,
    }
    signals = [simulated(PAPER, permeability=p, **media).signal for p in (0, 0.006, 0.024)]
    k = synthetic.fit("exchange", PAPER, np.array(signals))["k"]
    assert k[0] < k[1] < k[2]
    assert k[2] == pytest.approx(0.088, abs=0.02)


@pytest.mark.parametrize(("f", "t_ex"), [(0.6, 25.0), (0.1, 1.0), (1.0, 40.0), (0.0, 4000.0)])
def test_karger_against_the_matrix_exponential(f, t_ex):
    acquisition = synthetic.strong()
    cos2, b = (acquisition.bvecs @ AXIS) ** 2, acquisition.bvals / 1000
    decay = b[:, None] * np.column_stack([2.2 * cos2, 1.5 * cos2 + 0.8 * (1 - cos2)])
    time = acquisition.big_delta - acquisition.small_delta / 3
    mixing = np.array([[f - 1, f], [1 - f, -f]]) / t_ex
    expected = (
        linalg.expm(time[:, None, None] * mixing - decay[:, None] * np.eye(2)) @ [f, 1 - f]
    ).sum(axis=1)
    found = dwimaps.predict(
        "karger", acquisition, f=f, t_ex=t_ex, D_in=2.2, d_par=1.5, d_perp=0.8, direction=AXIS
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_karger_finds_the_simulators_exchange_time():
    counts = {1000: 12, 3000: 20, 6000: 20}
    acquisition = synthetic.joined(
        *(synthetic.shells(counts, 1, small_delta=2, big_delta=t) for t in (15, 30, 60))
    )
    media = {"intra": {"diffusivity": 2.0}, "extra": {"diffusivity": 2.0}}
    simulation = simulated(
        acquisition, 40_000, kind="hexagonal", radius=1.0, density=0.5, permeability=0.01, **media
    )
    result = synthetic.fit("karger", acquisition, simulation.signal)
    # Water stays in a cylinder for R / 2P, and t_ex is that times 1 − f.
    assert result["t_ex"] == pytest.approx(0.5 * 1.0 / (2 * 0.01), rel=0.15)
    assert result["f"] == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(("mean", "spread"), [(2, 0.05), (1, 0.5), (3, 1.5), (0.8, 0.8), (6, 3)])
def test_gamma_against_brute_force(mean, spread):
    acquisition, common = synthetic.strong(), {"f": 1, "d_par": 1.7, "direction": AXIS}
    radii = np.linspace(1e-3, mean + 22 * spread, 6000)
    weights = stats.gamma.pdf(radii, (mean / spread) ** 2, scale=spread**2 / mean) * radii**2
    expected = (
        weights @ dwimaps.predict("ball-cylinder", acquisition, R=radii, **common) / weights.sum()
    )
    found = dwimaps.predict("ball-gamma", acquisition, R=mean, R_spread=spread, **common)
    np.testing.assert_allclose(found, expected, atol=5e-4)


def test_gamma_against_the_simulators_gamma_pack():
    parts = [synthetic.shells({1000: 6, 3000: 6}, 1, small_delta=15, big_delta=t) for t in (20, 50)]
    acquisition = synthetic.joined(*parts)
    media = {"intra": {"diffusivity": 1.7}, "extra": {"diffusivity": 1.7}}
    simulation = simulated(
        acquisition,
        radius=2.5,
        radius_sd=1.1,
        distribution="gamma",
        density=0.6,
        count=4000,
        **media,
    )
    common = {"f": 1, "d_par": 1.7, "direction": AXIS, "R": 2.5}
    allowed = 4 * simulation.compartment_errors["intra"] + 0.004
    inside = simulation.compartments["intra"]
    assert (
        np.abs(dwimaps.predict("ball-gamma", acquisition, R_spread=1.1, **common) - inside)
        < allowed
    ).all()
    assert (
        np.abs(dwimaps.predict("ball-cylinder", acquisition, **common) - inside) > 3 * allowed
    ).any()


@pytest.mark.parametrize("d_par", [1.7, 3.0])
@pytest.mark.parametrize("odi", [0, 1e-4, 0.003, 0.02, 0.11, 0.37, 0.8, 1])
def test_noddi_against_dense_integration(odi, d_par):
    acquisition = synthetic.shells({300: 8, 2000: 8, 10_000: 30}, 1)
    b, g, kappa = (
        acquisition.bvals / 1000,
        acquisition.bvecs,
        1 / np.tan(np.pi / 2 * max(odi, 1e-9)),
    )
    nodes, weights = special.roots_legendre(300)
    polar = (nodes + 1) / 2 * min(np.pi / 2, 9 / np.sqrt(kappa))
    polar, azimuth = np.meshgrid(polar, np.arange(200) * 2 * np.pi / 200, indexing="ij")
    density = (weights[:, None] * np.sin(polar) * np.exp(-kappa * np.sin(polar) ** 2)).ravel()
    sticks = np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1
    )
    cos2, density = (sticks.reshape(-1, 3) @ g.T) ** 2, density / density.sum()
    inside = density @ np.exp(-b * d_par * cos2)
    outside = np.exp(-b * (density @ (d_par * cos2 + d_par * 0.3 * (1 - cos2))))
    expected = 0.1 * np.exp(-2.5 * b) + 0.9 * (0.7 * inside + 0.3 * outside)
    tissue = {"NDI": 0.7, "ODI": odi, "FWF": 0.1, "d_par": d_par, "d_csf": 2.5, "direction": "z"}
    np.testing.assert_allclose(
        dwimaps.predict("noddi", acquisition, **tissue), expected, atol=1e-4 / 3
    )


def test_fixing_a_constant_reaches_the_fit_and_its_prediction():
    acquisition, truth = synthetic.hcp(), synthetic.tissue("noddi", 5)
    signal = dwimaps.predict("noddi", acquisition, d_par=0.6, d_csf=2.0, **truth)
    result = synthetic.fit("noddi", acquisition, signal, fix={"d_par": 0.6, "d_csf": 2})
    np.testing.assert_allclose(result["NDI"], truth["NDI"], rtol=1e-4)
    np.testing.assert_allclose(result.predict(), signal, atol=1e-6)


@pytest.mark.parametrize(
    ("scan", "options"), [("genu-36-shells", {}), ("cat-spinal-cord", {"fix": {"direction": "z"}})]
)
def test_added_pools_lower_the_bic_of_real_tissue(real_data, scan, options):
    mask = real_data / scan / "mask.nii.gz"
    names = [f"zeppelin-cylinder{ending}" for ending in ("", "-csf", "-dot", "-csf-dot")]
    rows = dwimaps.compare(
        real_data / scan / "dwi.nii.gz",
        names,
        starts=3,
        mask=mask if mask.exists() else None,
        **options,
    )
    assert rows[0]["BIC"] < next(row["BIC"] for row in rows if row["model"] == names[0]) - 10


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_compartments", dict(registry._compartments))


def spheres(b, D_sphere):
    return np.exp(-b * D_sphere)


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize(
    ("role", "name"),
    [("extra", "own-stick"), ("intra", "zeppelin-own"), ("added", "ball-stick-own")],
)
def test_a_users_compartment_joins_everything(role, name, tmp_path):
    own = Compartment("own", spheres, [Parameter("D_sphere", (0, 1), 0.2, "µm²/ms")], role=role)
    dwimaps.register_compartment(own)
    acquisition = synthetic.strong()
    truth = synthetic.tissue(name, 8, D_sphere=(0.1, 0.3), f_own=(0.1, 0.3))
    signal = synthetic.gaussian(dwimaps.predict(name, acquisition, **truth), 2000)
    result = synthetic.fit(
        name, acquisition, signal, uncertainty=True, output=tmp_path, report=False
    )
    assert (np.abs(result["D_sphere"] - truth["D_sphere"]) < 4 * result["D_sphere_sd"]).all()
    assert result["D_sphere_sd"].max() < 0.01
    np.testing.assert_allclose(dwimaps.load_result(tmp_path / name).predict(), signal, atol=0.003)
    assert (
        dwimaps.check(acquisition, name, snr=30)["models"][name]["parameters"]["D_sphere"]["sd"] > 0
    )


@pytest.mark.usefixtures("own_registry")
def test_faulty_compartments_are_explained():
    parameter = Parameter("D_sphere", (0, 1), 0.2)
    with pytest.raises(InputError, match="Did you mean 'D_sphere'"):
        Compartment("own", lambda b, D_spere: b, [parameter], role="extra")
    with pytest.raises(InputError, match="built-in"):
        dwimaps.register_compartment(Compartment("ball", spheres, [parameter], role="extra"))
    with pytest.raises(InputError, match="start"):
        Parameter("x", (0, 1), 2)
    dwimaps.register_compartment(
        Compartment("own", lambda r: r, [Parameter("r", (0, 1), 1)], role="extra")
    )
    with pytest.raises(InputError, match="two maps"):
        dwimaps.list_models("own-cylinder")


@pytest.mark.usefixtures("own_registry")
def test_a_users_parameter_names_carry_no_built_in_behaviour():
    def outside(b, cos2, d_par, d_perp, k):
        return np.exp(-k * b * d_par * cos2) / (1 + b * d_perp * (1 - cos2))

    parameters = [Parameter("d_perp", (0, 3), 0.2), Parameter("k", (0, 2), 1.0, constant=True)]
    dwimaps.register_compartment(Compartment("own", outside, parameters, role="extra"))
    acquisition, truth = synthetic.hcp(), {"f": 0.7, "d_par": 1.7, "d_perp": 0.1, "R": 8}
    signal = dwimaps.predict("own-cylinder", acquisition, direction="z", **truth)
    result = synthetic.fit("own-cylinder", acquisition, signal, starts=10)
    assert {name: result[name] for name in truth} == pytest.approx(truth, rel=0.01)
    with pytest.raises(InputError, match="meaning in formulas"):
        Compartment("own", lambda b: b, [Parameter("b", (0, 1), 1)], role="extra")
