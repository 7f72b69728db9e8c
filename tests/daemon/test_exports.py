import gzip
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.results import LENGTH, RATE_HZ, TRAINS, made_results

from emgd.errors import EmgdError
from emgd.exports import EXPORTS, parse_exports
from emgd.scoring import read_trains


def exported(folder, name):
    results = made_results(folder)
    path = folder / EXPORTS[name].file
    EXPORTS[name].write(results, results.open_recording(), path)
    return path, results


def test_eaf_holds_the_firings_and_centred_templates(tmp_path):
    path, _ = exported(tmp_path, "eaf")
    trains, _ = read_trains(path)
    assert {int(name): (times * RATE_HZ).round().tolist() for name, times in trains.items()} == TRAINS
    template = ElementTree.parse(path).find("{http://ece.wpi.edu/~ted}emglab_freeform/{*}template/{*}I2")
    assert (template.findtext("{*}unit"), template.findtext("{*}chan")) == ("7", "2")
    data = np.array(template.findtext("{*}data").split(), float)
    assert np.gradient(data).argmin() == int(template.findtext("{*}index")) == (len(data) - 1) / 2


def test_the_sorting_holds_each_units_samples_in_order(tmp_path):
    with np.load(exported(tmp_path, "spikeinterface")[0]) as sorting:
        samples, labels = sorting["spike_indexes_seg0"], sorting["spike_labels_seg0"]
        assert {unit: samples[labels == unit].tolist() for unit in sorting["unit_ids"]} == TRAINS
        assert (np.diff(samples) >= 0).all()
        assert sorting["sampling_frequency"].tolist() == [RATE_HZ]


def test_openhdemg_gets_the_signal_and_the_firings_in_both_forms(tmp_path):
    path, results = exported(tmp_path, "openhdemg")
    content = {
        key: json.loads(value) for key, value in json.loads(gzip.decompress(path.read_bytes())).items()
    }
    assert content["MUPULSES"] == list(TRAINS.values())
    binary = np.array(content["BINARY_MUS_FIRING"]["data"])
    assert [np.flatnonzero(column).tolist() for column in binary.T] == content["MUPULSES"]
    assert content["RAW_SIGNAL"]["index"] == list(range(LENGTH))
    assert_allclose(content["RAW_SIGNAL"]["data"], results.open_recording().read(0, LENGTH))
    assert content["EXTRAS"]["data"] == [[3, 1], [7, 2]]


def test_the_option_takes_lists_and_names_its_choices():
    assert parse_exports(["SpikeInterface,emglab"]) == ("eaf", "spikeinterface")
    assert parse_exports(["all"]) == tuple(EXPORTS)
    with pytest.raises(EmgdError, match="eaf, openhdemg, spikeinterface"):
        parse_exports(["xlsx"])
