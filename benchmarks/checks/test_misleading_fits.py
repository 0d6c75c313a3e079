"""A stalled sampler on a real table."""

from tests.fitting import InProcessFit
from tests.methods.test_fit_warnings import LOGNORMAL, has_warning, load_unit_data


def test_a_stalled_lognormal_on_rural_india_warns(project):
    india = load_unit_data(
        path=project / "data_samples/povcalnet_deciles.csv",
        filter="country = 'India Rural'",
        mean=["mean1", "...", "mean10"],
        n="n",
    )
    fitted = InProcessFit(india, model=LOGNORMAL, sampler={"method": "abc-smc", "particles": 300})
    assert has_warning(fitted, "outside what the table allows")
