"""The option Metal, on exact integrals with a spectrum, scatter and starved rays."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from astra_wmg import reconstruct
from tests.builders import mbir, metal, phantoms, scans
from tests.builders.harness import solve
from tests.builders.scans import error

UNWEIGHTED = {"noise_weights": False}


def solved(scan, **options):
    return reconstruct(*scan.arguments, **{"penalty": "huber", **options})


@pytest.fixture(scope="module")
def steel():
    return metal.pins(96, "parallel", "steel", 1e4, 0.03, width=6)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((128, "fan", "titanium", 1e6, 0.05, 0.06, 6), {}),
        ((128, "fan", "steel", 1e4, 0.03, 0.06, 6), {"penalty": "patches"}),
        ((128, "fan", "steel", 300, 0.002, 0.06, 10), UNWEIGHTED),
        ((128, "parallel", "steel", 1e5, 0.05, 0.05, 4), {"min_value": 0, "margin": 8}),
        ((64, "cone", "steel", 1e3, 0.01, 0.07, 8), UNWEIGHTED),
    ],
)
def test_the_band_goes_and_the_pins_stay(arguments, options):
    pins = metal.pins(*arguments)
    bare, before = solved(pins.bare).image, solved(pins.scan, **options)
    after = solved(pins.scan, metal=True, **options)
    (band, streaks), (left, rest) = (pins.scores(each.image, bare) for each in (before, after))
    assert after.metal and not before.metal and band > 0.15 and abs(left) < 0.1
    assert rest < 0.8 * streaks and after.projections <= 2 * before.projections
    assert after.image[pins.cores].mean() > 0.95 * before.image[pins.cores].mean()


@pytest.mark.parametrize("name", ["Bones", "Beads", "Shepp-Logan", "Tube"])
@pytest.mark.parametrize("photons", [100, 1e6])
def test_dense_parts_that_keep_the_model_change_nothing(name, photons):
    if name == "Bones":
        scan = metal.pins(96, photons=100 * photons).bare
    else:
        scan = mbir.counted_scan(name, 96, 96, photons)
    plain, asked = solved(scan), solved(scan, metal=True)
    assert not asked.metal and np.array_equal(asked.image, plain.image)
    assert asked.projections <= 2 * plain.projections
    assert any(note.startswith("metal: All rays") for note in asked.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_the_bright_rim_of_a_measured_scan_is_no_metal():
    scan = scans.cylinder(3, 2)
    plain, asked = (solved(scan, metal=each).image for each in (False, True))
    below_the_beads = np.s_[46:]
    assert error(asked[below_the_beads], plain[below_the_beads]) < 0.03


def test_a_real_dark_spot_between_the_pins_stays(steel):
    spot = np.array([[1, 0.1, 0.1, 0, 0.05, 0]])
    bare = solved(steel.bare).image
    water = np.median(bare[steel.band])
    lacking = water / 2 * phantoms.line_integrals(spot, 48, steel.scan.proj_geom)
    image = solved(replace(steel.scan, sinogram=steel.scan.sinogram - lacking), metal=True).image
    core = phantoms.pixel_means(spot * (1, 0.6, 0.6, 1, 1, 1), 48, 96) > 0.5
    assert image[core].mean() / water == pytest.approx(0.5, abs=0.1)


def test_each_slice_of_a_stack_is_judged_by_itself(steel):
    slices = np.array([steel.scan.sinogram, steel.bare.sinogram, 0 * steel.bare.sinogram])
    stack = replace(steel.scan, sinogram=slices)
    plain, asked = solved(stack).image, solved(stack, metal=True).image
    assert abs(steel.scores(asked[0], plain[1])[0]) < 0.1 < steel.scores(plain[0], plain[1])[0]
    assert error(asked[1], plain[1]) < 0.01 and not asked[2].any()


@pytest.mark.slow
def test_a_cone_beam_in_slabs_loses_its_band_too():
    pins = metal.pins(64, "cone", "steel", 1e4, 0.02, 0.07, 8)
    cut = solved(pins.scan, metal=True, max_memory=24_000_000, **UNWEIGHTED)
    assert cut.metal and any("slabs" in note for note in cut.notes)
    assert abs(pins.scores(cut.image, solved(pins.bare).image)[0]) < 0.1


@pytest.mark.parametrize("penalty", ["huber", "patches"])
def test_the_plugin_and_the_command_do_the_same(run, steel, penalty):
    expected = solved(steel.scan, metal=True, penalty=penalty).image
    assert error(mbir.mbir(steel.scan, Metal="true", Penalty=penalty).image, expected) < 0.01
    np.save("scan.npy", steel.scan.sinogram[:, None])
    flags = "--no-log", "--centre", 47.5, "--angle-range", 0, 178.125, "--penalty", penalty
    run("scan.npy", *flags, "--metal", "-o", "out.h5")
    with h5py.File("out.h5") as file:
        (dataset,) = file.values()
        image, attributes = dataset[0], {**file.attrs, **dataset.attrs}
    record = next(json.loads(text) for text in attributes.values() if "edge_scale" in str(text))
    assert error(image, expected) < 0.01 and record["metal"] and record["penalty"] == penalty


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("WMG", {}),
        ("WMG", {"Penalty": "tv"}),
        ("BICGSTAB", {}),
        ("SIRT-TIKHONOV", {}),
        ("WMG-MBIR", {"Prior": "start"}),
    ],
)
def test_what_it_cannot_serve_is_refused(steel, kind, options):
    with pytest.raises(Exception, match="Metal needs the penalty 'huber' or 'patches'"):
        solve(steel.scan, kind=kind, Metal=True, **options)


def test_sirt_refuses_patches(steel):
    with pytest.raises(Exception, match="a quadratic Penalty"):
        solve(steel.scan, kind="SIRT-TIKHONOV", Penalty="patches")
