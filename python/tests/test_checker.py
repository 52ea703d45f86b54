"""The checker in Python, by itself and against `deepmip check`."""

import ast
import gzip
import importlib
import struct
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import deepmip
from deepmip import checker
from deepmip.checker._base import Budget
from deepmip.checker._graph import Graph, Matrix, Ranges, Terms, enclose, substitute
from deepmip.checker._onnx import read_model

onnx = pytest.importorskip("onnx")

# Each network has its text, the shapes of its weights, and half the width of its box.
NETWORKS = {
    "narrow": (
        """g (float[1,3] x) => (float[1,2] y) {
            a = Sub(x, mean)  b = MatMul(a, w1)  c = Add(b, b1)  d = Relu(c)
            e = Gemm<alpha=0.7, beta=1.3>(d, w2, b2)  f = Relu(e)
            g = MatMul(f, w3)  h = Relu(g)  y = MatMul(h, w4) }""",
        {
            "mean": [3],
            "w1": [3, 16],
            "b1": [16],
            "w2": [16, 16],
            "b2": [16],
            "w3": [16, 16],
            "w4": [16, 2],
        },
        1.0,
    ),
    "wide": (
        """g (float[1,30] x) => (float[1,2] y) {
            a = Gemm<transB=1>(x, w1, b1)  b = Relu(a)  c = Gemm(b, w2, b2)  d = Relu(c)
            e = Add(d, b)  y = MatMul(e, w3) }""",
        {"w1": [8, 30], "b1": [8], "w2": [8, 8], "b2": [8], "w3": [8, 2]},
        0.15,
    ),
    "convolutional": (
        """g (float[1,2,5,5] x) => (float[1,2] y) {
            a = Conv<strides=[2,2], pads=[1,0,1,2]>(x, w1, b1)  b = Relu(a)
            c = Conv<group=2, dilations=[2,1], pads=[2,1,2,1]>(b, w2)
            v = Constant<value=float[4] {0.5, 1, 2, 3}>()
            d = BatchNormalization(c, scale, b2, mean, v)  e = Add(d, b)  f = Relu(e)
            g = AveragePool<kernel_shape=[2,2]>(f)  h = Flatten(g)  y = MatMul(h, w3) }""",
        {
            "w1": [4, 2, 3, 3],
            "b1": [4],
            "w2": [4, 2, 3, 3],
            "scale": [4],
            "b2": [4],
            "mean": [4],
            "w3": [16, 2],
        },
        0.1,
    ),
    "multiples": (
        """g (float[1,4] x) => (float[1,2] y) {
            k = Constant<value=float {-4}>()  shape = Constant<value=int64[2] {0, -1}>()
            a = Gemm(x, w1, b1)  b = Div(a, k)  c = Concat<axis=1>(a, b)  d = Relu(c)
            e = Reshape(d, shape)  f = MatMul(e, w2)  g = Relu(f)  h = Mul(scale, g)
            y = MatMul(h, w3) }""",
        {"w1": [4, 6], "b1": [6], "w2": [12, 8], "scale": [8], "w3": [8, 2]},
        1.0,
    ),
}


@pytest.fixture(scope="module")
def script(root):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "scripts")
        return importlib.import_module("compare_checkers")


def write_query(path, inputs, radius, *assertions):
    """The first input is fixed."""
    lines = [f"(declare-const Y_{j} Real)" for j in range(2)]
    for i in range(inputs):
        bounds = f"(<= (- {radius}) X_{i} {radius})" if i else "(= X_0 0.1)"
        lines += [f"(declare-const X_{i} Real)", f"(assert {bounds})"]
    path.write_text("\n".join([*lines, *(f"(assert {a})" for a in assertions)]))
    return path


@pytest.fixture(scope="module")
def proofs(tmp_path_factory, parse_model, script):
    """For each network, a proof that y0 - y1 stays below a limit, and a number that it reaches."""
    folder, rng, result = tmp_path_factory.mktemp("proofs"), np.random.default_rng(1), {}
    for name, (text, shapes, radius) in NETWORKS.items():
        model = parse_model(text)
        for weight, shape in shapes.items():
            numbers = rng.normal(0, 0.4, shape).astype(np.float32)
            model.graph.initializer.append(onnx.numpy_helper.from_array(numbers, weight))
        proof = script.Proof(*(folder / f"{name}.{kind}" for kind in ("onnx", "vnnlib", "cert")))
        onnx.save(model, proof.model)
        x, y = deepmip.variables(proof.model)
        lower, upper = np.full(x.shape, -radius), np.full(x.shape, radius)
        lower.flat[0] = upper.flat[0] = 0.1
        best = deepmip.maximize(
            proof.model, y[0] - y[1], x.between(lower, upper), threads=1, timeout=20
        )
        limit = np.ceil(best.upper * 32 + 1) / 32
        write_query(proof.query, lower.size, radius, f"(>= (- Y_0 Y_1) {limit})")
        flags = "--threads=1", "--timeout=10", f"--certificate={proof.certificate}"
        assert script.program("verify", proof.model, proof.query, *flags) == "unsat\n"
        result[name] = proof, limit, np.floor(best.lower * 1024) / 1024
    return result


def n(*numbers):
    return b"".join(
        bytes([k]) if k < 128 else bytes([k & 127 | 128]) + n(k >> 7) for k in map(int, numbers)
    )


def x(number):
    bits = struct.unpack("<Q", struct.pack("<d", number))[0]
    return n(int(f"{bits:064b}"[::-1], 2))


def counted(data):
    return n(len(data)) + data


def test_agrees_with_the_program_on_proofs_and_damaged_ones(proofs, script):
    counts = script.compare([proof for proof, *_ in proofs.values()], corruptions=40, seed=0)
    assert counts["nothing", "valid"] == len(NETWORKS)
    assert {outcome for kind, outcome in counts if kind == "proof"} == {"valid", "refused"}
    assert counts["weights", "refused"] > 0
    assert counts["statement", "refused"] > 0


@pytest.mark.parametrize("name", NETWORKS)
def test_a_proof_does_not_serve_a_false_statement(proofs, script, name, tmp_path):
    """With the limit just below the maximum, the first half passes and the second fails."""
    proof, limit, false = proofs[name]
    weights, body = script.unpack(proof.certificate.read_bytes())
    reader = script.Reader(body, 0, len(body), Budget())
    statement = reader.raw()
    assert statement.endswith(x(-limit) + n(0))
    statement = statement.removesuffix(x(-limit) + n(0)) + x(-false) + n(0)
    query, forged = tmp_path / "false.vnnlib", tmp_path / "false.cert"
    query.write_text(proof.query.read_text().replace(f"Y_1) {limit})", f"Y_1) {false})"))
    forged.write_bytes(script.pack(weights, counted(statement) + body[reader.at :]))
    assert checker.check(proof.model, query, forged).reason.endswith("leaves case 0 open")
    assert "was loosened by" in checker.check(proof.model, query, proof.certificate).reason


@pytest.mark.parametrize("name", NETWORKS)
@np.errstate(all="ignore")
def test_reads_a_model_as_onnx_evaluates_it(proofs, name):
    reference = pytest.importorskip("onnx.reference")
    path = proofs[name][0].model
    graph, outputs = read_model(path.read_bytes())
    point = np.random.default_rng(0).normal(size=graph.inputs).astype(np.float32)
    ranges = Ranges.unknown(graph.size, graph.terms)
    ranges.narrow(slice(graph.inputs), point, point)
    for layer in graph.layers:
        ranges.propagate(layer)
    model = onnx.load(path)
    shape = [d.dim_value for d in model.graph.input[0].type.tensor_type.shape.dim]
    (expected,) = reference.ReferenceEvaluator(model).run(None, {"x": point.reshape(shape)})
    assert ranges.lower[outputs] == pytest.approx(expected.ravel(), abs=1e-5)


@np.errstate(all="ignore")
def test_bounds_hold_in_exact_arithmetic():
    """Huge terms cancel here, so float64 is far from the true sums."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        point = rng.normal(size=4)
        graph, values, exact = Graph(4), np.arange(4), [*map(Fraction, point)]
        for _ in range(3):
            weights = rng.normal(size=(4, 4)) + 1e9 * rng.choice([-1, 1], size=(4, 4))
            terms = Terms(np.repeat(np.arange(4), 4), np.tile(values, 4), weights.ravel())
            values = graph.add_affine(Matrix.of(4, terms, Budget()), point, np.zeros(4))
            exact = [
                Fraction(b) + sum(Fraction(w) * v for w, v in zip(row, exact, strict=True))
                for row, b in zip(weights, point, strict=True)
            ]
        ranges = Ranges.unknown(graph.size, graph.terms)
        ranges.narrow(slice(4), point, point)
        for layer in graph.layers:
            ranges.propagate(layer)
        result = substitute(graph.layers, ranges, Terms.each(values, 1.0), 4)
        centre, radius = enclose(result, ranges.lower, ranges.upper)
        for k, value in enumerate(values):
            assert Fraction(ranges.lower[value]) <= exact[k] <= Fraction(ranges.upper[value])
            assert abs(Fraction(centre[k]) - exact[k]) <= Fraction(radius[k])


# Proofs of steps that the solver seldom takes, about examples/distance.onnx. The values 8 to 11 are
# ReLUs with arguments in [-1, 1], and the value 12 is their sum, which a pass bounds by 2.
SWEEP = n(2, 0, 1, 0, 0)
BOUND = n(0, 0, 0, 1, 0) + x(1) + n(0)
ONE = n(0, 1, 1)
CHORDS = n(14, 4) + b"".join(ONE + n(3, value, 0) + x(0.5) for value in range(8, 12)) + n(0)
UNITS = n(7, 1, 0) + x(0.3) + n(3, 1, 0, 0) + counted(BOUND) + n(1, 1, 0) + counted(BOUND)
BY_HAND = {
    "lemma": n(3, 12, 0) + counted(CHORDS) + n(14, 2) + ONE + n(0, 0) + ONE + n(2, 12, 1, 0),
    "assert": n(13, 1, 1, 24)
    + x(1)
    + counted(CHORDS)
    + n(14, 2)
    + ONE
    + n(0, 0)
    + ONE
    + n(1, 0, 0),
    "divide": n(10, 12) + x(1) + n(0) + counted(BOUND) + BOUND,
    "advise": n(4, 8) + x(-1) + x(1) + BOUND,
    "clauses": UNITS + n(0, 2, 0, 1),
    "reduce": n(8, 1, 4, 16, 2, 2, 2) + counted(SWEEP + BOUND),
}


def judge_by_hand(script, examples, folder, steps, limit):
    weights = struct.pack("<12f", 1, -1, -1, 1, 1, 1, -1, -1, 1, 1, 1, 1)
    statement = [
        n(2, 2, 0, 4, 2, 0, 1, 4, 1, 1) + x(0) + n(1) + x(1) + n(1, 1, 0, 4),
        n(1, 2, 0) + x(0) + n(0, 2),
        n(0, 4, 1) + x(0) + n(0) + x(-1) + n(0) + x(1) + n(3) + x(0) + x(0),
        n(1, 0, 0, 0, 2, 2, 2, 4, 2, 0),
        n(1, 4, 0) + x(0) + n(8, 2, 2, 2),
        n(0, 1, 0) + x(0) + n(0) + x(0) + x(0) + n(1, 1, 0, 0, 16, 2, 2, 2, 0),
        n(1, 24, 1, 0, 1, 0) + x(-limit) + n(0),
    ]
    body = counted(b"".join(statement)) + counted(n(5, 1, 1, 0) + counted(SWEEP + steps))
    proof = script.Proof(examples / "distance.onnx", folder / "q.vnnlib", folder / "p.cert")
    proof.certificate.write_bytes(script.pack(weights, body))
    proof.query.write_text(
        "(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)"
        f"(assert (and (<= 0 X_0 1) (<= 0 X_1 1) (>= Y_0 {limit})))"
    )
    return script.judge(proof)


@pytest.mark.parametrize("step", BY_HAND)
def test_a_step_proves_what_is_true_and_no_more(script, examples, tmp_path, step):
    assert judge_by_hand(script, examples, tmp_path, BY_HAND[step], 2.5) == "valid"
    assert judge_by_hand(script, examples, tmp_path, BY_HAND[step], 1) == "refused"


def test_a_case_with_no_margin_is_unsupported(script, examples, tmp_path):
    proof = script.Proof(examples / "distance.onnx", tmp_path / "q.vnnlib", tmp_path / "p.cert")
    proof.query.write_text(
        "(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)"
        "(assert (and (<= 0 X_0 1) (<= 0 X_1 1) (< Y_0 0)))"
    )
    script.program("verify", proof.model, proof.query, f"--certificate={proof.certificate}")
    assert checker.check(*proof).status == "unsupported"


def test_a_chain_must_end_in_a_conflict(script, examples, tmp_path):
    assert judge_by_hand(script, examples, tmp_path, UNITS + n(0, 2, 0, 0), 2.5) == "refused"


@pytest.mark.parametrize(
    ("assertions", "status"),
    [
        (["(> (* 2 Y_0) (+ (* Y_1 2) (/ {limit} 0.5)))"], "valid"),
        (["(not (< (- Y_0 Y_1) {limit}))", "(<= (+ X_1 X_2) 0)"], "valid"),
        (["(or (>= (- Y_0 Y_1) {limit}) (>= Y_0 1e6) (>= X_1 2))"], "valid"),
        (["(or (>= (- Y_0 Y_1) {limit}) (>= Y_0 0))"], "rejected"),
        (["(<= (- Y_0 Y_1) {limit})"], "rejected"),
        (["(>= (* Y_0 Y_1) 0)"], "unsupported"),
        (["(>= Y_2 0)"], "unsupported"),
        (["(>= Y_0 1e999999999)"], "unsupported"),
        (["(not " * 5000 + "true" + ")" * 5000], "unsupported"),
        (["(or (>= Y_0 0) (>= Y_1 0))"] * 40, "unsupported"),
    ],
)
def test_another_query(proofs, assertions, status, tmp_path):
    proof, limit, _ = proofs["narrow"]
    query = write_query(tmp_path / "q", 3, 1.0, *(a.format(limit=limit) for a in assertions))
    assert checker.check(proof.model, query, proof.certificate).status == status


def test_a_larger_box_or_another_model_is_rejected(proofs, tmp_path):
    proof, limit, _ = proofs["narrow"]
    query = write_query(tmp_path / "q", 3, 1.5, f"(>= (- Y_0 Y_1) {limit})")
    assert checker.check(proof.model, query, proof.certificate).status == "rejected"
    model = onnx.load(proof.model)
    (alpha,) = (a for node in model.graph.node for a in node.attribute if a.name == "alpha")
    alpha.f = 0.9
    onnx.save(model, tmp_path / "m.onnx")
    outcome = checker.check(tmp_path / "m.onnx", proof.query, proof.certificate)
    assert (outcome.status, "was loosened by" in outcome.reason) == ("rejected", True)


@pytest.mark.parametrize(
    ("node", "reason"),
    [("Tanh(x)", "(Tanh): this operator is not implemented"), ("Relu<leak=1>(x)", "'leak'")],
)
def test_what_is_not_implemented_is_unsupported(proofs, parse_model, node, reason, tmp_path):
    model = parse_model(f"g (float[1,3] x) => (float[1,3] y) {{ y = {node} }}")
    onnx.save(model, tmp_path / "m.onnx")
    outcome = checker.check(tmp_path / "m.onnx", *proofs["narrow"][0][1:])
    assert outcome.status == "unsupported"
    assert reason in outcome.reason


@pytest.mark.parametrize(
    "statement",
    [
        n(3, 2**40),  # that many matrices
        n(3, 1, 0, 2**17, 2**17),  # a matrix without its weights
        n(3, 0, 0, 1, 0, 1, 0, 2**40),  # a layer of that size
    ],
)
def test_a_large_count_takes_no_memory(proofs, script, statement, tmp_path):
    (tmp_path / "c").write_bytes(script.pack(b"", counted(statement)))
    tracemalloc.start()
    outcome = checker.check(*proofs["narrow"][0][:2], tmp_path / "c")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outcome.status == "rejected"
    assert peak < 2**22


def test_runs_as_a_command_on_packed_files(proofs, root, tmp_path):
    proof, *_ = proofs["narrow"]
    for path in proof[:2]:
        (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    files = tmp_path / proof.model.name, tmp_path / f"{proof.query.name}.gz", proof.certificate
    command = sys.executable, "-m", "deepmip.checker", *files
    finished = subprocess.run(command, cwd=root / "python", capture_output=True, text=True)
    assert (finished.returncode, finished.stdout.split()[0], finished.stderr) == (0, "valid", "")


def test_imports_only_numpy_onnx_and_itself():
    imported = set()
    for path in Path(checker.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add("." * node.level + (node.module or "").split(".")[0])
    assert imported - sys.stdlib_module_names == {"numpy", "onnx"}
