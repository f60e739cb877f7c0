"""Models in fixed tissue, and beyond the range in which they hold."""

import numpy as np
import pytest

import dwimaps
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.models.priors import priors_for
from dwimaps.models.registry import find_model, model_names
from dwimaps.models.settings import Settings
from dwimaps.pipeline.notices import protocol_notices
from dwimaps.quality.b_range import looks_fixed
from dwimaps.quality.validity import TissueSlowness
from tests import synthetic

SHELLS = synthetic.shells({1000: 30, 2000: 30}, 4)
FIXED_TENSOR = np.exp(-SHELLS.bvals / 1000 * (0.15 + 0.35 * SHELLS.bvecs[:, 0] ** 2))
FIXED_IN_WATER = 0.7 * FIXED_TENSOR + 0.3 * np.exp(-2 * SHELLS.bvals / 1000)


def test_every_constant_diffusivity_is_slower_in_fixed_tissue():
    for model in map(find_model, model_names(with_added=True)):
        held = Settings(tissue="fixed").restricted_to(model.parameters).fix
        constants = [p for p in model.parameters if p.constant and p.unit == DIFFUSIVITY]
        assert held.keys() == {p.name for p in constants}
        assert all(held[p.name] < p.start for p in constants)


def test_the_posterior_takes_the_same_constants_unless_they_are_given():
    model = find_model("standard")
    assert priors_for(model, Settings())["d_csf"].high == 3
    assert priors_for(model, Settings(tissue="fixed"))["d_csf"].high == 2
    assert priors_for(model, Settings(tissue="fixed", fix={"d_csf": 1.8}))["d_csf"].high == 1.8


def test_least_squares_recovers_fixed_tissue_in_water():
    result = dwimaps.fit(dwimaps.Scan(FIXED_IN_WATER, SHELLS), "fwdti", tissue="fixed")
    assert (result["MD"], result["f_csf"]) == pytest.approx((0.8 / 3, 0.3), rel=1e-3)
    assert result.metadata["constants"] == {"d_csf": 2}
    np.testing.assert_allclose(result.predict(), FIXED_IN_WATER, rtol=1e-3)


def test_one_models_constant_is_not_anothers_parameter():
    scan = dwimaps.Scan(FIXED_TENSOR, SHELLS)
    results = dwimaps.fit(scan, "noddi,zeppelin-stick", tissue="fixed")
    assert results["noddi"].metadata["constants"] == {"d_par": 0.6, "d_csf": 2}
    assert results["zeppelin-stick"]["d_par"] == pytest.approx(0.5, rel=0.01)
    with pytest.raises(dwimaps.InputError, match=r"has neither. Leave it out\.$"):
        dwimaps.fit(scan, "dti", tissue="fixed")
    with pytest.raises(dwimaps.InputError, match="--method posterior"):
        dwimaps.fit(scan, "zeppelin-stick", tissue="fixed")


@pytest.mark.parametrize(("method", "tolerance"), [("joint", 0.01), ("theil-sen", 0.1)])
def test_mads_unimpeded_water_is_at_room_temperature(method, tolerance):
    b = np.array([0, 0.3, 0.4, 0.5, 0.7, 2, 3, 4, 5, 6, 8, 10, 12])
    signal = 0.3 * np.exp(-2 * b) + 0.6 * np.exp(-0.3 * b) + 0.1
    scan = dwimaps.Scan(signal, dwimaps.Acquisition(1000 * b))
    result = dwimaps.fit(scan, "mad", tissue="fixed", method=method)
    assert result["fUI"] == pytest.approx(0.3, abs=tolerance)


def notices_of(signal, acquisition, model, **options):
    scan = dwimaps.Scan(signal, acquisition)
    return dwimaps.fit(scan, model, **options).notices


@pytest.mark.parametrize("signal", [FIXED_TENSOR, FIXED_IN_WATER])
def test_living_constants_in_fixed_tissue_get_a_warning(signal):
    def warns(model, **options):
        return [x for x in notices_of(signal, SHELLS, model, **options) if "--tissue fixed" in x]

    assert "d_par at 1.7 and d_csf at 3" in warns("noddi")[0]
    assert "holds d_csf at 3" in warns("noddi", fix={"d_par": 0.5})[0]
    assert warns("fwdti", b_max="auto")
    assert not warns("fwdti", tissue="fixed")
    assert not warns("dti")


@pytest.mark.parametrize("name", ["brain-8-shells", "genu-36-shells"])
def test_living_brain_does_not_look_fixed(real_data, name):
    scan = dwimaps.load(real_data / name / "dwi.nii.gz")
    assert not looks_fixed(scan.data.reshape(-1, len(scan.acquisition)), scan.acquisition)


@pytest.mark.parametrize("model", ["sandi", "ball-stick-sphere"])
@pytest.mark.parametrize(
    ("times", "remedy"), [((22,), None), ((70,), "one Δ"), ((20, 70), "--diffusion-time 20")]
)
def test_cell_bodies_are_sealed_only_at_short_times(model, times, remedy):
    shells = dict.fromkeys((1000, 2000, 3000, 5000, 8000), 12)
    acquisition = synthetic.joined(
        *(synthetic.shells(shells, 1, small_delta=10, big_delta=time) for time in times)
    )
    notices = protocol_notices(find_model(model), acquisition, Settings(), TissueSlowness())
    assert [remedy in text for text in notices] == ([True] if remedy else [])
