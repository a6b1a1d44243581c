"""The neighbour graph of a view, whose leading eigenvectors give coordinates to the clusters among the cells.

These are Laplacian eigenmaps (Belkin and Niyogi, 2003). The graph links a bounded sample of rows, the anchors. Any
row takes the average coordinates of its nearest anchors, as in Nyström's formula, so the cost is linear in the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from scipy.special import softmax
from sklearn.utils.extmath import randomized_svd

from torchss.learners.deep.cache import RowCache
from torchss.learners.deep.encoders import NetworkRows
from torchss.learners.deep.views import InitialView, View, spherical_k_means, unit_rows

_MOST_ANCHORS = 8_000
_MOST_ANCHOR_VALUES = 20_000_000  # 80 MB of a wide view
_COMPONENTS = 256
_REGRESSED_COMPONENTS = 128  # the others only help to find neighbours
_COMPONENT_ROWS = 3_000  # enough to find the principal components
_LEAST_SPREAD = 1e-3  # of a component, relative to the first; less is rounding
_FEWEST_FOR_ANGLES = 16  # components; with fewer, a vector's length holds too much to be dropped
_NEIGHBOURS = 12
_EIGENVECTORS = 64
_DIFFUSION_STEPS = 20  # the power of the eigenvalues, which favours the clearest clusters
_POWER_ROUNDS = 4  # of that many steps each, in the search for the eigenvectors
_CHUNK_ROWS = 512
_CACHED_BYTES = 200_000_000  # of components, which is some 200,000 rows
# Soft clusters give a linear score the steps between classes. Broad ones lie in the leading components, as topics
# do, and fine ones in the graph's coordinates.
_BROAD_COMPONENTS = 16
_BROAD_CLUSTERS = 12
_FINE_CLUSTERS = 40
_SHARPNESS = 9.0  # of a membership, as the factor of the cosine in a softmax
BLOCKS = 4  # of columns, from each graph


@dataclass(frozen=True, eq=False)
class Graph:
    """One view's principal components, and its anchors with their coordinates."""

    view: View
    center: np.ndarray
    projection: np.ndarray  # (the view's width, components)
    anchors: np.ndarray  # (anchors, components)
    coordinates: np.ndarray  # (anchors, eigenvectors)
    broad: np.ndarray  # (clusters, leading components), their centers
    fine: np.ndarray  # (clusters, eigenvectors)
    cache: RowCache = field(default_factory=lambda: RowCache(_CACHED_BYTES), compare=False)

    @staticmethod
    def fit(
        view: View, rows: NetworkRows, whiten: bool, random: np.random.Generator, device: torch.device
    ) -> "tuple[Graph, list[np.ndarray]] | None":
        """The graph and its `describe` of these rows, or None if the view does not tell them apart."""
        order = random.permutation(len(rows))
        width = view(rows[order[:2]], device).shape[1]
        n_anchors = min(_MOST_ANCHORS, max(_MOST_ANCHOR_VALUES // width, _CHUNK_ROWS))
        values = np.vstack([view(rows[chunk], device) for chunk in _chunks(order[:n_anchors])])
        values = np.nan_to_num(values, copy=False, posinf=0, neginf=0)
        sample = values[:_COMPONENT_ROWS]
        if not np.ptp(sample, axis=0).any():
            return None
        center = sample.mean(axis=0)
        projection = _projection(sample - center, whiten, random)
        values -= center
        components = np.empty((len(rows), projection.shape[1]), dtype=np.float32)
        components[order[:n_anchors]] = values @ projection
        anchors = np.unique(points(components[order[:n_anchors]]), axis=0)
        coordinates = _eigenmap(anchors, random)
        broad = spherical_k_means(unit_rows(anchors[:, :_BROAD_COMPONENTS]), _BROAD_CLUSTERS, random)
        fine = spherical_k_means(unit_rows(coordinates), _FINE_CLUSTERS, random)
        graph = Graph(view, center, projection, anchors, coordinates, broad, fine)
        for chunk in _chunks(order[n_anchors:]):
            components[chunk] = graph._components(rows[chunk], device)
        return graph, graph._blocks(components)

    def describe(self, rows: NetworkRows, device: torch.device) -> list[np.ndarray]:
        """The rows' principal components, their coordinates, and their memberships of broad and fine clusters."""

        def compute(new: np.ndarray) -> np.ndarray:
            return np.vstack([self._components(rows[chunk], device) for chunk in _chunks(new)])

        if isinstance(self.view, InitialView):  # so that a further estimate runs no encoder
            components = self.cache(rows.keys(), compute)
        else:
            components = compute(np.arange(len(rows)))
        return self._blocks(components)

    def _blocks(self, components: np.ndarray) -> list[np.ndarray]:
        coordinates = self._extended(components)
        broad = softmax(_SHARPNESS * unit_rows(components[:, :_BROAD_COMPONENTS]) @ self.broad.T, axis=1)
        fine = softmax(_SHARPNESS * unit_rows(coordinates) @ self.fine.T, axis=1)
        return [components[:, :_REGRESSED_COMPONENTS].copy(), coordinates, broad, fine]

    def _components(self, rows: NetworkRows, device: torch.device) -> np.ndarray:
        return (np.nan_to_num(self.view(rows, device), posinf=0, neginf=0) - self.center) @ self.projection

    def _extended(self, components: np.ndarray) -> np.ndarray:
        """The nearest anchors' coordinates, with weights that fade to zero, so that no near tie makes a jump."""
        count = min(2 * _NEIGHBOURS, len(self.anchors))
        index, distance = nearest(points(components), self.anchors, count)
        weight = distance[:, -1:] - distance + 1e-6
        weight /= weight.sum(axis=1, keepdims=True)
        return _links(index, weight, len(self.anchors)) @ self.coordinates


def describe(graphs: Sequence[Graph], rows: NetworkRows, device: torch.device) -> list[np.ndarray]:
    """The blocks of columns of each graph in turn."""
    return [block for graph in graphs for block in graph.describe(rows, device)]


def points(components: np.ndarray) -> np.ndarray:
    """The points between which distances are taken: directions, unless there are few components."""
    return unit_rows(components) if components.shape[1] >= _FEWEST_FOR_ANGLES else components


def nearest(queries: np.ndarray, anchors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(queries, count) numbers of the nearest anchors, and their squared distances up to a constant for each query."""
    targets = torch.tensor(anchors)
    lengths = targets.square().sum(1)
    found = [
        torch.addmm(lengths, chunk, targets.T, alpha=-2).topk(count, largest=False)
        for chunk in torch.tensor(queries).split(_CHUNK_ROWS)
    ]
    index = torch.cat([each.indices for each in found])
    return index.numpy(), torch.cat([each.values for each in found]).numpy()


def _projection(centered: np.ndarray, whiten: bool, random: np.random.Generator) -> np.ndarray:
    """Onto the principal components of the standardized columns, with a total variance of 1.

    Whitening halfway, by eigenvalue^(−1/4), keeps brightness and position from drowning out shape.
    """
    scale = centered.std(axis=0)
    # A unit that hardly moves stays small.
    scale = scale + 0.05 * scale.mean()
    count = min(_COMPONENTS, *centered.shape)
    seed = int(random.integers(2**31))
    _, spread, directions = randomized_svd(centered / scale, count, n_iter=2, random_state=seed)
    kept = spread > _LEAST_SPREAD * spread[0]
    projection = directions[kept].T / scale[:, None]
    if whiten:
        projection = projection / np.sqrt(spread[kept])
    return (projection / np.sqrt((centered @ projection).var(axis=0).sum())).astype(np.float32)


def _eigenmap(anchors: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """D^(−1/2) v λ^steps for the leading eigenpairs of D^(−1/2) A D^(−1/2), with a total variance of 1.

    Subspace iteration finds them. Unlike Lanczos's method, it does not mind a graph that falls into pieces.
    """
    size = len(anchors)
    # An anchor is its own first neighbour. With few anchors, ten neighbours would link them all.
    index, _ = nearest(anchors, anchors, min(_NEIGHBOURS + 1, max(size // _NEIGHBOURS, 1)))
    links = _links(index, np.ones(index.shape), size)
    adjacency = links + links.T
    root_degree = np.sqrt(adjacency.sum(axis=1))[:, None]
    normalized = sparse.csr_array(adjacency / root_degree / root_degree.T)
    vectors = random.standard_normal((size, min(size, _EIGENVECTORS * 5 // 4)))
    for _ in range(_POWER_ROUNDS):
        for _ in range(_DIFFUSION_STEPS):
            vectors = normalized @ vectors
        vectors = np.linalg.qr(vectors)[0]
    values, rotation = np.linalg.eigh(vectors.T @ (normalized @ vectors))
    damping = values[-_EIGENVECTORS:].clip(min=0) ** _DIFFUSION_STEPS
    coordinates = vectors @ rotation[:, -_EIGENVECTORS:] * damping / root_degree
    coordinates -= coordinates.mean(axis=0)
    return (coordinates / (np.sqrt(coordinates.var(axis=0).sum()) or 1)).astype(np.float32)


def _links(index: np.ndarray, weight: np.ndarray, n_anchors: int) -> sparse.csr_array:
    """(rows, anchors), with each row's weights at its neighbours."""
    starts = np.arange(len(index) + 1) * index.shape[1]
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), n_anchors))


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + _CHUNK_ROWS] for start in range(0, len(rows), _CHUNK_ROWS)]
