"""Every vendor's slave reaches data exchange in the simulator, with our master and with pyprofibus's."""

import contextlib
import importlib.util
import random
import subprocess
import sys
from pathlib import Path

import pytest

import fieldbus
import gsd
from fieldbus.links.address import parse_url
from gsd.configuration import default_modules
from profibus_dpv1.generic.choice import modules_in, modules_option
from profibus_dpv1.generic.importer import model_of
from profibus_dpv1.sim.virtual_slave import SlaveApplication
from tests.conftest import missing
from tests.profibus_dpv1.dp.test_pyprofibus import CONF


@pytest.fixture(scope="module")
def files(public):
    loaded = [
        gsd.load(path) for path in sorted((public / "gsd").iterdir()) if path.suffix.lower()[:3] == ".gs"
    ]
    slaves = [file for file in loaded if not file.is_master]
    assert len(slaves) >= 40
    return slaves


def chosen(file, modules):
    return model_of(file, {"modules": modules_option(file, modules)})


def sample(file):
    return model_of(file, model_of(file, {}, may_pick=True).options)


def test_our_master_exchanges_data_with_all_on_one_line(files, fieldbus_sim):
    with contextlib.ExitStack() as stack:
        for address, file in enumerate(files, 1):
            virtual = fieldbus.virtual_device(sample(file))
            virtual.inputs = random.Random(address).randbytes(len(virtual.inputs))
            url = fieldbus_sim.serve(virtual, "dp", bus="dp", address=address)
            with fieldbus.connect(url) as slave:
                values = slave.read()
                assert values == {name: virtual.get(name) for name in values}, file.path
                assert (virtual.state, slave.get("diagnosis")) == ("in data exchange", "no fault"), file.path
                if outputs := [name for name in slave.model.objects.names if "_out" in name]:
                    slave.set(consent=True, **{outputs[-1]: 0x5A})
                    assert virtual.outputs == bytes(len(virtual.outputs) - 1) + b"\x5a", file.path
                if address == 1:
                    stack.enter_context(fieldbus.connect(url))  # keeps the port open


def test_the_simulated_slave_takes_what_our_master_sends_for_any_module(files):
    count = 0
    for file in files:
        for module in random.Random(1).sample(file.modules, min(len(file.modules), 25)):
            for modules in ([module], [*default_modules(file), module]):
                try:
                    gsd.configure(file, modules)
                except fieldbus.InputError:
                    continue
                model, count = chosen(file, modules), count + 1
                application = SlaveApplication(fieldbus.virtual_device(model))
                config, where = model.configuration.chk_cfg, (file.path, module.name)
                assert config.endswith(module.config), where
                assert application.accepts(model.set_prm(1)) and application.configure(config), where
                assert modules_in(file, config, len(model.configuration.user_data)), where
    assert count > 500


def test_every_diagnosis_text_can_be_raised_and_comes_back(files):
    count = 0
    for file in files:
        virtual = fieldbus.virtual_device(sample(file))
        for texts in (file.diagnosis, *file.diagnosis_by_type.values()):
            for text in [each.strip() for each in texts.bits.values() if each.strip()][:20]:
                virtual.clear_alarm()
                virtual.raise_alarm(text)
                assert text in virtual.get("diagnosis"), file.path
                count += 1
    assert count > 100


# pyprofibus 1.13 finds no ident or no module in the first four, and sends 4 of the 11 parameter bytes of the last.
MISREAD = {"DESY_MSyS_V11.gsd", "SIEM802D.gse", "si018105.gsf", "SIEM8FFF.GSD", "BIMF5861.GSD"}


def with_outputs(file):
    """pyprofibus takes no slave without outputs, and cannot tell modules of one name apart."""
    for modules in [[], *([*default_modules(file), each] for each in file.modules), *zip(file.modules)]:
        with contextlib.suppress(fieldbus.InputError):
            if (model := chosen(file, modules)).configuration.outputs and "#" not in model.options.get(
                "modules", ""
            ):
                return model
    return None


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
def test_pyprofibus_exchanges_data_with_all_that_it_can_read(files, fieldbus_sim, tmp_path):
    if importlib.util.find_spec("pyprofibus") is None:
        missing("pyprofibus")
    slaves, written = {}, {}
    for address, file in enumerate(files, 3):
        name = Path(file.path).name
        if name in MISREAD or (model := with_outputs(file)) is None:
            continue
        configuration, virtual = model.configuration, fieldbus.virtual_device(model)
        virtual.inputs = random.Random(address).randbytes(configuration.inputs)
        virtual.write_listeners.append(
            lambda _, virtual=virtual: written.setdefault(virtual, virtual.outputs)
        )
        port = parse_url(fieldbus_sim.serve(virtual, "dp", bus="dp", address=address)).target
        text = CONF.format(
            port=port, path=file.path, inputs=configuration.inputs, outputs=configuration.outputs
        )
        lists_presets = name == "siem80d1.gsg"  # it does not know PRESET in capitals
        modules = [
            each.module for each in configuration.placements if lists_presets or not each.module.preset
        ]
        text += "".join(f"module_{n}={each.name}\n" for n, each in enumerate(modules if file.modular else ()))
        (tmp_path / f"{name}.conf").write_text(text.replace("addr=5", f"addr={address}"), "utf-8")
        slaves[tmp_path / f"{name}.conf"] = virtual
    command = [sys.executable, Path(__file__).with_name("peer_masters.py"), *slaves]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    results = [line.removeprefix("result").strip() for line in lines if line.startswith("result")]
    assert len(slaves) >= 33
    for (path, virtual), result in zip(slaves.items(), results, strict=True):
        assert (result, written.get(virtual)) == (virtual.inputs.hex(), b"\x5a" * len(virtual.outputs)), (
            path.name
        )
