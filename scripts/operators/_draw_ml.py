"""Random operators of ai.onnx.ml."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from _drawing import ML, Drawing, draws
from onnx import numpy_helper

FEATURES = 3
MODES = ["BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ"]


def samples(d: Drawing) -> str:
    """Halves often meet a threshold or a key exactly."""
    shape = [d.number(), FEATURES]
    return d.either(d.pick(d.values(shape), d.whole(shape, -2, 2, np.float32) / 2))


def labels(d: Drawing, classes: int) -> list[int]:
    return d.pick(list(range(classes)), d.random.permutation(9)[:classes].tolist())


def transform(d: Drawing) -> str:
    return d.pick("NONE", "LOGISTIC", "SOFTMAX")


@draws("Scaler", ML)
def scaler(d: Drawing) -> None:
    count = d.pick(1, FEATURES)
    d.finish(samples(d), offset=d.floats(count), scale=d.floats(count))


@draws("Normalizer", ML)
def normalizer(d: Drawing) -> None:
    d.finish(samples(d), norm=d.pick("MAX", "L1", "L2"))


@draws("Binarizer", ML)
def binarizer(d: Drawing) -> None:
    d.finish(samples(d), threshold=d.pick(0.0, 0.5))


@draws("Imputer", ML)
def imputer(d: Drawing) -> None:
    d.finish(
        samples(d),
        imputed_value_floats=d.floats(d.pick(1, FEATURES)),
        replaced_value_float=d.pick(0.5, np.nan),
    )


@draws("FeatureVectorizer", ML)
def vectorizer(d: Drawing) -> None:
    d.finish(d.real(2, d.number()), d.real(2, d.number()), inputdimensions=d.shape(2, 2))


@draws("ArrayFeatureExtractor", ML)
def extractor(d: Drawing) -> None:
    shape = d.shape()
    d.finish(d.real(*shape), d.either(d.whole(d.shape(1, 2), 0, shape[-1] - 1)))


@draws("OneHotEncoder", ML)
def one_hot(d: Drawing) -> None:
    d.finish(
        d.either(d.whole(d.shape(), 0, 8, d.pick(np.int64, np.float32))), cats_int64s=labels(d, 4)
    )


@draws("LabelEncoder", ML)
def encoder(d: Drawing) -> None:
    values: dict[str, Any] = d.pick(
        {"values_int64s": labels(d, 4), "default_int64": d.pick(None, 5)},
        {"values_floats": d.floats(4)},
    )
    d.finish(d.either(d.whole(d.shape(), 0, 8)), keys_int64s=labels(d, 4), **values)


@draws("ZipMap", ML)
def zip_map(d: Drawing) -> None:
    d.finish(samples(d), classlabels_int64s=sorted(labels(d, FEATURES)))


@draws("LinearRegressor LinearClassifier", ML)
def linear(d: Drawing) -> None:
    rows = d.number()
    settings: dict[str, Any] = {
        "coefficients": d.floats(rows * FEATURES),
        "intercepts": d.floats(rows),
        "post_transform": transform(d),
    }
    if d.operator == "LinearRegressor":
        d.finish(samples(d), targets=rows, **settings)
    else:
        d.finish(
            samples(d),
            results=2,
            classlabels_ints=labels(d, max(rows, 2)),
            multi_class=d.flag(),
            **settings,
        )


@draws("SVMRegressor SVMClassifier", ML)
def support_vectors(d: Drawing) -> None:
    sizes = [d.number(1, 2) for _ in range(d.number(2, 4))]
    classes, supports = len(sizes), sum(sizes)
    kernel: dict[str, Any] = {
        "kernel_type": d.pick("LINEAR", "POLY", "RBF", "SIGMOID"),
        "kernel_params": [*d.floats(2, 0.1, 1), float(d.number())],
        "support_vectors": d.floats(supports * FEATURES),
    }
    if d.operator == "SVMRegressor":
        settings: dict[str, Any] = {
            "n_supports": supports,
            "coefficients": d.floats(supports),
            "one_class": d.pick(0, 0, 1),
        }
        d.finish(samples(d), rho=d.floats(1), **settings, **kernel)
        return
    d.finish(
        samples(d),
        results=2,
        classlabels_ints=labels(d, classes),
        vectors_per_class=sizes,
        coefficients=d.floats((classes - 1) * supports, d.pick(-1.5, 0)),
        rho=d.floats(classes * (classes - 1) // 2),
        post_transform=transform(d),
        **kernel,
    )


@dataclass
class Node:
    tree: int
    number: int  # within its tree
    children: tuple["Node", "Node"] | None = None


def forest(d: Drawing) -> list[Node]:
    nodes: list[Node] = []

    def grow(tree: int, first: int, depth: int) -> Node:
        node = Node(tree, len(nodes) - first)
        nodes.append(node)
        if depth == 0 or (depth < 3 and d.flag()):
            node.children = (grow(tree, first, depth + 1), grow(tree, first, depth + 1))
        return node

    for tree in range(d.number()):
        grow(tree, len(nodes), 0)
    return nodes


def listed_forest(d: Drawing, prefix: str, targets: int, least: float) -> dict[str, Any]:
    nodes = forest(d)
    every_target = d.flag()
    weighted = [
        (leaf, target)
        for leaf in nodes
        if not leaf.children
        for target in (range(targets) if every_target else [d.number(0, targets - 1)])
    ]
    return {
        "nodes_treeids": [n.tree for n in nodes],
        "nodes_nodeids": [n.number for n in nodes],
        "nodes_modes": [d.pick(*MODES) if n.children else "LEAF" for n in nodes],
        "nodes_featureids": d.whole([len(nodes)], 0, FEATURES - 1).tolist(),
        "nodes_values": (d.whole([len(nodes)], -2, 2) / 2).tolist(),
        "nodes_truenodeids": [n.children[0].number if n.children else 0 for n in nodes],
        "nodes_falsenodeids": [n.children[1].number if n.children else 0 for n in nodes],
        f"{prefix}_treeids": [leaf.tree for leaf, _ in weighted],
        f"{prefix}_nodeids": [leaf.number for leaf, _ in weighted],
        f"{prefix}_ids": [target for _, target in weighted],
        f"{prefix}_weights": d.floats(len(weighted), least, 0.5),
        "base_values": d.pick(None, d.floats(targets, -0.5, 0.5)),
        "post_transform": transform(d),
    }


@draws("TreeEnsembleRegressor", ML)
def tree_regressor(d: Drawing) -> None:
    targets, aggregate = d.number(1, 3), d.pick("SUM", "AVERAGE", "MIN", "MAX")
    d.finish(
        samples(d),
        n_targets=targets,
        aggregate_function=aggregate,
        **listed_forest(d, "target", targets, -0.5),
    )


@draws("TreeEnsembleClassifier", ML)
def tree_classifier(d: Drawing) -> None:
    scores = d.pick(1, 1, 2, 3, 4)
    trees = listed_forest(d, "class", scores, d.pick(0, -0.5))
    d.finish(samples(d), results=2, classlabels_int64s=labels(d, max(scores, 2)), **trees)


@draws("TreeEnsemble", ML)
def tree_ensemble(d: Drawing) -> None:
    d.opsets[ML] = 5
    nodes, targets = forest(d), d.number(1, 3)
    branches, leaves = [n for n in nodes if n.children], [n for n in nodes if not n.children]
    modes = d.whole([len(branches)], 0, 6, np.uint8)
    sets = np.tile(np.array([0, 1, np.nan], np.float32), np.count_nonzero(modes == 6))
    links: dict[str, Any] = {}
    for side, word in enumerate(("true", "false")):
        children = [n.children[side] for n in branches if n.children]
        links[f"nodes_{word}nodeids"] = [
            (branches if c.children else leaves).index(c) for c in children
        ]
        links[f"nodes_{word}leafs"] = [int(not c.children) for c in children]
    d.finish(
        samples(d),
        n_targets=targets,
        aggregate_function=d.number(0, 3),
        tree_roots=[i for i, n in enumerate(branches) if n.number == 0],
        nodes_modes=numpy_helper.from_array(modes),
        nodes_featureids=d.whole([len(branches)], 0, FEATURES - 1).tolist(),
        nodes_splits=numpy_helper.from_array(d.whole([len(branches)], -2, 2, np.float32) / 2),
        membership_values=numpy_helper.from_array(sets) if sets.size else None,
        leaf_targetids=d.whole([len(leaves)], 0, targets - 1).tolist(),
        leaf_weights=numpy_helper.from_array(d.values([len(leaves)])),
        **links,
    )
