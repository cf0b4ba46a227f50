"""The manual's code, the public surface, the direction of imports, and the built wheel."""

import ast
import doctest
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
import warnings

import networkx
import pytest
import torch

import torchsdp as ts
from tests.helpers import ROOT, run_python
from torchsdp.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FAMILIES = {"maxcut", "transport", "permsync", "general", "partition", "rotations", "entropy"}
LEVELS = [
    {"runtime"},
    {"kernels"},
    {"linalg"},
    {"optim"},
    {"program"},
    {"certify", "core"},
    {"methods"},
    {"graphs"},
    FAMILIES,
    {"nn", "io", "conic"},
    {"plot", "cvxpy", "cvxpylayers", "dimod"},
    {"cli"},
    {"__main__"},
]


PUBLIC = {name: getattr(owner, name) for owner in (ts, ts.nn) for name in owner.__all__ if name != "nn"}


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    if "cvxpylayers" in "".join(code_blocks(page, "python")):
        pytest.importorskip("cvxpylayers")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_blocks(page, "python"):
        exec(block, namespace)
    assert "ts" in namespace


def test_the_manuals_commands_run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    lines = [
        line
        for page in PAGES
        for block in code_blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("torchsdp ")
    ]
    assert len(lines) >= 4 and {main(shlex.split(line, comments=True)[1:]) for line in lines} == {0}


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
            anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
            assert target.exists() and (not anchor or anchor in anchors), (page.name, name, anchor)


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for owner in (ts, ts.nn):
        assert [
            name for name in owner.__all__ if not (getattr(owner, name) and re.search(rf"`(nn\.)?{name}\b", reference))
        ] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_lists_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    if name == "CvxpyLayerSolver":
        pytest.importorskip("cvxpylayers")
    value, names = PUBLIC[name], {"ts": ts, "torch": torch, "networkx": networkx, "warnings": warnings}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, 0)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0
    if not (inspect.isclass(value) and issubclass(value, Warning | str)):
        listed = re.findall(r"\w+", " ".join(re.findall(r"^ {4,8}([\w, ]+):", value.__doc__, re.MULTILINE)))
        assert {each for each in inspect.signature(value).parameters if each[0] != "_"} <= set(listed)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_signatures_and_results_have_real_types(name):
    value = PUBLIC[name]
    members = [member for each, member in vars(value).items() if each[0] != "_" or each == "__init__"]
    functions = [getattr(member, "func", getattr(member, "fget", member)) for member in members]
    annotations = [getattr(each, "__annotations__", {}) for each in (value, *functions)]
    assert not re.search(r"\bAny\b", str(annotations))


def test_importing_loads_nothing_slow():
    code = "import sys, torchsdp as ts; ts.Trainer, ts.solve_maxcut, ts.solve, ts.read_graph; print(*sys.modules)"
    assert not {"numba", "triton", "matplotlib", "torch_geometric", "networkx", "scipy"} & set(
        run_python("-c", code).stdout.split()
    )


def test_imports_point_one_way():
    level = {name: number for number, names in enumerate(LEVELS) for name in names}
    for path in (ROOT / "torchsdp").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchsdp").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts != ("__init__",):
                used = {node.module.split(".")[0]} if node.module else {alias.name for alias in node.names}
                assert all(level[name] < level[parts[0]] for name in used - {"__version__", parts[0]}), path


def test_a_wheel_runs_from_a_folder_where_nothing_can_be_cached(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchsdp", source / "torchsdp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run_python(
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-build-isolation",
        "--no-compile",
        "--target",
        site,
        source,
        cwd=tmp_path,
    )
    assert (site / "torchsdp/py.typed").exists()
    for marker in list(site.rglob("__init__.py")):  # a file in the cache's place stops even root
        marker.with_name("__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    code = "import torchsdp, runpy; assert 'site' in torchsdp.__file__;"
    code += "runpy.run_path('site/bin/torchsdp', run_name='__main__')"
    result = subprocess.run(
        [sys.executable, "-c", code, "maxcut", ROOT / "data/karate.txt"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and re.search(r"cut +61\n", result.stdout), result.stderr


@pytest.mark.parametrize(
    "stop_short",
    [
        lambda: ts.solve(ts.lovasz_theta(networkx.path_graph(5)), max_steps=1),
        lambda: ts.synchronize(*ts.sync_instance(5, 3, corruption=0.3)[:2], max_steps=1),
        lambda: ts.nn.MaxCutLayer(50, max_steps=1)(1 - torch.eye(4)),
        lambda: ts.nn.SyncLayer(50, max_steps=1)(torch.rand(4, 1).expand(4, 4).triu(), [2, 2]),
    ],
)
def test_a_warning_points_at_the_caller(stop_short):
    with pytest.warns(ts.ConvergenceWarning) as caught:
        stop_short()
    assert {each.filename for each in caught if each.category is ts.ConvergenceWarning} == {__file__}


@pytest.mark.skipif(shutil.which("git") is None, reason="git is not installed")
def test_a_git_install_runs_the_main_job_outside_the_checkout(tmp_path):
    listed = subprocess.run(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, capture_output=True, text=True)
    if listed.returncode:
        pytest.skip("this is no git checkout")
    for name in filter(lambda name: (ROOT / name).exists(), listed.stdout.splitlines()):
        (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / "clone" / name)
    for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "all"]):
        subprocess.run(["git", *command], cwd=tmp_path / "clone", check=True, capture_output=True)
    options = "--quiet", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site"
    run_python("-m", "pip", "install", *options, f"git+{(tmp_path / 'clone').as_uri()}", cwd=tmp_path)
    code = "import torchsdp as ts; assert 'site' in ts.__file__;"
    code += "print(ts.Trainer(beta=10, max_steps=20).fit(ts.MaxCut(ts.erdos_renyi(100, 0.1))).rounded.best_cut().cut)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0 and float(result.stdout) > ts.erdos_renyi(100, 0.1).num_edges / 2, result.stderr
