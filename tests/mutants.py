"""Break the solvers, priors and penalties one way at a time, and list the breaks that no test catches.

    python -m tests.mutants [--only PATTERN] [--log FILE] [--survivors] [pytest's paths and options]

The breaks come from the syntax tree, and are compiled in behind switches as the package is imported. One run of the
tests notes which of them reach each break. Then a forked child throws one switch and runs those tests until one fails.
A kernel is broken only in its answer, since anything else would compile it anew. It needs Linux.
"""

import argparse
import ast
import collections
import importlib.machinery
import json
import operator
import os
import re
import signal
import sys
import time
import types
from pathlib import Path

import pytest
import torch

PACKAGE = "torchsparse_bayes"
# Doctests, recorded answers and the record of the API do not count: they show a change, not a fault.
TESTS = ["tests/penalties", "tests/priors", "tests/solvers", "tests/contract"]
TESTS += [f"--ignore=tests/contract/test_{name}.py" for name in ("devices", "properties")]
QUIET = ["-s", "-p", "no:terminal", "-p", "no:cacheprovider"]

# The functions of a solver whose every sign is flipped. The rest of it only chooses starts and when to stop.
STEPS = {"step", "move", "advance", "_advance", "_pass", "_refit", "mix", "sweep", "next_variances", "noise_in"}
SHRINKERS = {"prox", "soft", "lower_peak", "select_support"}
OUTPUTS = {"value", "slope", "log_prob", "log_evidence", "moments", "sample", "prox", "posterior", "threshold"}
ANSWERS = {"zeros": lambda x: 0 * x, "negated": operator.neg, "a tenth short": lambda x: 0.9 * x}

# Breaks that leave the library right, so that no test should catch them.
HARMLESS = {
    r"(Bernoulli\w+|BesselK|ThreeLayer|Democratic)\.sample: (negated|conjugated)": "the prior is symmetric",
    r"(draw|move): add in `.* \+ (.*normal\(|delta.sqrt|\(torch.polar)": "the noise is symmetric",
    r"_mode: sub in `left - left.detach": "the value is zero, and only its gradient is used",
    r"IAA fixed: .*conj in `apply": "only the modulus of the start is used",
    r"_probed_moments: add in `t.real": "only the shape of the result is used",
    r"best_ratio: add in `root \+ c1": "it moves only the start of Newton's steps, and further above the root",
    r"omp.step: add in `factor \+": "the sign of a column of a factor cancels",
}


class Switches:
    """What the rewritten source calls. A break is named by its place, and sometimes by the solver that is running."""

    def __init__(self):
        self.thrown, self.solver, self.reached, self.unseen = None, None, set(), set()

    def on(self, name, *values, each_solver=False):
        self.unseen.discard(name)
        if not any(torch.is_tensor(v) and (v.is_floating_point() or v.is_complex()) for v in values):
            return False  # arithmetic on sizes and indices
        name = f"{self.solver}: {name}" if each_solver else name
        if self.solver or not each_solver:
            self.reached.add(name)
        return name == self.thrown

    def add(self, name, each_solver, a, b):
        return a - b if self.on(name, a, b, each_solver=each_solver) else a + b

    def sub(self, name, each_solver, a, b):
        return a + b if self.on(name, a, b, each_solver=each_solver) else a - b

    def neg(self, name, each_solver, a):
        return a if self.on(name, a, each_solver=each_solver) else -a

    def residual(self, problem, r):
        return 2 * problem.y - r if self.on("residual: y + A x", r, each_solver=True) else r

    def conj(self, name, each_solver, a):
        return a.conj() if a.is_complex() and self.on(name, a, each_solver=each_solver) else a

    def shrink(self, name, each_solver, function, v, *rest):
        return v + 0 * function(v, *rest) if self.on(name, v, each_solver=each_solver) else function(v, *rest)

    def threshold(self, name, each_solver, value):
        return 1e-6 * value if self.on(name, torch.ones(()), each_solver=each_solver) else value

    def answer(self, name, x, **more):
        changes = ANSWERS | more | ({"conjugated": torch.conj_physical} if x.is_complex() else {})
        for kind, change in changes.items():
            if self.thrown is None and self.readable(x) and torch.equal(change(x), x):
                continue  # such as zeros for a mean of zero
            if self.on(f"{name}: {kind}", x):
                return change(x)
        return x

    def output(self, method, part, given, result):
        if not type(part).__module__.startswith(PACKAGE):
            return result
        name = f"{type(part).__name__}.{method}"
        more = {"no threshold": lambda x: given + 0 * x} if method in ("prox", "posterior", "threshold") else {}
        if isinstance(result, tuple):
            return self.answer(f"{name} mean", result[0], **more), self.answer(f"{name} variance", result[1])
        return self.answer(name, result, **more)


SWITCHES = Switches()


class Rewriter(ast.NodeTransformer):
    def __init__(self, module):
        self.module, self.function, self.counts = module, None, collections.Counter()
        self.is_part = module.startswith(("priors.", "penalties."))
        self.is_shared = not (self.is_part or module.startswith("solvers."))  # so it is broken for each solver in turn

    def switch(self, method, node, *arguments, each_solver=False):
        name = f"{self.module}.{self.function.name}: {method} in `{node.text}`"
        self.counts[name] += 1
        name += f" ({self.counts[name]})" * (self.counts[name] > 1)
        SWITCHES.unseen.add(name)
        return self.call(method, ast.Constant(name), ast.Constant(each_solver or self.is_shared), *arguments)

    def call(self, method, *arguments):
        return ast.Call(ast.Attribute(ast.Name("SWITCHES", ast.Load()), method, ast.Load()), list(arguments), [])

    def visit_FunctionDef(self, node):
        if self.function is not None:
            return self.generic_visit(node)
        if self.is_shared and node.name not in ("residual", "adjoint", "apply_adjoint"):
            return node
        for child in ast.walk(node):
            if isinstance(child, (ast.BinOp, ast.UnaryOp, ast.Call, ast.Attribute)):
                child.text = ast.unparse(child)
        self.function = node
        self.generic_visit(node)
        self.function = None
        return node

    def flips(self):
        name = self.function and self.function.name
        return name and (self.is_part or name in STEPS)

    def visit_BinOp(self, node):
        self.generic_visit(node)
        method = {ast.Add: "add", ast.Sub: "sub"}.get(type(node.op))
        matters = method and self.flips() and not re.search(r"[-+] 0 \* \w+$", node.text)
        return self.switch(method, node, node.left, node.right) if matters else node

    def visit_UnaryOp(self, node):
        self.generic_visit(node)
        negates = isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant)
        return self.switch("neg", node, node.operand) if negates and self.flips() else node

    def visit_Attribute(self, node):
        self.generic_visit(node)
        if self.function and node.attr == "mH":
            return self.switch("conj", node, node)
        if self.function and node.text == "layer.threshold":
            return self.switch("threshold", node, node, each_solver=True)
        return node

    def visit_Call(self, node):
        self.generic_visit(node)
        name = self.function and getattr(node.func, "attr", getattr(node.func, "id", None))
        if name == "conj":
            return self.switch("conj", node, node)
        if name in SHRINKERS and not node.keywords:
            return self.switch("shrink", node, node.func, *node.args, each_solver=not self.is_part)
        return node

    def visit_Return(self, node):
        self.generic_visit(node)
        names = [argument.arg for argument in self.function.args.args]
        if self.is_shared and self.function.name == "residual":
            node.value = self.call("residual", ast.Name("self", ast.Load()), node.value)
        if self.is_part and self.function.name in OUTPUTS and names[0] == "self":
            part, given = (ast.Name(name, ast.Load()) for name in (names * 2)[:2])
            node.value = self.call("output", ast.Constant(self.function.name), part, given, node.value)
        return node


def import_with_switches():
    loader, plain = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.get_code
    wanted = re.compile(rf"{PACKAGE}\.((solvers|priors|penalties)\..*|base\.linalg|core\.problem|operators\.base)")

    def get_code(self, name):
        if not (match := wanted.fullmatch(name)):
            return plain(self, name)
        sys.modules[name].SWITCHES = SWITCHES
        tree = Rewriter(match[1]).visit(ast.parse(self.get_source(name)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec")

    loader.get_code = get_code
    calls = importlib.import_module(f"{PACKAGE}.core.call")
    call, finish, SWITCHES.readable = calls.call, calls._finish, calls.readable

    def named_call(solver, y, A, brief, net, /, **keywords):
        before, ours = SWITCHES.solver, type(solver).__module__.startswith(PACKAGE)
        SWITCHES.solver = before or (f"{type(solver).__name__} {'unrolled' if net else 'fixed'}" if ours else None)
        try:
            return call(solver, y, A, brief, net, **keywords)
        finally:
            SWITCHES.solver = before

    def broken_finish(solver, problem, run, *rest, **keywords):
        if SWITCHES.solver:
            name = f"{SWITCHES.solver} on {run.backend}"
            iterates = None if run.iterates is None else SWITCHES.answer(name, run.iterates)
            run = run.replace(state=run.state.replace(x=SWITCHES.answer(name, run.state.x)), iterates=iterates)
        return finish(solver, problem, run, *rest, **keywords)

    inside = globals() | {"__name__": PACKAGE}  # so that warnings point past this frame
    named_call = types.FunctionType(named_call.__code__, inside, closure=named_call.__closure__)
    for module in ("solver", "unrolled"):
        sys.modules[f"{PACKAGE}.core.{module}"].call = named_call
    calls._finish, calls.solve_quickly = broken_finish, lambda *_: None


def passes(item):
    if cases := sys.modules.get("tests.contract.cases"):
        cases._settled.cache_clear()
    before = item.session.testsfailed
    item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    return item.session.testsfailed == before


def first_failure(name, items, seconds):
    """In a child, throw one switch. Return the test that fails, or why none did."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        SWITCHES.thrown = name
        signal.setitimer(signal.ITIMER_PROF, seconds)
        signal.alarm(10 * seconds)
        os.write(writing, next((item.nodeid for item in items if not passes(item)), "SURVIVED").encode())
        os._exit(0)
    os.close(writing)
    os.waitpid(child, 0)
    with os.fdopen(reading) as pipe:
        return pipe.read() or "SURVIVED until its time was up"


class Plugin:
    def __init__(self, options):
        self.options = options
        self.verdicts = json.loads(options.log.read_text()) if options.log and options.log.exists() else {}

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        item.repr_failure = lambda *_, **__: ""  # writing out a traceback takes longer than most tests
        return (yield)

    def pytest_runtestloop(self, session):
        reaching, cost = collections.defaultdict(list), {}
        for item in session.items:
            SWITCHES.reached, start = set(), time.process_time()
            if not passes(item):
                print("Left out, as it fails unbroken:", item.nodeid, flush=True)
                continue
            cost[item] = time.process_time() - start
            for name in SWITCHES.reached:
                reaching[name].append(item)
        names = sorted(name for name in {*reaching, *SWITCHES.unseen} if re.search(self.options.only, name))
        names = [name for name in names if not any(re.search(pattern, name) for pattern in HARMLESS)]
        if self.options.survivors:
            names = [name for name in names if self.verdicts.get(name, "").startswith("SURVIVED")]
        kills = collections.Counter()

        def promise(item):
            """The test that caught it last time, then quick ones, above all those that have caught other breaks."""
            record = kills[item.nodeid.split("[")[0]] + 10 * kills[name.split(":")[0], item.nodeid]
            return item.nodeid != self.verdicts.get(name), (cost[item] + 0.01) / (1 + record)

        for name in names:
            verdict = first_failure(name, sorted(reaching[name], key=promise), self.options.seconds)
            self.verdicts[name] = verdict
            kills.update([verdict.split("[")[0], (name.split(":")[0], verdict)])
            if verdict.startswith("SURVIVED"):
                print(f"{verdict} ({len(reaching[name])} tests): {name}", flush=True)
            if self.options.log:
                self.options.log.write_text(json.dumps(self.verdicts, indent=0))
        caught = sum(not self.verdicts[name].startswith("SURVIVED") for name in names)
        print(f"Caught {caught} of {len(names)} breaks.")
        session.testsfailed = len(names) - caught
        return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default="", help="a pattern that the name of a break must hold")
    parser.add_argument("--log", type=Path, help="a file of verdicts, which also speeds up the next run")
    parser.add_argument("--survivors", action="store_true", help="only the breaks that survived in the log")
    parser.add_argument("--seconds", type=int, default=30, help="the processor time allowed for each break")
    options, arguments = parser.parse_known_args()
    torch.set_num_threads(1)  # a pool of threads does not survive a fork
    import_with_switches()
    sys.exit(pytest.main([*(arguments or TESTS), *QUIET], [Plugin(options)]))
