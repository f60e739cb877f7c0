import pytest

import dwimaps
from tests import heads


@pytest.fixture(scope="session")
def fit_fa(tmp_path_factory):
    """Gives the folder of a dti fit whose FA is the given image, and whose mask is FA > 0."""

    def fit(fa, affine):
        folder = tmp_path_factory.mktemp("maps")
        scan = dwimaps.Scan(heads.signal_with(fa), heads.ACQUISITION, affine)
        dwimaps.fit(scan, "dti", mask=fa > 0, output=folder, report=False, jobs=1)
        return folder

    return fit
