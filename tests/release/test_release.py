"""What each release promised still holds. Its folder was written by record.py, run on that release."""

import io
import json
from pathlib import Path

import pytest
import torch

import torchsdp as ts
from tests.helpers import ROOT
from tests.release import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
every_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def broken_parameters(old, new):
    """Each old one keeps its name, kind and default, and positional ones their place. New ones are optional."""
    by_name = {name: [name, *rest] for name, *rest in new}
    changed = [each for each in old if by_name.pop(each[0], None) != each]
    positional = [[each for each in side if each[1].startswith("POSITIONAL")] for side in (old, new)]
    moved = positional[0] if positional[0] != positional[1][: len(positional[0])] else []
    return changed + moved + [each for each in by_name.values() if each[2] is None and "VAR" not in each[1]]


def broken(name, old):
    value = ts
    for part in name.split("."):
        value = getattr(value, part)
    now = record.describe(value, set())
    found = broken_parameters(old.get("parameters", []), now.get("parameters", []))
    found += [field for field in old.get("fields", []) if field not in now["fields"]]
    for member, parameters in old.get("members", {}).items():
        if not hasattr(value, member):
            found.append(member)
        elif parameters is not None:
            found += broken_parameters(parameters, record.parameters(getattr(value, member)))
    return found


@every_release
def test_names_arguments_and_fields_stay(folder):
    promised = json.loads((folder / "interface.json").read_text())
    names = {name: entry for name, entry in promised.items() if "-h" not in entry}
    assert len(names) > 50 and {name: found for name, old in names.items() if (found := broken(name, old))} == {}
    assert {name.lower() for name in names["Status"]["members"]} <= {status.value for status in ts.Status}


@every_release
def test_flags_stay(folder):
    promised, now = json.loads((folder / "interface.json").read_text()), record.flags(ROOT)
    flags = [
        (command, flag, old) for command, entry in promised.items() if "-h" in entry for flag, old in entry.items()
    ]
    assert len(flags) > 100
    for command, flag, old in flags:
        new = now[command][flag]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), (command, flag)
        assert new["choices"] is None or set(old["choices"] or [None]) <= set(new["choices"]), (command, flag)


def test_the_comparison_notices_each_kind_of_break():
    def signature(text):
        return record.parameters(eval(f"lambda {text}: 0"))

    old = signature("a, b=1, *, c=2")
    assert not broken_parameters(old, signature("a, b=1, d=0, *, e=3, c=2"))
    for text in ("a, b=1", "a, b=2, *, c=2", "a, d=0, b=1, *, c=2", "a, *, b=1, c=2", "a, b=1, *, c=2, d"):
        assert broken_parameters(old, signature(text)), text


@every_release
def test_a_model_that_was_saved_whole_loads_and_trains(folder):
    saved = torch.load(folder / "model.pt", weights_only=False)
    torch.testing.assert_close(record.outputs(saved["model"]), saved["outputs"], atol=1e-7, rtol=0)
    assert saved["cut"].cut == 3 and saved["cut"].status is ts.Status.CONVERGED
    torch.save(saved["model"], again := io.BytesIO())
    assert b"torchsdp.program" not in again.getvalue()  # so the inside may change again
    again.seek(0)
    torch.testing.assert_close(
        record.outputs(torch.load(again, weights_only=False)), saved["outputs"], atol=1e-7, rtol=0
    )
