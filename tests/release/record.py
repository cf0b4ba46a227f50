"""Records what a release promises. Run it with that release on the path: python record.py SOURCE_FOLDER OUT_FOLDER."""

import argparse
import dataclasses
import inspect
import json
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import torch

import torchsdp as ts

PATH, PAIRS = torch.tensor([[0, 1, 2], [1, 2, 3]]), [[0, 0], [1, 1]]


def parameters(function):
    """Name, kind and default of each."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(value, documented):
    entry = {}
    if not (inspect.isclass(value) and issubclass(value, Warning | str)):
        entry["parameters"] = parameters(value)
    if dataclasses.is_dataclass(value):
        entry["fields"] = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
    if inspect.isclass(value):
        owners = [owner for owner in value.__mro__ if owner.__module__.startswith("torchsdp")]
        members = {name: getattr(value, name) for owner in owners for name in vars(owner) if name.lower() in documented}
        entry["members"] = {
            name: parameters(member) if inspect.isroutine(member) and callable(member) else None
            for name, member in sorted(members.items())
        }
    return entry


def names(source):
    """Every public name, with those of its members that the manual gives."""
    pages = (source / "docs" / name for name in ("reference.md", "new-problem.md"))
    documented = {word for page in pages for word in re.findall(r"\b[a-z]\w+", page.read_text("utf-8"))} - {"of"}
    found = {name: getattr(ts, name) for name in ts.__all__ if name != "nn"}
    found |= {f"nn.{name}": getattr(ts.nn, name) for name in ts.nn.__all__}
    return {name: describe(value, documented) for name, value in sorted(found.items())}


class Parsed(Exception):
    pass


def options_of(parser, prefix):
    found = {prefix: {}}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= options_of(command, f"{prefix} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            choices = action.choices and list(action.choices)
            found[prefix][flag] = {"nargs": action.nargs, "default": repr(action.default), "choices": choices}
    return found


def flags(source):
    """Of the command and of every script, caught as each is about to parse its arguments."""
    found = {}

    def catch(parser, *_):
        raise Parsed(parser)

    for path in [source / "torchsdp/__main__.py", *sorted(source.glob("scripts/*.py"))]:
        is_script = path.parent.name == "scripts"
        with mock.patch.object(argparse.ArgumentParser, "parse_args", catch):
            try:
                (runpy.run_path if is_script else runpy.run_module)(
                    str(path) if is_script else "torchsdp", run_name="__main__"
                )
            except Parsed as parsed:
                found |= options_of(parsed.args[0], path.name if is_script else "torchsdp")
    return found


def model():
    A = [torch.eye(3), ts.RankOne([1.0, 1.0, 0.0]), torch.eye(3).flip(0).to_sparse()]
    return torch.nn.ModuleDict(
        {
            "maxcut": ts.nn.MaxCutLayer(2.0, estimator=ts.Sampled(32), warm_start=True),
            "transport": ts.nn.TransportLayer(3.0, warm_start=True),
            "sync": ts.nn.SyncLayer(2.0, estimator=ts.Exact()),
            "sdp": ts.nn.SDPLayer(A, 2.0, sense=["==", "<=", ">="], warm_start=True),
        }
    )


def outputs(layers):
    """Each layer's value and its gradient."""
    x = torch.linspace(0.5, 1.5, 9, dtype=torch.float64).requires_grad_()
    values = {
        "maxcut": layers["maxcut"](PATH, x[:3]).value.sum(),
        "transport": layers["transport"](x.view(3, 3).square()).value,
        "sync": layers["sync"]({(0, 1): (PAIRS, x[:2])}, [2, 2]).value,
        "sdp": layers["sdp"](x.view(3, 3), torch.tensor([1.0, 0.25, 0.5])).value,
    }
    return {name: (value.detach(), *torch.autograd.grad(value, x)) for name, value in values.items()}


if __name__ == "__main__":
    source, out = map(Path, sys.argv[1:])
    entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (names(source) | flags(source)).items()]
    (out / "interface.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    layers = model()
    cut = ts.solve_maxcut(PATH)
    torch.save({"model": layers, "outputs": outputs(layers), "cut": cut}, out / "model.pt")
    runpy.run_path(str(Path(__file__).with_name("stored.py")))["write"](out)
