"""Every public function and method shows an example, and the example is true."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import mrmf


def public_functions(owner, prefix):
    for name in getattr(owner, "__all__", None) or vars(owner):
        member = None if name.startswith("_") else getattr(owner, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield f"{prefix}.{name}", member
        elif inspect.ismodule(member) or inspect.isclass(member):
            yield from public_functions(member, f"{prefix}.{name}")


DOCUMENTED = {
    **dict(public_functions(mrmf, "mrmf")),
    **dict(public_functions(mrmf.plot, "mrmf.plot")),
    "mrmf.Regression": mrmf.Regression,
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, None)
    assert f"{name.rpartition('.')[2]}(" in "".join(line.source for line in example.examples)
    failures = doctest.DocTestRunner(verbose=False).run(example).failed
    plt.close("all")
    assert not failures
