import numpy as np
import pytest

from dwimaps.core.errors import InputError
from dwimaps.core.scan import Scan
from dwimaps.io.load import load
from dwimaps.preprocess.mask import automatic_mask
from dwimaps.preprocess.noise import estimate_sigma
from tests.preprocess.phantoms import fibres, head, protocol, rician


def estimate(data, acquisition):
    return estimate_sigma(Scan(data, acquisition), np.ones(data.shape[:-1], bool))[:2]


@pytest.mark.parametrize("snr", [10, 20, 50])
@pytest.mark.parametrize(
    ("acquisition", "voxels", "method"),
    [
        (protocol(2, (1000,), 6), 1000, "the scatter of 2"),
        (protocol(18, (1000, 3000), 30), 30, "the scatter of 18"),
        (protocol(1, (1000,), 30), 600, "MP-PCA"),
        (protocol(0, (1000, 2500), 30), 600, "MP-PCA"),
        (protocol(1, (1000, 3000, 6000), 60), 600, "MP-PCA"),
    ],
)
def test_rician_tables(acquisition, voxels, method, snr):
    sigma, phrase = estimate(rician(fibres(voxels, acquisition), 1 / snr), acquisition)
    assert sigma * snr == pytest.approx(1, abs=0.1)
    assert phrase.startswith(method)


@pytest.mark.parametrize(("directions", "method"), [(6, "the background"), (20, "MP-PCA")])
@pytest.mark.parametrize("snr", [10, 50])
def test_images_with_one_baseline(directions, method, snr):
    acquisition = protocol(1, (2000,), directions)
    signal, inside = head((20, 20, 20), acquisition, csf=3)
    scan = Scan(rician(signal, 1 / snr), acquisition)
    assert estimate_sigma(scan, inside)[:2] == (pytest.approx(1 / snr, rel=0.1), method)
    assert estimate_sigma(scan, inside) == estimate_sigma(scan, inside)


def test_echo_times_drift_and_faults_do_not_count_as_noise():
    acquisition = protocol(6, directions=3, echo_time=[60] * 3 + [100] * 6)
    gain = np.r_[1.05, 1, 0.95, [0.5] * 6]
    data = rician(fibres(2000, acquisition) * gain, 0.02)
    data[:100], data[100:150, 1], data[150:200, 2] = 0, np.nan, 5
    for scale in (1e-6, 1e6):
        assert estimate(data * scale, acquisition)[0] == pytest.approx(0.02 * scale, rel=0.1)


def test_baselines_that_pulsate_give_way_to_mppca():
    acquisition = protocol(4, directions=60)
    signal = fibres(1000, acquisition)
    signal[:, :4] += np.random.default_rng(2).normal(0, 0.06, (1000, 4))
    sigma, phrase = estimate(rician(signal, 0.02), acquisition)
    assert sigma == pytest.approx(0.02, rel=0.1)
    assert phrase.startswith("MP-PCA, since")


def test_one_voxel_says_how_rough_it_is():
    acquisition = protocol(19)
    sigma, phrase = estimate(rician(fibres(1, acquisition)[0], 0.05), acquisition)
    assert sigma == pytest.approx(0.05, rel=0.35)
    assert "about 17%" in phrase


def test_it_asks_when_it_cannot_know():
    short, long = protocol(directions=6), protocol(6, directions=30)
    signal, inside = head((20, 20, 20), short)
    for scan, mask in [
        (Scan(rician(fibres(1, short)[0], 0.05), short), np.array(True)),
        (Scan(rician(signal, 0.05) * inside[..., None], short), inside),
        (Scan(fibres(500, long), long), np.ones(500, bool)),
        (Scan(np.full((500, len(long)), np.nan), long), np.ones(500, bool)),
    ]:
        with pytest.raises(InputError, match="--sigma"):
            estimate_sigma(scan, mask)


# The median in the mask of the noise map from MRtrix3's dwidenoise.
@pytest.mark.parametrize(("name", "mrtrix"), [("philips-trace", 2545), ("siemens-sagittal", 99.6)])
def test_real_scans_against_mrtrix(real_data, name, mrtrix):
    scan = load(real_data / name / "dwi.nii.gz")
    assert 0.9 < estimate_sigma(scan, automatic_mask(scan)[0])[0] / mrtrix < 1.35
