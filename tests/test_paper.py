import pytest

from examples.paper import experiments, spectra


@pytest.fixture(scope="module")
def analysis():
    return spectra.Analysis()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "published"), spectra.PUBLISHED.items())
def test_condition_numbers(analysis, name, published):
    spectrum = analysis.spectrum(name)
    assert spectrum[-1] / spectrum[0] == pytest.approx(published, rel=0.01)


@pytest.mark.slow
def test_our_classical_cycle_is_as_poor_as_the_papers(analysis):
    spectrum = analysis.spectrum("WMG, classical")
    assert spectrum[-1] / spectrum[0] == pytest.approx(spectra.PUBLISHED["TG(1,1)"], rel=0.04)


def test_sirt_eigenvalues(analysis):
    values, _ = analysis.sirt_modes()
    for number, published in spectra.PUBLISHED_SIRT.items():
        assert values[number - 1] == pytest.approx(published, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("row", experiments.TABLES["Table 3: 1% noise, regularised"][1][:3])
def test_noisy_table(row):
    *method, published = row
    assert experiments.run(*method, noise=0.01).errors[-1] == pytest.approx(published, rel=0.04)
