"""Every public name explains all its arguments, and has an example that runs."""

import doctest
import inspect
import re

import pytest
import torch

import spiking

pytestmark = pytest.mark.filterwarnings("ignore::spiking.datasets.DataWarning")
TOP = {name: getattr(spiking, name) for name in spiking.__all__}
PUBLIC = {name: each for name, each in TOP.items() if not inspect.ismodule(each)} | {
    f"{name}.{inner}": getattr(module, inner)
    for name, module in TOP.items()
    if inspect.ismodule(module)
    for inner in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_names_its_arguments_and_its_example_runs(name, study, eescn_run, tmp_path, monkeypatch):
    own = PUBLIC[name]
    is_error = inspect.isclass(own) and issubclass(own, Exception)
    arguments = [] if is_error else inspect.signature(own).parameters
    explained = re.findall(r"^    \**(\w+): \S", inspect.cleandoc(own.__doc__), re.MULTILINE)
    assert [each for each in arguments if each not in explained and each[0] != "_"] == []

    for file in study.parent.iterdir():
        (tmp_path / file.name).symlink_to(file)
    (tmp_path / "run").symlink_to(eescn_run)
    monkeypatch.chdir(tmp_path)
    names = {"spiking": spiking, "torch": torch}
    example = doctest.DocTestParser().get_doctest(own.__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, tried > 0) == (0, True)
